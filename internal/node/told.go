package node

import (
	"maps"

	"github.com/ulfra/ulfra/internal/fib"
	"github.com/ulfra/ulfra/internal/mesh"
	"github.com/ulfra/ulfra/monitor"
	"github.com/ulfra/ulfra/veto"
)

// telling counts the times that the routing daemon has acted on being told: it has taken a route off the link, while that was still down.
type telling struct {
	awaited map[mesh.Hop]bool
	heeded  uint64
}

// Told returns that count.
func (n *Node) Told() uint64 { return n.telling.heeded }

func (n *Node) noteTelling(hop mesh.Hop) {
	maps.DeleteFunc(n.telling.awaited, func(hop mesh.Hop, _ bool) bool { return !n.isDown(hop) })
	if n.isDown(hop) {
		n.telling.awaited[hop] = true
	}
}

func (n *Node) isDown(hop mesh.Hop) bool {
	return n.links.KeyOf(hop) != monitor.Key{} && n.links.State(n.links.KeyOf(hop)) == veto.Down
}

func (n *Node) noteUnrouted(old fib.Route) {
	if hop, ok := old.NextHop(); ok && n.telling.awaited[hop] {
		delete(n.telling.awaited, hop)
		if n.isDown(hop) {
			n.telling.heeded++
		}
	}
}
