package fib

import (
	"cmp"
	"net/netip"
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/veto"
)

// MaxTraffic bounds the flows in use that are known. Any other is still caught, after it has been routed.
const MaxTraffic = 2048

// Traffic is a flow that has lately left by a mesh interface, and the next hop that it took.
// For an IPv4 route with an IPv6 next hop, the filter gives the destination in its place.
type Traffic struct {
	Selector
	Via mesh.Hop
	// Unsent is set for one that is known only by its held packets.
	Unsent bool
}

// Compare orders selectors, by destination first.
func (s Selector) Compare(o Selector) int {
	return cmp.Or(s.Destination.Compare(o.Destination), s.Source.Compare(o.Source), cmp.Compare(s.In, o.In), cmp.Compare(s.Mark, o.Mark))
}

// Unmarked returns the selector less the mark that we give to the packets of a bypass.
func (t *Table) Unmarked(s Selector) Selector {
	if _, bypassed := t.bypassOf(s); bypassed && s.Mark&mesh.MarkMask == mesh.BypassMark {
		s.Mark &^= mesh.BypassMark
	}
	return s
}

// WithBypassMarks adds the selectors as which the packets of those that have a bypass are released. Those that await one
// need theirs ahead of it: the first packet leaves before the filter changes, and would be taken again, behind the others.
func (t *Table) WithBypassMarks(selectors []Selector) []Selector {
	for _, s := range selectors {
		_, bypassed := t.bypassOf(s)
		_, withdrawn := t.overrides[Withdrawn].longest(s.Destination)
		if (bypassed || withdrawn) && s.Mark&mesh.MarkMask == 0 {
			s.Mark |= mesh.BypassMark
			selectors = append(selectors, s)
		}
	}
	return selectors
}

// SetTraffic replaces the flows in use. Of two entries for one flow, the later counts. The table keeps the slice.
func (t *Table) SetTraffic(flows []Traffic) {
	for i := range flows {
		flows[i].Selector = t.Unmarked(flows[i].Selector)
	}
	slices.Reverse(flows)
	slices.SortStableFunc(flows, func(a, b Traffic) int { return a.Compare(b.Selector) })
	t.traffic = slices.CompactFunc(flows, func(a, b Traffic) bool { return a.Selector == b.Selector })
	clear(t.busyHops)
	for i, f := range t.traffic {
		if a := t.answers[f.Selector]; a != nil && !a.stale && f.Via.Address == f.Destination {
			t.followAnswer(a.Answer)
		}
		t.busyHops[t.traffic[i].Via] = true
	}
	t.version++
}

// AddTraffic notes a flow that the filter has yet to report.
func (t *Table) AddTraffic(f Traffic) {
	f.Ports, f.Unsent = Ports{}, true
	if i, known := t.findTraffic(f.Selector); !known && len(t.traffic) < 2*MaxTraffic {
		t.traffic = slices.Insert(t.traffic, i, f)
		t.version++
	}
}

func (t *Table) findTraffic(s Selector) (int, bool) {
	return slices.BinarySearchFunc(t.traffic, s, Traffic.Compare)
}

// followAnswer keeps a flow's hop up to date between two polls. One with no route keeps its last.
func (t *Table) followAnswer(a Answer) {
	if i, known := t.findTraffic(a.Selector); known && a.Route.Prefix.IsValid() {
		if hop, routed := a.Route.NextHop(); routed || a.Route.Kind != Mesh {
			t.traffic[i].Via = hop
		}
	}
}

// Traffic returns the flows in use, by destination. The caller must not change them.
func (t *Table) Traffic() []Traffic { return t.traffic }

// TrafficTo returns those of them to one destination.
func (t *Table) TrafficTo(destination netip.Addr) []Traffic {
	from, _ := t.findTraffic(Selector{Destination: destination})
	to := from
	for to < len(t.traffic) && t.traffic[to].Destination == destination {
		to++
	}
	return t.traffic[from:to]
}

// IsAffected reports whether a link in trouble or an override may bear on a flow.
func (t *Table) IsAffected(f Traffic) bool {
	if _, bypassed := t.bypassOf(f.Selector); bypassed || t.troubled[f.Via] != veto.Up {
		return true
	}
	if t.overrides[Detour].values[t.RouteFor(f.Destination).Prefix].Holds {
		return true
	}
	o, withdrawn := t.overrides[Withdrawn].longest(f.Destination)
	return withdrawn && (f.Via.Address == f.Destination || f.Via == o.Via || slices.Contains(o.Gone.Hops(), f.Via))
}

// Diversion is a flow whose packets are marked for their bypass, until that ends.
type Diversion struct {
	Selector
	Until time.Time
}

// Diversions returns the flows in use that are to take a bypass. Other traffic to its destination may never touch the mesh.
// In a split table the filter cannot tell which is which, so each packet waits until it has been routed.
func (t *Table) Diversions() (diversions []Diversion) {
	for _, o := range t.Overrides() {
		if o.Kind != Bypass || t.split {
			continue
		}
		for _, f := range t.TrafficTo(o.Prefix.Addr()) {
			if f.Source == o.From && f.Mark&mesh.MarkMask == 0 {
				diversions = append(diversions, Diversion{f.Selector, o.Until})
			}
		}
	}
	return diversions
}
