package salvage

import (
	"net/netip"
	"slices"

	"github.com/ulfra/ulfra/internal/fib"
)

// Census takes the destinations that packets were lately sent to. It returns
// those that lead into the mesh, and with them those whose packets wait on a link.
func (m *Manager) Census(destinations []netip.Addr) (used []netip.Addr) {
	m.established = map[netip.Addr]bool{}
	leadsIntoMesh := func(way path, r fib.Decision) bool { return way < unrouted && r.Kind == Mesh }
	note := func(destination netip.Addr, inMesh bool) {
		if inMesh && holdable(destination) && !m.established[destination] {
			m.established[destination], used = true, append(used, destination)
		}
	}
	for _, destination := range destinations {
		// Where the kernel is asked, it has seen them leave by the mesh.
		note(destination, m.table.Asks() || leadsIntoMesh(m.pathTo(destination)))
	}
	for _, q := range m.cache.queues {
		note(q.Destination, leadsIntoMesh(m.pathOf(q)))
	}
	return used
}

// Reach returns the destinations whose traffic matters: the claimed ones, and
// those with a route into the mesh.
func (m *Manager) Reach() []Range {
	prefixes := slices.Concat(m.claims, m.table.Overridden(fib.Withdrawn))
	for r := range m.table.InForce() {
		if r.Kind == Mesh && !slices.ContainsFunc(m.claims, func(c netip.Prefix) bool { return c.Bits() <= r.Prefix.Bits() && c.Contains(r.Prefix.Addr()) }) {
			prefixes = append(prefixes, r.Prefix)
		}
	}
	return fib.Cover(prefixes)
}
