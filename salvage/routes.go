package salvage

import (
	"net/netip"
	"slices"

	"github.com/ulfra/ulfra/internal/fib"
	"github.com/ulfra/ulfra/internal/mesh"
	"github.com/ulfra/ulfra/veto"
)

// Limits of the copy of the routing table.
const (
	MaxRoutes = fib.MaxRoutes // past it routes are not followed, and Manager.RoutesIgnored counts them
	MaxSpread = fib.MaxECMP   // next hops of one route
)

// Hop is a route's next hop: an Interface, and an Address on it.
type Hop = mesh.Hop

// Route is a route of the kernel, whoever wrote it. It has a Prefix, a Kind, an Interface, a Gateway
// unless the destination is on the link, a Metric, and the Source that it gives local packets.
// Its method Over gives it several next hops, and NextHop and Hops return them.
type Route = fib.Route

// RouteKind says where a route leads.
type RouteKind = fib.RouteKind

// The kinds of route.
const (
	Mesh      = fib.Mesh      // out of watched interfaces
	Elsewhere = fib.Elsewhere // out of another one
	Own       = fib.Own       // to this node, or a broadcast address
	Reject    = fib.Reject    // unreachable, prohibit or blackhole
)

// AddRoute records a new route.
func (m *Manager) AddRoute(r Route) { m.table.Add(r) }

// ReplaceRoute records a route that takes the place of one with its prefix and metric.
func (m *Manager) ReplaceRoute(r Route) { m.table.Replace(r) }

// DeleteRoute records that a route is gone.
func (m *Manager) DeleteRoute(r Route) { m.table.Delete(r) }

// SetRoutes replaces the whole table.
func (m *Manager) SetRoutes(routes []Route) { m.table.SetRoutes(routes) }

// SetTroubled replaces the hops that are suspect or down. The manager keeps the map.
func (m *Manager) SetTroubled(hops map[Hop]veto.State) { m.table.SetTroubled(hops) }

// RoutesIgnored counts the routes that came past MaxRoutes.
func (m *Manager) RoutesIgnored() uint64 { return m.table.Ignored() }

// IsNextHop reports whether any route leads through the hop.
func (m *Manager) IsNextHop(hop Hop) bool { return m.table.IsNextHop(hop) }

// HasNextHops reports whether any route leads through a neighbour.
func (m *Manager) HasNextHops() bool { return m.table.HasNextHops() }

// HasUplink reports whether the default IPv4 route in force leads out of the mesh.
func (m *Manager) HasUplink() bool { return m.table.HasUplink() }

// MeshRoutes returns the routes in force that lead through a neighbour, in address order.
func (m *Manager) MeshRoutes() []Route { return m.table.MeshRoutes() }

// RouteTo returns the route in force for just that prefix, detours aside, or else the zero Route.
func (m *Manager) RouteTo(prefix netip.Prefix) Route { return m.table.RouteTo(prefix) }

// RouteFor returns the route that holds the destination, detours aside, or else the zero Route.
func (m *Manager) RouteFor(destination netip.Addr) Route { return m.table.RouteFor(destination) }

// NextHop returns the neighbour that packets for the destination go to.
func (m *Manager) NextHop(destination netip.Addr) (Hop, bool) {
	return m.lookup(destination).HopTo(destination)
}

// SetDetour says that the kernel sends a route's packets to another hop for
// now. With the zero Hop they are to be held, as for a suspect link.
func (m *Manager) SetDetour(prefix netip.Prefix, via Hop) {
	m.table.SetOverride(fib.Override{Kind: fib.Detour, Prefix: prefix, Via: via, Holds: !via.Address.IsValid()})
}

// EndDetour undoes SetDetour.
func (m *Manager) EndDetour(prefix netip.Prefix) { m.table.EndOverride(fib.Detour, prefix) }

// SetBridge says that a bypass sends a destination's packets to the hop for
// now, whatever its route is. With the zero Hop they are held until there is one.
func (m *Manager) SetBridge(destination netip.Addr, via Hop) {
	m.table.SetOverride(fib.Override{Kind: fib.Bypass, Prefix: fib.Host(destination), Via: via, Holds: !via.Address.IsValid()})
}

// EndBridge undoes SetBridge.
func (m *Manager) EndBridge(destination netip.Addr) {
	m.table.EndOverride(fib.Bypass, fib.Host(destination))
}

// Guard holds the packets of a prefix whose route has just been withdrawn, so that a bypass may be found.
func (m *Manager) Guard(prefix netip.Prefix) {
	m.table.SetOverride(fib.Override{Kind: fib.Withdrawn, Prefix: prefix, Holds: true})
}

// Unguard undoes Guard.
func (m *Manager) Unguard(prefix netip.Prefix) { m.table.EndOverride(fib.Withdrawn, prefix) }

func (m *Manager) isOwn(address netip.Addr) bool { return m.table.RouteFor(address).Kind == Own }

func (m *Manager) lookup(destination netip.Addr) fib.Decision {
	var blamed Hop
	for _, q := range m.cache.byDestination[destination] {
		blamed = q.blamed
	}
	return m.table.Lookup(destination, blamed)
}

// blame notes on which of its route's next hops a packet has failed.
func (m *Manager) blame(q *queue, p Packet) {
	if q == nil || len(p.Neighbour) == 0 || m.table.Asks() {
		return
	}
	for _, hop := range m.RouteFor(q.Destination).Hops() {
		if hop.Interface == p.Interface && slices.Contains(p.Neighbour, hop.Address) {
			q.blamed = hop
			m.touch(fib.Host(q.Destination))
		}
	}
}
