package fib

import (
	"net/netip"
	"slices"

	"github.com/ulfra/ulfra/internal/mesh"
	"github.com/ulfra/ulfra/veto"
)

// Decision is what becomes of a destination's packets, overrides and all.
type Decision struct {
	// Route has the next hop that they take. It is the zero Route if they have none.
	Route
	Bypassed     bool
	AwaitsBypass bool // their route is withdrawn, or their bypass is lost
	Paused       bool // their detour is about to end
}

// Found reports whether any route holds the destination.
func (d Decision) Found() bool { return d.Prefix.IsValid() }

// Lookup decides for a destination. Of a route's several next hops, blamed is the one on which
// a frame for the destination has just failed, or zero.
func (t *Table) Lookup(destination netip.Addr, blamed mesh.Hop) Decision {
	if o, bypassed := t.overrides[Bypass].values[Host(destination)]; bypassed {
		return Decision{Route: Route{Prefix: o.Prefix, Interface: o.Via.Interface, Gateway: o.Via.Address}, Bypassed: true, AwaitsBypass: o.Holds}
	}
	d := Decision{Route: t.chooseHop(t.RouteFor(destination), blamed)}
	if o, withdrawn := t.overrides[Withdrawn].longest(destination); withdrawn {
		d.AwaitsBypass = o.Prefix.Bits() >= d.Prefix.Bits()
	}
	switch o, detoured := t.overrides[Detour].values[d.Prefix]; {
	case o.Holds:
		d.Paused = true
	case detoured:
		d.Interface, d.Gateway = o.Via.Interface, o.Via.Address
	}
	return d
}

// chooseHop names the one of a route's next hops that packets are believed to take. The
// kernel picks it by a hash, which only a failed frame gives away. Until one
// comes, a troubled hop must not hold up flows that may never cross it.
func (t *Table) chooseHop(r Route, blamed mesh.Hop) Route {
	if !r.isECMP() {
		return r
	}
	hops := r.Hops()
	i := slices.Index(hops, blamed)
	if i < 0 {
		i = max(0, slices.IndexFunc(hops, func(hop mesh.Hop) bool { return t.troubled[hop] == veto.Up }))
	}
	r.Interface, r.Gateway = hops[i].Interface, hops[i].Address
	return r
}

// NextHop returns the neighbour that packets for the destination go to, and whether that is in the mesh.
func (t *Table) NextHop(destination netip.Addr) (mesh.Hop, bool) {
	return t.Lookup(destination, mesh.Hop{}).HopTo(destination)
}

// HopTo is NextHop for a decision that has been made.
func (d Decision) HopTo(destination netip.Addr) (mesh.Hop, bool) {
	return HopOf(d.Route, destination), d.Found() && d.Kind == Mesh
}

// LinkState returns that of a hop's link.
func (t *Table) LinkState(hop mesh.Hop) veto.State { return t.troubled[hop] }

// SetTroubled replaces the hops that are suspect or down. The table keeps the map.
func (t *Table) SetTroubled(hops map[mesh.Hop]veto.State) {
	var changed []mesh.Hop
	for _, side := range []map[mesh.Hop]veto.State{hops, t.troubled} {
		for hop := range side {
			if (hops[hop] == veto.Up) != (t.troubled[hop] == veto.Up) {
				changed = append(changed, hop)
				t.changed(Host(hop.Address))
			}
		}
	}
	t.troubled = hops
	for kind := range t.overrides {
		for prefix, o := range t.overrides[kind].values {
			if slices.Contains(changed, o.Via) {
				t.changed(prefix)
			}
		}
	}
	if !slices.ContainsFunc(changed, t.IsNextHop) {
		return
	}
	for r := range t.InForce() {
		if slices.ContainsFunc(r.Hops(), func(hop mesh.Hop) bool { return slices.Contains(changed, hop) }) {
			t.changed(r.Prefix)
		}
	}
}

// IsCalm reports whether no link is in trouble and no override stands.
func (t *Table) IsCalm() bool {
	for kind := range t.overrides {
		if len(t.overrides[kind].values) > 0 {
			return false
		}
	}
	return len(t.troubled) == 0
}

// Boundaries calls visit with each prefix at whose edges a decision, or the state of its link, can change.
func (t *Table) Boundaries(visit func(netip.Prefix)) {
	for prefix := range t.routes.values {
		visit(prefix)
	}
	for kind := range t.overrides {
		for prefix := range t.overrides[kind].values {
			visit(prefix)
		}
	}
	for hop := range t.troubled {
		visit(Host(hop.Address))
	}
}
