package salvage

import (
	"maps"
	"net/netip"
	"time"

	"github.com/ulfra/ulfra/internal/core/fib"
)

// establishedFor outlasts the pauses of a slow flow, whose next packet must not pass for a first search.
const establishedFor = 10 * time.Second

// Census takes the destinations that packets were lately sent to. It returns
// those that lead into the mesh, and with them those whose packets wait on a link.
func (m *Manager) Census(now time.Time, destinations []netip.Addr) (used []netip.Addr) {
	maps.DeleteFunc(m.established, func(_ netip.Addr, at time.Time) bool { return now.Sub(at) > establishedFor })
	for _, q := range m.cache.queues {
		if way, r := m.pathOf(q); way < unrouted && r.Kind == fib.Mesh {
			destinations = append(destinations, q.Destination)
		}
	}
	named := map[netip.Addr]bool{}
	for _, destination := range destinations {
		if holdable(destination) && !named[destination] {
			named[destination], m.established[destination], used = true, now, append(used, destination)
		}
	}
	return used
}
