package salvage

import (
	"net/netip"
	"slices"

	"github.com/ulfra/ulfra/internal/core/fib"
	"github.com/ulfra/ulfra/veto"
)

// path is what stands between this node and a destination.
type path uint8

const (
	open     path = iota
	suspect       // the route's link is suspect
	broken        // the route's link is down
	unrouted      // it has no route, and one is to be found
	nowhere       // no route, and nobody has promised one
	unknown       // the kernel has yet to say
)

// neverHeld are destinations that are not routed from link to link.
var neverHeld = []netip.Prefix{
	netip.MustParsePrefix("0.0.0.0/8"),
	netip.MustParsePrefix("127.0.0.0/8"),
	netip.MustParsePrefix("224.0.0.0/3"),
	netip.MustParsePrefix("::/8"),
	netip.MustParsePrefix("fe80::/10"),
	netip.MustParsePrefix("ff00::/8"),
}

func holdable(addr netip.Addr) bool {
	return !slices.ContainsFunc(neverHeld, func(p netip.Prefix) bool { return p.Contains(addr) })
}

// pathTo goes by the copy of the main table.
func (m *Manager) pathTo(destination netip.Addr) (path, fib.Decision) {
	return m.judge(destination, m.table.Lookup(destination))
}

func (m *Manager) pathOf(q *queue) (path, fib.Decision) {
	way, r := m.judge(q.Destination, m.table.Decide(q.Selector))
	if q.guessed && (way == nowhere || (way == open && r.Kind != fib.Mesh)) {
		// The guess does not explain how its packets came into the mesh. They keep to the link that they were on.
		r.Route = fib.Route{}
		if q.failedOn.Address.IsValid() && !q.explained {
			r.Route = fib.Route{Prefix: fib.Host(q.Destination), Interface: q.failedOn.Interface, Gateway: q.failedOn.Address}
		}
		return m.judge(q.Destination, r)
	}
	return way, r
}

func (m *Manager) judge(destination netip.Addr, r fib.Decision) (path, fib.Decision) {
	if r.Unknown {
		return unknown, r
	}
	found := r.Found()
	if found && r.Kind == fib.Own {
		return open, r
	}
	if r.AwaitsBypass {
		return unrouted, r
	}
	_, hasHop := r.NextHop()
	for _, claim := range m.claims {
		// The subnet route of a mesh interface promises a reach that radios lack.
		wider := r.Prefix.Bits() < claim.Bits() || (r.Prefix.Bits() == claim.Bits() && r.Kind == fib.Reject)
		if claim.Contains(destination) && (!found || wider || (r.Kind == fib.Mesh && !hasHop)) {
			return unrouted, r
		}
	}
	if !found || r.Kind == fib.Reject {
		return nowhere, r
	}
	if r.Kind == fib.Elsewhere || m.disabled {
		return open, r
	}
	if r.Paused {
		return suspect, r
	}
	return [...]path{veto.Up: open, veto.Suspect: suspect, veto.Down: broken}[m.table.LinkState(fib.HopOf(r.Route, destination))], r
}

// holds reports whether a destination is claimed and has no route, so that its packets must come to the cache.
func (m *Manager) holds(destination netip.Addr) bool {
	way, _ := m.judge(destination, fib.Decision{Route: m.table.RouteFor(destination)})
	return way == unrouted && holdable(destination)
}

// touch notes that holds may have changed its answer inside a prefix.
func (m *Manager) touch(p netip.Prefix) {
	m.stale = m.stale || !p.IsSingleIP()
	if !m.stale {
		m.touched = append(m.touched, p.Addr())
	}
}

// updateHold reports whether the hold has changed. Most changes are of one
// host, and must not cost a pass over all routes.
func (m *Manager) updateHold() (changed bool) {
	if m.stale {
		hold := m.ranges()
		changed, m.hold = !slices.Equal(hold, m.hold), hold
	} else {
		for _, addr := range m.touched {
			changed = m.holdOne(addr, m.holds(addr)) || changed
		}
	}
	m.stale, m.touched = false, nil
	return changed
}

func (m *Manager) holdOne(addr netip.Addr, wanted bool) (changed bool) {
	from, _ := slices.BinarySearchFunc(m.hold, addr, func(r fib.Range, a netip.Addr) int { return r.Last.Compare(a) })
	if held := from < len(m.hold) && !addr.Less(m.hold[from].First); held == wanted {
		return false
	}
	if !wanted {
		old := m.hold[from]
		parts := slices.DeleteFunc([]fib.Range{{First: old.First, Last: addr.Prev()}, {First: addr.Next(), Last: old.Last}},
			func(r fib.Range) bool { return r.Last.Less(r.First) })
		m.hold = slices.Replace(m.hold, from, from+1, parts...)
		return true
	}
	joined, to := fib.Range{First: addr, Last: addr}, from
	if to < len(m.hold) && m.hold[to].First == addr.Next() {
		joined.Last, to = m.hold[to].Last, to+1
	}
	if from > 0 && m.hold[from-1].Last == addr.Prev() {
		joined.First, from = m.hold[from-1].First, from-1
	}
	m.hold = slices.Replace(m.hold, from, to, joined)
	return true
}

// ranges returns all destinations that holds is true of. Its answer can change
// only at the edge of a prefix, so only edges are tried.
func (m *Manager) ranges() []fib.Range {
	if len(m.claims) == 0 {
		return nil
	}
	var edges []netip.Addr
	around := func(p netip.Prefix) {
		r := fib.RangeOf(p)
		edges = append(edges, r.First)
		if next := r.Last.Next(); next.IsValid() {
			edges = append(edges, next)
		}
	}
	for p := range m.table.Prefixes() {
		around(p)
	}
	for _, p := range slices.Concat(neverHeld, m.claims) {
		around(p)
	}
	slices.SortFunc(edges, netip.Addr.Compare)

	// The top of each family is never held, so every range is closed.
	var ranges []fib.Range
	var first netip.Addr
	for _, edge := range slices.Compact(edges) {
		switch holds := m.holds(edge); {
		case holds && !first.IsValid():
			first = edge
		case !holds && first.IsValid():
			ranges, first = append(ranges, fib.Range{First: first, Last: edge.Prev()}), netip.Addr{}
		}
	}
	return ranges
}
