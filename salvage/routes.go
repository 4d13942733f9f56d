package salvage

import (
	"net/netip"
	"slices"
	"unique"
)

// MaxRoutes bounds the copy of the routing table. Past it routes are not
// followed, and Manager.RoutesIgnored counts them.
const MaxRoutes = 1 << 16

// Hop is a route's next hop.
type Hop struct {
	Interface int
	Address   netip.Addr
}

// RouteKind says where a route leads.
type RouteKind uint8

// The kinds of route.
const (
	Mesh      RouteKind = iota // out of watched interfaces
	Elsewhere                  // out of another one
	Own                        // to this node, or a broadcast address
	Reject                     // unreachable, prohibit or blackhole
)

// Route is a route of the kernel, whoever wrote it.
type Route struct {
	Prefix    netip.Prefix
	Kind      RouteKind
	Interface int
	Gateway   netip.Addr // invalid if the destination is on the link
	Metric    uint32
	Source    netip.Addr // that it gives local packets, if it names one

	spread unique.Handle[[MaxSpread]Hop] // set by Over
}

// NextHop returns the neighbour that a mesh route leads to, if it has one; of several, the first.
func (r Route) NextHop() (Hop, bool) {
	return r.hop(r.Prefix.Addr()), r.Kind == Mesh && (r.Gateway.IsValid() || r.Prefix.IsSingleIP())
}

func (r Route) hop(destination netip.Addr) Hop {
	if r.Gateway.IsValid() {
		return Hop{r.Interface, r.Gateway}
	}
	return Hop{r.Interface, destination}
}

// table answers longest-prefix lookups.
type table struct {
	routes   map[netip.Prefix][]Route // best first
	lengths  [129]int                 // routes of each prefix length
	nextHops map[Hop]int
	size     int
}

func newTable() table {
	return table{routes: map[netip.Prefix][]Route{}, nextHops: map[Hop]int{}}
}

func (t *table) count(r Route, sign int) {
	t.size += sign
	t.lengths[r.Prefix.Bits()] += sign
	for _, hop := range r.Hops() {
		if t.nextHops[hop] += sign; t.nextHops[hop] == 0 {
			delete(t.nextHops, hop)
		}
	}
}

func (t *table) add(r Route) bool {
	same := t.routes[r.Prefix]
	if slices.Contains(same, r) {
		return true
	}
	if t.size >= MaxRoutes {
		return false
	}
	at := slices.IndexFunc(same, func(o Route) bool { return r.Kind == Own || (o.Kind != Own && o.Metric > r.Metric) })
	if at < 0 {
		at = len(same)
	}
	t.routes[r.Prefix] = slices.Insert(same, at, r)
	t.count(r, 1)
	return true
}

// removeFirst removes the best route to the prefix that matches.
func (t *table) removeFirst(prefix netip.Prefix, match func(Route) bool) {
	same := t.routes[prefix]
	at := slices.IndexFunc(same, match)
	if at < 0 {
		return
	}
	t.count(same[at], -1)
	if len(same) == 1 {
		delete(t.routes, prefix)
		return
	}
	t.routes[prefix] = slices.Delete(same, at, at+1)
}

func (t *table) lookup(addr netip.Addr) (Route, bool) {
	for bits := addr.BitLen(); bits >= 0; bits-- {
		if t.lengths[bits] == 0 {
			continue
		}
		if same := t.routes[netip.PrefixFrom(addr, bits).Masked()]; len(same) > 0 {
			return same[0], true
		}
	}
	return Route{}, false
}

func (m *Manager) isOwn(addr netip.Addr) bool {
	r, _ := m.table.lookup(addr)
	return r.Kind == Own
}

// AddRoute records a new route.
func (m *Manager) AddRoute(r Route) {
	if !m.table.add(r) {
		m.routesIgnored++
	}
	m.touch(r.Prefix)
}

// ReplaceRoute records a route that takes the place of one with its prefix and metric.
func (m *Manager) ReplaceRoute(r Route) {
	m.table.removeFirst(r.Prefix, func(o Route) bool { return o.Metric == r.Metric && (o.Kind == Own) == (r.Kind == Own) })
	m.AddRoute(r)
}

// DeleteRoute records that a route is gone.
func (m *Manager) DeleteRoute(r Route) {
	m.table.removeFirst(r.Prefix, func(o Route) bool { return o == r })
	m.touch(r.Prefix)
}

// SetRoutes replaces the whole table.
func (m *Manager) SetRoutes(routes []Route) {
	m.table, m.stale = newTable(), true
	for _, r := range routes {
		m.AddRoute(r)
	}
}

// RoutesIgnored counts the routes that came past MaxRoutes.
func (m *Manager) RoutesIgnored() uint64 { return m.routesIgnored }

// IsNextHop reports whether any route leads through the hop.
func (m *Manager) IsNextHop(hop Hop) bool { return m.table.nextHops[hop] > 0 || m.isBridgeHop(hop) }

// HasNextHops reports whether any route leads through a neighbour.
func (m *Manager) HasNextHops() bool { return len(m.table.nextHops) > 0 }

// MeshRoutes returns the routes in force that lead through a neighbour, in address order.
func (m *Manager) MeshRoutes() []Route {
	var routes []Route
	for _, same := range m.table.routes {
		if _, ok := same[0].NextHop(); ok {
			routes = append(routes, same[0])
		}
	}
	slices.SortFunc(routes, func(a, b Route) int { return a.Prefix.Compare(b.Prefix) })
	return routes
}

// NextHop returns the neighbour that packets for the destination go to.
func (m *Manager) NextHop(destination netip.Addr) (Hop, bool) {
	r, found, _ := m.lookup(destination)
	return r.hop(destination), found && r.Kind == Mesh
}

// HasUplink reports whether the default IPv4 route in force leads out of the mesh.
func (m *Manager) HasUplink() bool {
	same := m.table.routes[netip.PrefixFrom(netip.IPv4Unspecified(), 0)]
	return len(same) > 0 && same[0].Kind == Elsewhere
}

// Census takes the destinations that packets were lately sent to. It returns
// those that lead into the mesh, and with them those whose packets wait on a link.
func (m *Manager) Census(destinations []netip.Addr) (used []netip.Addr) {
	m.established = map[netip.Addr]bool{}
	note := func(destination netip.Addr) {
		if way, r := m.pathTo(destination); way != unrouted && way != nowhere && r.Kind == Mesh && holdable(destination) && !m.established[destination] {
			m.established[destination], used = true, append(used, destination)
		}
	}
	for _, destination := range destinations {
		note(destination)
	}
	for _, q := range m.cache.queues {
		note(q.destination)
	}
	return used
}

// Reach returns the destinations whose traffic matters: the claimed ones, and
// those with a route into the mesh.
func (m *Manager) Reach() []Range {
	prefixes := slices.Concat(m.claims, m.guards)
	for prefix, same := range m.table.routes {
		if same[0].Kind == Mesh && !slices.ContainsFunc(m.claims, func(c netip.Prefix) bool { return c.Bits() <= prefix.Bits() && c.Contains(prefix.Addr()) }) {
			prefixes = append(prefixes, prefix)
		}
	}
	return cover(prefixes)
}
