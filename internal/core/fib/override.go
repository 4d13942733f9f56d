package fib

import (
	"cmp"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/base/mesh"
)

// OverrideKind says why ulfra lays a route over the kernel's.
type OverrideKind uint8

// The kinds of override.
const (
	// NeighbourRoute leads straight to a neighbour that is sent duplicates. The kernel
	// reports it like any other route, so Lookup leaves it out.
	NeighbourRoute OverrideKind = iota
	// Detour sends the packets of the route to Prefix by an alternate next hop.
	Detour
	// Withdrawn holds the packets of a route that the routing daemon has just removed. The kernel gets a
	// placeholder route, for the packets that it would otherwise refuse before they could be held.
	Withdrawn
	// Bypass sends the packets from one source to one destination to a neighbour, whatever their route is.
	// The kernel has one route for the destination, so all its bypasses must have the same next hop.
	Bypass
	overrideKinds
)

func (k OverrideKind) String() string {
	return [overrideKinds]string{"route to a neighbour", "detour", "placeholder route", "bypass"}[k]
}

// Override is a route of ulfra's own, or an order to hold a prefix's packets, or both.
type Override struct {
	Kind    OverrideKind
	Prefix  netip.Prefix
	Via     mesh.Hop   // zero if the kernel needs no route for it
	Holds   bool       // its packets are to wait
	Relayed bool       // a bypass is another node's, and its flow's own route does not pass here
	From    netip.Addr // the source whose packets take a bypass, before any NAT at this node
	// Metric is a detour's. Source is the address that local packets get, if the replaced route named one.
	Metric uint32
	Source netip.Addr
	Until  time.Time // when a bypass ends, even if ulfrad is no longer there to end it
	// Gone is the route that was withdrawn. Its placeholder is the kernel's last resort, unless Rejected says
	// that a route in its own table refuses the packets first. The placeholder then stands in that table.
	Gone     Route
	Rejected bool
}

// The gateways of placeholders. No node has them: RFC 7600 and RFC 6666.
var (
	NobodyIPv4 = netip.AddrFrom4([4]byte{192, 0, 0, 8})
	NobodyIPv6 = netip.MustParseAddr("100::1")
)

// PlaceholderFor returns the override that holds a withdrawn route's packets.
func PlaceholderFor(gone Route) Override {
	o := Override{
		Kind: Withdrawn, Prefix: gone.Prefix, Holds: true, Source: gone.Source, Gone: gone,
		Via: mesh.Hop{Interface: gone.Interface, Address: NobodyIPv6},
	}
	if gone.Prefix.Addr().Is4() {
		o.Via.Address = NobodyIPv4
	}
	return o
}

// SameAs reports whether both have one kind and one prefix, and so one route in the kernel.
func (o Override) SameAs(other Override) bool {
	return o.Kind == other.Kind && o.Prefix == other.Prefix
}

// SameWay reports whether both send the same packets to the same neighbour.
func (o Override) SameWay(other Override) bool {
	return o.SameAs(other) && o.From == other.From && o.Via == other.Via
}

// SetBypasses replaces all the bypasses. The kernel need not be asked again: the mark hides them from its answers.
func (t *Table) SetBypasses(bypasses []Override) {
	wanted := make(map[mesh.Flow]Override, len(bypasses))
	for _, o := range bypasses {
		wanted[mesh.Flow{Source: o.From, Destination: o.Prefix.Addr()}] = o
	}
	if !maps.Equal(wanted, t.bypasses) {
		t.bypasses, t.written = wanted, nil
		t.version++
	}
}

func (t *Table) bypassOf(s Selector) (Override, bool) {
	o, bypassed := t.bypasses[s.Ends()]
	return o, bypassed
}

// SetOverride adds an override other than a bypass, or replaces the one with its kind and prefix.
func (t *Table) SetOverride(o Override) {
	o.Prefix = o.Prefix.Masked()
	t.overrides[o.Kind].set(o.Prefix, o)
	t.overridden(o.Prefix)
}

func (t *Table) overridden(prefix netip.Prefix) {
	t.written = nil
	t.version++
	t.doubt(prefix)
}

// EndOverride undoes SetOverride.
func (t *Table) EndOverride(kind OverrideKind, prefix netip.Prefix) {
	t.overrides[kind].delete(prefix.Masked())
	t.overridden(prefix)
}

// Overridden returns the prefixes that have an override of a kind, in no order.
func (t *Table) Overridden(kind OverrideKind) (prefixes []netip.Prefix) {
	for prefix := range t.overrides[kind].values {
		prefixes = append(prefixes, prefix)
	}
	return prefixes
}

// Overrides returns those for which the kernel needs a route, by kind and prefix. The caller must not change them.
func (t *Table) Overrides() []Override {
	if t.written != nil {
		return t.written
	}
	t.written = []Override{}
	for kind := range t.overrides {
		for _, o := range t.overrides[kind].values {
			if o.Via != (mesh.Hop{}) {
				t.written = append(t.written, o)
			}
		}
	}
	for _, o := range t.bypasses {
		if o.Via != (mesh.Hop{}) {
			t.written = append(t.written, o)
		}
	}
	slices.SortFunc(t.written, func(a, b Override) int {
		return cmp.Or(cmp.Compare(a.Kind, b.Kind), a.Prefix.Compare(b.Prefix), a.From.Compare(b.From))
	})
	return t.written
}
