package salvage

import (
	"net/netip"

	"github.com/ulfra/ulfra/internal/fib"
)

// Census takes the destinations that packets were lately sent to. It returns
// those that lead into the mesh, and with them those whose packets wait on a link.
func (m *Manager) Census(destinations []netip.Addr) (used []netip.Addr) {
	m.established = map[netip.Addr]bool{}
	leadsIntoMesh := func(way path, r fib.Decision) bool { return way < unrouted && r.Kind == fib.Mesh }
	note := func(destination netip.Addr, inMesh bool) {
		if inMesh && holdable(destination) && !m.established[destination] {
			m.established[destination], used = true, append(used, destination)
		}
	}
	for _, destination := range destinations {
		note(destination, true) // the kernel has seen them leave by the mesh
	}
	for _, q := range m.cache.queues {
		note(q.Destination, leadsIntoMesh(m.pathOf(q)))
	}
	return used
}
