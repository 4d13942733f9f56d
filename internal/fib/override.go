package fib

import (
	"cmp"
	"net/netip"
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/mesh"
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
	// Bypass sends one destination's packets to a neighbour, whatever their route is.
	Bypass
	overrideKinds
)

func (k OverrideKind) String() string {
	return [overrideKinds]string{"route to a neighbour", "detour", "placeholder route", "bypass"}[k]
}

// Override is a route of ulfra's own, or an order to hold a prefix's packets, or both.
type Override struct {
	Kind   OverrideKind
	Prefix netip.Prefix
	Via    mesh.Hop // zero if the kernel needs no route for it
	Holds  bool     // its packets are to wait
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
	o := Override{Kind: Withdrawn, Prefix: gone.Prefix, Holds: true, Source: gone.Source, Gone: gone, Via: mesh.Hop{Interface: gone.Interface, Address: NobodyIPv6}}
	if gone.Prefix.Addr().Is4() {
		o.Via.Address = NobodyIPv4
	}
	return o
}

// SameAs reports whether both have one kind and one prefix. A table has only one such.
func (o Override) SameAs(other Override) bool {
	return o.Kind == other.Kind && o.Prefix == other.Prefix
}

// SetOverride adds an override, or replaces the one with its kind and prefix.
func (t *Table) SetOverride(o Override) {
	o.Prefix = o.Prefix.Masked()
	t.overrides[o.Kind].set(o.Prefix, o)
	t.overridden(o.Kind, o.Prefix)
}

// overridden has the kernel asked again if it knows of the override: a bypass is hidden from it by the mark.
func (t *Table) overridden(kind OverrideKind, prefix netip.Prefix) {
	t.written = nil
	t.version++
	if kind != Bypass {
		t.doubt(prefix)
	}
}

// EndOverride undoes SetOverride.
func (t *Table) EndOverride(kind OverrideKind, prefix netip.Prefix) {
	t.overrides[kind].delete(prefix.Masked())
	t.overridden(kind, prefix)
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
	slices.SortFunc(t.written, func(a, b Override) int { return cmp.Or(cmp.Compare(a.Kind, b.Kind), a.Prefix.Compare(b.Prefix)) })
	return t.written
}
