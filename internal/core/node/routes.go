package node

import (
	"net/netip"
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/base/rate"
	"github.com/ulfra/ulfra/internal/core/fib"
	"github.com/ulfra/ulfra/plugin"
	"github.com/ulfra/ulfra/salvage/backlog"
)

func (n *Node) addRoute(now time.Time, r fib.Route, replaces bool) {
	if via, hasHop := r.NextHop(); hasHop && r.Prefix.IsSingleIP() && r.Scope == (fib.Scope{}) {
		n.redirectStrays(now, r.Prefix.Addr(), via)
	}
	if replaces {
		old := n.table.RouteIn(r.Scope, r.Prefix)
		n.table.Replace(r)
		n.bypasses.Changed(now, old)
		n.noteUnrouted(old, r)
		n.remember(now, old.Hops())
	} else {
		n.table.Add(r)
	}
	n.rerouted(now, r.Prefix)
	n.noteRouted(now, r)
}

// straySearches bounds the looks at the kernel's neighbours, when many routes come at once.
var straySearches = rate.PerSecond(50)

// redirectStrays takes a destination's new way: a bypass, or a host route that is about to be added. The packets that were sent between the removal of
// its last route and the hold have taken the subnet's route, and wait in the kernel for the address of a host that is no neighbour.
func (n *Node) redirectStrays(now time.Time, destination netip.Addr, via mesh.Hop) {
	direct := mesh.Hop{Interface: via.Interface, Address: destination}
	if !n.salvages() || via == direct {
		return
	}
	old, link := n.table.RouteFor(destination), n.links.LinkOf(via)
	wasOnLink := old.Prefix.IsValid() && old.Kind == fib.Mesh && fib.HopOf(old, destination) == direct && !old.Prefix.IsSingleIP()
	if wasOnLink && link.MAC.IsUnicast() && n.table.ReroutedSince(destination, now.Add(-backlog.DefaultMaxAge)) && n.strays.Allow(now, straySearches) {
		n.out.Packets.Strays = append(n.out.Packets.Strays, Strays{For: direct, To: link.MAC})
	}
}

func (n *Node) noteRouted(now time.Time, r fib.Route) {
	if hop, ok := r.NextHop(); ok {
		n.links.Routed(now, hop)
		if n.profile.Bypass != NoBypass {
			n.resolve(hop) // a neighbour's messages are known by its hardware address
		}
	}
}

// deleteRoute also serves a route that the copy of the tables had no room for.
func (n *Node) deleteRoute(now time.Time, r fib.Route) {
	n.table.Delete(r)
	n.noteUnrouted(r, fib.Route{})
	n.remember(now, r.Hops())
	n.bypasses.Changed(now, r)
	n.rerouted(now, r.Prefix)
}

func (n *Node) rerouted(now time.Time, prefix netip.Prefix) {
	n.table.Rerouted(now, prefix)
	if !prefix.IsSingleIP() {
		n.findUndrawnClaims()
	}
}

func (n *Node) setRoutes(now time.Time, routes []fib.Route) {
	var old []fib.Route
	// Past the limit, a route may be missing from the list and yet be there.
	if n.profile.HoldWithdrawn && len(routes) <= fib.MaxListed {
		old = n.table.MeshRoutes()
	}
	n.remember(now, slices.Collect(n.table.NextHops()))
	n.table.SetRoutes(routes)
	for _, r := range routes {
		n.noteRouted(now, r)
	}
	for _, r := range old {
		n.bypasses.Changed(now, r)
	}
	n.rerouted(now, fib.DefaultIPv4)
	n.rerouted(now, fib.DefaultIPv6)
	n.knowsRoutes = true
}

// routeRefused gives up an override that packets would wrongly be released to.
func (n *Node) routeRefused(now time.Time, o fib.Override) {
	switch o.Kind {
	case fib.Detour:
		_ = n.paths.SetAlternates(now, plugin.Alternates{Prefix: o.Prefix}) // ending them cannot fail
	case fib.Bypass:
		n.bypasses.Refused(now, o.Prefix.Addr())
	default:
	}
}

// stateOverrides puts what the planner and the finder of bypasses have decided into the state.
func (n *Node) stateOverrides() {
	routes, duplicates := n.table.Overrides(), n.paths.Duplicates()
	filter, diversions := &n.state.Filter, n.table.Diversions()
	if !slices.Equal(routes, n.state.Routes) || !slices.Equal(duplicates, filter.Duplicates) || !slices.Equal(diversions, filter.Diversions) {
		n.state.Routes, filter.Duplicates, filter.Diversions, n.restate = routes, duplicates, diversions, true
	}
}
