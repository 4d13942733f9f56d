package fib

import (
	"cmp"
	"iter"
	"maps"
	"net/netip"
	"slices"

	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/salvage/backlog"
	"github.com/ulfra/ulfra/veto"
)

// Decision is what becomes of a flow's packets, overrides and all.
type Decision struct {
	// Route has the next hop that they take. It is the zero Route if they have none.
	Route
	Bypassed     bool
	AwaitsBypass bool // their route is withdrawn, or their bypass is lost
	Paused       bool // their detour is about to end
	// Unknown is set until the kernel's first answer, and Stale until the next one that is due.
	Unknown, Stale bool
	Firewalled     bool // as in the Answer
}

// Found reports whether any route holds the destination.
func (d Decision) Found() bool { return d.Prefix.IsValid() }

// Lookup decides for a destination by the copy of the main table. It is for what must be known before the kernel has answered.
func (t *Table) Lookup(destination netip.Addr) Decision {
	d := t.overlay(destination, Decision{Route: t.RouteFor(destination)})
	if o, detoured := t.overrides[Detour].values[d.Prefix]; detoured && !o.Holds {
		d.Interface, d.Gateway = o.Via.Interface, o.Via.Address
	}
	return d
}

// Decide decides for a flow by the kernel's last answer, in which a detour shows by itself.
func (t *Table) Decide(s Selector) Decision {
	d := t.DecideByRouting(s)
	if o, bypassed := t.bypassOf(s); bypassed && !d.Unknown && s.Mark&mesh.MarkMask == 0 && !t.staysOutside(s, d) {
		d.Route = Route{Prefix: o.Prefix, Interface: o.Via.Interface, Gateway: o.Via.Address}
		d.Bypassed = true
		d.AwaitsBypass = o.Holds
		d.Paused = false
	}
	return d
}

// DecideByRouting is Decide with the flow's bypass left out.
func (t *Table) DecideByRouting(s Selector) Decision {
	a := t.answers[s]
	if a == nil || a.given.IsZero() {
		return Decision{Unknown: true, Stale: true}
	}
	d := Decision{Route: a.Route, Stale: a.stale, Firewalled: a.Firewalled}
	if !d.Found() {
		// The kernel does not say which route has refused the flow.
		if r := t.RouteFor(s.Destination); r.Kind == Reject {
			d.Route = r
		}
	}
	return t.overlay(s.Destination, d)
}

func (t *Table) overlay(destination netip.Addr, d Decision) Decision {
	if o, withdrawn := t.overrides[Withdrawn].longest(destination); withdrawn {
		// An equal route is a second one, in another table or from another source. A wider one may lead anywhere.
		d.AwaitsBypass = o.Prefix.Bits() > d.Prefix.Bits() || (o.Prefix.Bits() == d.Prefix.Bits() && d.Kind == Reject)
	}
	d.Paused = d.Scope == Scope{} && t.overrides[Detour].values[d.Prefix].Holds
	return d
}

// staysOutside reports whether a flow has a way of its own outside the mesh, where a rule has told it from
// the others between its two addresses. A neighbour's packets have none: a relay's own LAN or uplink must not take them off their bypass.
func (t *Table) staysOutside(s Selector, d Decision) bool {
	return d.Found() && d.Kind == Elsewhere && !d.AwaitsBypass && !t.bypasses[s.Ends()].Relayed
}

// NextHop returns the neighbour that packets for the destination go to, and whether that is in the mesh.
func (t *Table) NextHop(destination netip.Addr) (mesh.Hop, bool) {
	return t.Lookup(destination).HopTo(destination)
}

// HopTo is NextHop for a decision that has been made.
func (d Decision) HopTo(destination netip.Addr) (mesh.Hop, bool) {
	return HopOf(d.Route, destination), d.Found() && d.Kind == Mesh
}

// LinkState returns that of a hop's link.
func (t *Table) LinkState(hop mesh.Hop) veto.State { return t.troubled[hop] }

// SetLinks names the functions that find a hop's link, and the window of that link.
func (t *Table) SetLinks(linkOf func(mesh.Hop) mesh.Link, windowOf func(mesh.Hop) *backlog.Window) {
	t.linkOf, t.windowOf = linkOf, windowOf
}

// Link returns that of a hop, or the zero Link.
func (t *Table) Link(hop mesh.Hop) mesh.Link { return t.linkOf(hop) }

// Window returns that of a hop's link, or nil.
func (t *Table) Window(hop mesh.Hop) *backlog.Window { return t.windowOf(hop) }

// SetTroubled replaces the hops that are suspect or down. The table keeps the map.
func (t *Table) SetTroubled(hops map[mesh.Hop]veto.State) {
	t.version++
	t.troubled = hops
}

// Troubled returns the hops that are not up, and the gateways of the placeholders, in order.
func (t *Table) Troubled() (hops []mesh.Hop) {
	for hop, state := range t.troubled {
		if state != veto.Up {
			hops = append(hops, hop)
		}
	}
	for _, o := range t.overrides[Withdrawn].values {
		hops = append(hops, o.Via)
	}
	slices.SortFunc(hops, func(a, b mesh.Hop) int {
		return cmp.Or(cmp.Compare(a.Interface, b.Interface), a.Address.Compare(b.Address))
	})
	return slices.Compact(hops)
}

// HeldHosts returns the single destinations that an override bears on, and whose new flows must therefore wait.
func (t *Table) HeldHosts() (hosts []netip.Addr) {
	for kind := range t.overrides {
		for prefix, o := range t.overrides[kind].values {
			if prefix.IsSingleIP() && o.Holds {
				hosts = append(hosts, prefix.Addr())
			}
		}
	}
	for flow, o := range t.bypasses {
		if o.Holds || t.troubled[o.Via] != veto.Up {
			hosts = append(hosts, flow.Destination)
		}
	}
	return hosts
}

// IsCalm reports whether no link is in trouble and no override stands.
func (t *Table) IsCalm() bool {
	for kind := range t.overrides {
		if len(t.overrides[kind].values) > 0 {
			return false
		}
	}
	return len(t.troubled)+len(t.bypasses) == 0
}

// Prefixes yields those of the main table, in no order.
func (t *Table) Prefixes() iter.Seq[netip.Prefix] { return maps.Keys(t.main().values) }

// Way is how a released packet is to leave.
type Way struct {
	Via mesh.Hop
	MAC mesh.MAC // of that hop, if it is a neighbour that is known
	// Moved is set if the route that the kernel gave the packet may no longer be its flow's.
	Moved bool
	// OnLink is set if that route had no gateway, and led out of the same interface as the new one.
	OnLink bool
	// Vetted is set if no firewall could object: the packet keeps to its interface, or is this node's own and meets the output rules again.
	Vetted bool
}
