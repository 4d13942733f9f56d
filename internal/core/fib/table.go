// Package fib is a node's view of forwarding: the flows in use, what the kernel has said of their routes,
// a copy of its tables, the overrides that ulfra lays over them, and the next hops whose links are in trouble.
// It reads no clock and opens no socket.
package fib

import (
	"cmp"
	"iter"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/salvage/backlog"
	"github.com/ulfra/ulfra/veto"
)

// Limits of the copy of the routing tables. Routes past them are counted, and not copied.
const (
	MaxRoutes = 1 << 16
	// MaxListed leaves room for this node's own addresses. No packet depends on the copy, unless AODV or a plugin routes it.
	MaxListed = 20 << 10
	maxScopes = 64
	maxOwn    = 256 // addresses, and as many prefixes outside the mesh
)

// Table is that view. One goroutine must own it.
type Table struct {
	scopes   map[Scope]*prefixMap[[]Route] // best first
	size     int
	nextHops map[mesh.Hop]int
	own      []netip.Addr
	outside  []netip.Prefix
	// outsideRouted counts the routes, but for default ones, that lead to a router on an interface which is not watched.
	outsideRouted int
	ignored       uint64

	overrides [Bypass]prefixMap[Override]
	bypasses  map[mesh.Flow]Override
	linkOf    func(mesh.Hop) mesh.Link
	written   []Override // what Overrides returns, or nil if that must be worked out again
	troubled  map[mesh.Hop]veto.State
	windowOf  func(mesh.Hop) *backlog.Window
	changed   func(netip.Prefix)
	version   uint64

	answers          map[Selector]*answer
	split            bool
	questions        []Question
	changes          []change // oldest first
	forgotten, swept time.Time
	traffic          []Traffic
	busyHops         map[mesh.Hop]bool
}

// New returns an empty table.
func New() *Table {
	t := &Table{
		changed:  func(netip.Prefix) {},
		windowOf: func(mesh.Hop) *backlog.Window { return nil },
		linkOf:   func(mesh.Hop) mesh.Link { return mesh.Link{} },
		busyHops: map[mesh.Hop]bool{},
		answers:  map[Selector]*answer{},
	}
	t.SetRoutes(nil)
	return t
}

// OnChange names the function that hears of each prefix in which the main table has changed.
func (t *Table) OnChange(changed func(netip.Prefix)) { t.changed = changed }

func (t *Table) main() *prefixMap[[]Route] { return t.scopes[Scope{}] }

func (t *Table) routeChanged(r Route) {
	if r.Scope == (Scope{}) {
		t.changed(r.Prefix)
	}
}

// hasRoomFor keeps room for this node's own addresses.
func (t *Table) hasRoomFor(r Route) bool {
	limit := MaxRoutes
	if r.Kind != Own {
		limit = MaxListed
	}
	return t.size < limit && (t.scopes[r.Scope] != nil || len(t.scopes) < maxScopes)
}

func (t *Table) count(r Route, sign int) {
	t.size += sign
	if r.Kind == Own && r.Prefix.IsSingleIP() {
		t.own = list(t.own, r.Prefix.Addr(), sign)
	} else if r.Kind == Elsewhere && r.Scope == (Scope{}) && r.Prefix.Bits() > 0 {
		t.outside = list(t.outside, r.Prefix, sign)
	}
	if r.Kind == Elsewhere && r.Gateway.IsValid() && r.Prefix.Bits() > 0 {
		t.outsideRouted += sign
	}
	for _, hop := range r.Hops() {
		t.nextHops[hop] += sign
		if t.nextHops[hop] == 0 {
			delete(t.nextHops, hop)
		}
	}
}

// list returns a copy with an item added, or with a negative sign removed once.
func list[T netip.Addr | netip.Prefix](items []T, item T, sign int) []T {
	if i := slices.Index(items, item); sign < 0 && i >= 0 {
		return slices.Concat(items[:i], items[i+1:])
	}
	if sign > 0 && len(items) < maxOwn {
		return append(slices.Clip(items), item)
	}
	return items
}

// Add records a new route.
func (t *Table) Add(r Route) {
	t.routeChanged(r)
	same := t.routesTo(r.Scope, r.Prefix)
	if slices.Contains(same, r) {
		return
	}
	if !t.hasRoomFor(r) {
		t.ignored++
		return
	}
	at := slices.IndexFunc(same, func(o Route) bool { return r.Kind == Own || (o.Kind != Own && o.Metric > r.Metric) })
	if at < 0 {
		at = len(same)
	}
	if t.scopes[r.Scope] == nil {
		t.scopes[r.Scope] = &prefixMap[[]Route]{}
	}
	t.scopes[r.Scope].set(r.Prefix, slices.Insert(same, at, r))
	t.count(r, 1)
}

