package node

import (
	"maps"
	"slices"

	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/core/fib"
)

// telling counts the times that the routing daemon has acted on being told: it has taken a route off the link, while that was still down.
type telling struct {
	awaited map[mesh.Link]bool // by link, since a daemon may be told of one address and route by another
	heeded  uint64
}

func (p *ipPlane) noteTelling(hop mesh.Hop) {
	maps.DeleteFunc(p.telling.awaited, func(link mesh.Link, _ bool) bool { return !p.isDown(link) })
	if link := p.links.LinkOf(hop); p.isDown(link) {
		p.telling.awaited[link] = true
	}
}

// noteUnrouted takes a route that is gone, and the one in its place, which may be zero.
func (p *ipPlane) noteUnrouted(old, next fib.Route) {
	if len(p.telling.awaited) == 0 {
		return
	}
	for _, hop := range old.Hops() {
		if link := p.links.LinkOf(hop); p.telling.awaited[link] && !slices.Contains(next.Hops(), hop) {
			delete(p.telling.awaited, link)
			if p.isDown(link) {
				p.telling.heeded++
			}
		}
	}
}
