package salvage

import "net/netip"

// SetDetour says that the kernel sends a route's packets to another hop for
// now. With the zero Hop they are to be held, as for a suspect link.
func (m *Manager) SetDetour(prefix netip.Prefix, via Hop) {
	m.detours[prefix] = via
	m.touch(prefix)
}

// EndDetour undoes SetDetour.
func (m *Manager) EndDetour(prefix netip.Prefix) {
	delete(m.detours, prefix)
	m.touch(prefix)
}

// RouteTo returns the route in force for just that prefix, detours aside, or else the zero Route.
func (m *Manager) RouteTo(prefix netip.Prefix) Route {
	if same := m.table.routes[prefix]; len(same) > 0 {
		return same[0]
	}
	return Route{}
}

// RouteFor returns the route that holds the destination, detours aside, or else the zero Route.
func (m *Manager) RouteFor(destination netip.Addr) Route {
	r, _ := m.table.lookup(destination)
	return r
}

// lookup returns the route that packets take.
func (m *Manager) lookup(destination netip.Addr) (r Route, found, paused bool) {
	if via, bridged := m.bridges[destination]; bridged {
		return Route{Prefix: host(destination), Interface: via.Interface, Gateway: via.Address}, true, false
	}
	r, found = m.table.lookup(destination)
	r = m.choose(destination, r)
	via, detoured := m.detours[r.Prefix]
	if via.Address.IsValid() {
		r.Interface, r.Gateway = via.Interface, via.Address
	}
	return r, found, detoured && !via.Address.IsValid()
}