// Replace records a route that takes the place of one with its prefix and metric.
func (t *Table) Replace(r Route) {
	t.removeBest(r.Scope, r.Prefix, func(o Route) bool { return o.Metric == r.Metric && (o.Kind == Own) == (r.Kind == Own) })
	t.Add(r)
}

// Delete records that a route is gone.
func (t *Table) Delete(r Route) {
	t.removeBest(r.Scope, r.Prefix, func(o Route) bool { return o == r })
	t.routeChanged(r)
}

func (t *Table) removeBest(scope Scope, prefix netip.Prefix, match func(Route) bool) {
	same := t.routesTo(scope, prefix)
	at := slices.IndexFunc(same, match)
	if at < 0 {
		return
	}
	t.count(same[at], -1)
	if len(same) > 1 {
		t.scopes[scope].set(prefix, slices.Delete(same, at, at+1))
		return
	}
	t.scopes[scope].delete(prefix)
	if len(t.scopes[scope].values) == 0 && scope != (Scope{}) {
		delete(t.scopes, scope)
	}
}

func (t *Table) routesTo(scope Scope, prefix netip.Prefix) []Route {
	if routes := t.scopes[scope]; routes != nil {
		return routes.values[prefix]
	}
	return nil
}

// SetRoutes replaces all the routes. The overrides stay.
func (t *Table) SetRoutes(routes []Route) {
	t.scopes, t.size, t.nextHops = map[Scope]*prefixMap[[]Route]{{}: {}}, 0, map[mesh.Hop]int{}
	t.own, t.outside, t.outsideRouted = nil, nil, 0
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

// HasOutsideRouters reports whether routing may have neighbours on an interface that is not watched.
func (t *Table) HasOutsideRouters() bool { return t.outsideRouted > 0 }

// Ignored counts the routes that came past the limit.
func (t *Table) Ignored() uint64 { return t.ignored }

// RouteTo returns the main table's route for just that prefix, overrides aside, or else the zero Route.
func (t *Table) RouteTo(prefix netip.Prefix) Route { return t.RouteIn(Scope{}, prefix) }

// RouteIn is RouteTo for any table.
func (t *Table) RouteIn(scope Scope, prefix netip.Prefix) Route {
	return best(t.routesTo(scope, prefix))
}

// RouteFor returns the main table's route that holds the destination, overrides aside, or else the zero Route.
func (t *Table) RouteFor(destination netip.Addr) Route {
	same, _ := t.main().longest(destination)
	return best(same)
}

// Covering returns a table's narrowest route that holds the whole of a prefix, or else the zero Route.
func (t *Table) Covering(scope Scope, prefix netip.Prefix) (r Route) {
	for bits := prefix.Bits(); bits >= 0 && !r.Prefix.IsValid(); bits-- {
		r = t.RouteIn(scope, netip.PrefixFrom(prefix.Addr(), bits).Masked())
	}
	return r
}

func best(same []Route) Route {
	if len(same) == 0 {
		return Route{}
	}
	return same[0]
}

// InForce yields the best route to each prefix of each table, in no order.
func (t *Table) InForce() iter.Seq[Route] {
	return func(yield func(Route) bool) {
		for _, routes := range t.scopes {
			for _, same := range routes.values {
				if !yield(same[0]) {
					return
				}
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
	slices.SortFunc(routes, func(a, b Route) int {
		return cmp.Or(a.Prefix.Compare(b.Prefix), cmp.Compare(a.Scope.Table, b.Scope.Table), a.Scope.From.Compare(b.Scope.From))
	})
	return routes
}

// IsNextHop reports whether any route, bypass or flow in use leads through the hop.
func (t *Table) IsNextHop(hop mesh.Hop) bool {
	if t.nextHops[hop] > 0 || t.busyHops[hop] {
		return true
	}
	for _, o := range t.bypasses {
		if o.Via == hop {
			return true
		}
	}
	return false
}

// OwnAddresses returns this node's. The caller must not change them.
func (t *Table) OwnAddresses() []netip.Addr { return t.own }

// Outside returns the main table's prefixes that lead out of the mesh, but for the default route. The slice never changes.
func (t *Table) Outside() []netip.Prefix { return t.outside }

// HasNextHops reports whether any route leads through a neighbour.
func (t *Table) HasNextHops() bool { return len(t.nextHops) > 0 }

// NextHops yields the neighbours through which routes lead.
func (t *Table) NextHops() iter.Seq[mesh.Hop] { return maps.Keys(t.nextHops) }

// HasUplink reports whether the default IPv4 route in force leads out of the mesh.
func (t *Table) HasUplink() bool { return t.RouteTo(DefaultIPv4).Kind == Elsewhere }
