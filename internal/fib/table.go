// Package fib is a node's view of forwarding: its copy of the kernel's routes, the
// overrides that ulfra lays over them, and the next hops whose links are in trouble.
// It reads no clock and opens no socket.
package fib

import (
	"iter"
	"net/netip"
	"slices"

	"github.com/ulfra/ulfra/internal/mesh"
	"github.com/ulfra/ulfra/veto"
)

// MaxRoutes bounds the copy of the routing table. Routes past it are counted, and not followed.
const MaxRoutes = 1 << 16

// Table is that view. One goroutine must own it.
type Table struct {
	routes   prefixMap[[]Route] // best first
	size     int
	nextHops map[mesh.Hop]int
	ignored  uint64

	overrides [overrideKinds]prefixMap[Override]
	written   []Override // what Overrides returns, or nil if that must be worked out again
	troubled  map[mesh.Hop]veto.State
	changed   func(netip.Prefix)
}

// New returns an empty table.
func New() *Table { return &Table{nextHops: map[mesh.Hop]int{}, changed: func(netip.Prefix) {}} }

// OnChange names the function that hears of each prefix in which Lookup may now answer differently.
func (t *Table) OnChange(changed func(netip.Prefix)) { t.changed = changed }

func (t *Table) count(r Route, sign int) {
	t.size += sign
	for _, hop := range r.Hops() {
		t.nextHops[hop] += sign
		if t.nextHops[hop] == 0 {
			delete(t.nextHops, hop)
		}
	}
}

// Add records a new route.
func (t *Table) Add(r Route) {
	t.changed(r.Prefix)
	same := t.routes.values[r.Prefix]
	if slices.Contains(same, r) {
		return
	}
	if t.size >= MaxRoutes {
		t.ignored++
		return
	}
	at := slices.IndexFunc(same, func(o Route) bool { return r.Kind == Own || (o.Kind != Own && o.Metric > r.Metric) })
	if at < 0 {
		at = len(same)
	}
	t.routes.set(r.Prefix, slices.Insert(same, at, r))
	t.count(r, 1)
}

// Replace records a route that takes the place of one with its prefix and metric.
func (t *Table) Replace(r Route) {
	t.removeBest(r.Prefix, func(o Route) bool { return o.Metric == r.Metric && (o.Kind == Own) == (r.Kind == Own) })
	t.Add(r)
}

// Delete records that a route is gone.
func (t *Table) Delete(r Route) {
	t.removeBest(r.Prefix, func(o Route) bool { return o == r })
	t.changed(r.Prefix)
}

func (t *Table) removeBest(prefix netip.Prefix, match func(Route) bool) {
	same := t.routes.values[prefix]
	at := slices.IndexFunc(same, match)
	if at < 0 {
		return
	}
	t.count(same[at], -1)
	if len(same) == 1 {
		t.routes.delete(prefix)
		return
	}
	t.routes.set(prefix, slices.Delete(same, at, at+1))
}

// SetRoutes replaces all the routes. The overrides stay.
func (t *Table) SetRoutes(routes []Route) {
	t.routes, t.size, t.nextHops = prefixMap[[]Route]{}, 0, map[mesh.Hop]int{}
	t.changed(DefaultIPv4)
	t.changed(DefaultIPv6)
	for _, r := range routes {
		t.Add(r)
	}
}

// The prefixes that hold every address.
var (
	DefaultIPv4 = netip.PrefixFrom(netip.IPv4Unspecified(), 0)
	DefaultIPv6 = netip.PrefixFrom(netip.IPv6Unspecified(), 0)
)

// Ignored counts the routes that came past MaxRoutes.
func (t *Table) Ignored() uint64 { return t.ignored }

// RouteTo returns the route in force for just that prefix, overrides aside, or else the zero Route.
func (t *Table) RouteTo(prefix netip.Prefix) Route { return best(t.routes.values[prefix]) }

// RouteFor returns the route that holds the destination, overrides aside, or else the zero Route.
func (t *Table) RouteFor(destination netip.Addr) Route {
	same, _ := t.routes.longest(destination)
	return best(same)
}

func best(same []Route) Route {
	if len(same) == 0 {
		return Route{}
	}
	return same[0]
}

// InForce yields the best route to each prefix, in no order.
func (t *Table) InForce() iter.Seq[Route] {
	return func(yield func(Route) bool) {
		for _, same := range t.routes.values {
			if !yield(same[0]) {
				return
			}
		}
	}
}

// MeshRoutes returns the routes in force that lead through a neighbour, in address order.
func (t *Table) MeshRoutes() (routes []Route) {
	for r := range t.InForce() {
		if _, ok := r.NextHop(); ok {
			routes = append(routes, r)
		}
	}
	slices.SortFunc(routes, func(a, b Route) int { return a.Prefix.Compare(b.Prefix) })
	return routes
}

// IsNextHop reports whether any route or bypass leads through the hop.
func (t *Table) IsNextHop(hop mesh.Hop) bool {
	if t.nextHops[hop] > 0 {
		return true
	}
	for _, o := range t.overrides[Bypass].values {
		if o.Via == hop {
			return true
		}
	}
	return false
}

// HasNextHops reports whether any route leads through a neighbour.
func (t *Table) HasNextHops() bool { return len(t.nextHops) > 0 }

// HasUplink reports whether the default IPv4 route in force leads out of the mesh.
func (t *Table) HasUplink() bool { return t.RouteTo(DefaultIPv4).Kind == Elsewhere }
