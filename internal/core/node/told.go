package node

import (
	"maps"
	"slices"

	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/core/fib"
	"github.com/ulfra/ulfra/veto"
)

// telling counts the times that the routing daemon has acted on being told: it has taken a route off the link, while that was still down.
type telling struct {
	awaited map[mesh.Link]bool // by link, since a daemon may be told of one address and route by another
	heeded  uint64
}

// Told returns that count.
func (n *Node) Told() uint64 { return n.telling.heeded }

func (n *Node) noteTelling(hop mesh.Hop) {
	maps.DeleteFunc(n.telling.awaited, func(link mesh.Link, _ bool) bool { return !n.isDown(link) })
	if link := n.links.LinkOf(hop); n.isDown(link) {
		n.telling.awaited[link] = true
	}
}

func (n *Node) isDown(link mesh.Link) bool {
	return link != mesh.Link{} && n.links.State(link) == veto.Down
}

// noteUnrouted takes a route that is gone, and the one in its place, which may be zero.
func (n *Node) noteUnrouted(old, next fib.Route) {
	if len(n.telling.awaited) == 0 {
		return
	}
	for _, hop := range old.Hops() {
		if link := n.links.LinkOf(hop); n.telling.awaited[link] && !slices.Contains(next.Hops(), hop) {
			delete(n.telling.awaited, link)
			if n.isDown(link) {
				n.telling.heeded++
			}
		}
	}
}
