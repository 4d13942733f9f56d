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

func (p *ipPlane) addRoute(now time.Time, in RouteAdded) {
	r := in.Route
	if via, hasHop := r.NextHop(); hasHop && r.Prefix.IsSingleIP() && r.Scope == (fib.Scope{}) {
		p.redirectStrays(now, r.Prefix.Addr(), via)
	}
	old := p.table.RouteIn(r.Scope, r.Prefix)
	p.takeRoutes(now, in)
	if in.Replaces {
		p.noteGone(now, old, r)
	}
	p.rerouted(now, r.Prefix)
	p.resolveNextHop(r)
}

// deleteRoute also serves a route that the copy of the tables had no room for.
func (p *ipPlane) deleteRoute(now time.Time, in RouteDeleted) {
	p.takeRoutes(now, in)
	p.noteGone(now, fib.Route(in), fib.Route{})
	p.rerouted(now, in.Prefix)
}

func (p *ipPlane) setRoutes(now time.Time, routes Routes) {
	var old []fib.Route
	// Past the limit, a route may be missing from the list and yet be there.
	if p.profile.HoldWithdrawn && len(routes) <= fib.MaxListed {
		old = p.table.MeshRoutes()
	}
	p.remember(now, slices.Collect(p.table.NextHops()))
	p.takeRoutes(now, routes)
	for _, r := range routes {
		p.resolveNextHop(r)
	}
	for _, r := range old {
		p.bypasses.Changed(now, r)
	}
	p.rerouted(now, fib.DefaultIPv4)
	p.rerouted(now, fib.DefaultIPv6)
}

// noteGone takes a route that is gone, and the one in its place, which may be zero.
func (p *ipPlane) noteGone(now time.Time, old, next fib.Route) {
	p.bypasses.Changed(now, old)
	p.noteUnrouted(old, next)
	p.remember(now, old.Hops())
}

// resolveNextHop is for bypasses, since a neighbour's messages are known by its hardware address.
func (p *ipPlane) resolveNextHop(r fib.Route) {
	if hop, hasHop := r.NextHop(); hasHop && p.profile.Bypass != NoBypass {
		p.resolve(hop)
	}
}

func (p *ipPlane) rerouted(now time.Time, prefix netip.Prefix) {
	p.table.Rerouted(now, prefix)
	if !prefix.IsSingleIP() {
		p.findUndrawnClaims()
	}
}

// straySearches bounds the looks at the kernel's neighbours, when many routes come at once.
var straySearches = rate.PerSecond(50)

// redirectStrays takes a destination's new way: a bypass, or a host route that is about to be added. The
// packets that were sent between the removal of its last route and the hold have taken the subnet's route,
// and wait in the kernel for the address of a host that is no neighbour.
func (p *ipPlane) redirectStrays(now time.Time, destination netip.Addr, via mesh.Hop) {
	direct := mesh.Hop{Interface: via.Interface, Address: destination}
	if !p.salvages() || via == direct {
		return
	}
	old, link := p.table.RouteFor(destination), p.links.LinkOf(via)
	wasOnLink := old.Prefix.IsValid() && old.Kind == fib.Mesh && fib.HopOf(old, destination) == direct && !old.Prefix.IsSingleIP()
	wasLatelyRemoved := wasOnLink && p.table.ReroutedSince(destination, now.Add(-backlog.DefaultMaxAge))
	if wasLatelyRemoved && link.MAC.IsUnicast() && p.strays.Allow(now, straySearches) {
		p.packets.Strays = append(p.packets.Strays, Strays{For: direct, To: link.MAC})
	}
}

// giveUp ends an override that packets would wrongly be released to.
func (p *ipPlane) giveUp(now time.Time, o fib.Override) {
	switch o.Kind {
	case fib.Detour:
		_ = p.paths.SetAlternates(now, plugin.Alternates{Prefix: o.Prefix}) // ending them cannot fail
	case fib.Bypass:
		p.bypasses.Refused(now, o.Prefix.Addr())
	default:
	}
}

// stateOverrides puts the routes that the planner and the finder of bypasses have decided on into the state.
func (p *ipPlane) stateOverrides() {
	routes, diversions := p.table.Overrides(), p.table.Diversions()
	if !slices.Equal(routes, p.wanted.Routes) || !slices.Equal(diversions, p.wanted.Filter.Diversions) {
		p.wanted.Routes, p.wanted.Filter.Diversions = routes, diversions
		p.restate = true
	}
}
