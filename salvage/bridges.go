package salvage

import (
	"net/netip"
	"slices"
)

// SetBridge says that the kernel sends a destination's packets to the hop for
// now, whatever its route is. With the zero Hop they are held until there is one.
func (m *Manager) SetBridge(destination netip.Addr, via Hop) {
	m.bridges[destination] = via
	m.touch(host(destination))
}

// EndBridge undoes SetBridge.
func (m *Manager) EndBridge(destination netip.Addr) {
	delete(m.bridges, destination)
	m.touch(host(destination))
}

// Guard holds the packets of a prefix whose route has just vanished, so that a bridge may be found.
func (m *Manager) Guard(prefix netip.Prefix) {
	m.guards = append(m.guards, prefix)
	m.touch(prefix)
}

// Unguard undoes Guard.
func (m *Manager) Unguard(prefix netip.Prefix) {
	m.guards = slices.DeleteFunc(m.guards, func(p netip.Prefix) bool { return p == prefix })
	m.touch(prefix)
}

// Stranded returns the destinations whose packets have no route, or one over a link that is down.
func (m *Manager) Stranded() (stranded []netip.Addr) {
	for _, q := range m.cache.queues {
		if way, _ := m.pathTo(q.destination); (way == broken || way == unrouted) && len(q.packets) > q.oneHops {
			stranded = append(stranded, q.destination)
		}
	}
	return stranded
}

func (m *Manager) awaitsBridge(destination netip.Addr, r Route) bool {
	if via, bridged := m.bridges[destination]; bridged {
		return !via.Address.IsValid()
	}
	return slices.ContainsFunc(m.guards, func(p netip.Prefix) bool { return p.Bits() >= r.Prefix.Bits() && p.Contains(destination) })
}

func (m *Manager) isBridgeHop(hop Hop) bool {
	for _, via := range m.bridges {
		if via == hop {
			return true
		}
	}
	return false
}
