package salvage

import (
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/core/fib"
	"github.com/ulfra/ulfra/salvage/backlog"
)

// Limits on what routing may order.
const (
	MaxLifetime  = time.Minute
	MaxLifetimes = 64
	MaxClaims    = 64
)

// Claim says that routes inside the prefix are found on demand: packets with
// none are held, and Work.Needs asks for one.
func (m *Manager) Claim(prefix netip.Prefix) error {
	prefix = prefix.Masked()
	if slices.Contains(m.claims, prefix) {
		return nil
	}
	if len(m.claims) >= MaxClaims {
		return fmt.Errorf("cannot claim %v: the limit is %d prefixes", prefix, MaxClaims)
	}
	m.claims, m.stale = append(m.claims, prefix), true
	return nil
}

// Unclaim undoes Claim.
func (m *Manager) Unclaim(prefix netip.Prefix) {
	m.claims = slices.DeleteFunc(m.claims, func(p netip.Prefix) bool { return p == prefix.Masked() })
	m.stale = true
}

// Claims returns the claimed prefixes.
func (m *Manager) Claims() []netip.Prefix { return slices.Clone(m.claims) }

// Purge drops the packets for destinations in the prefix. Those that have a
// working route stay: it may have come while the order was on its way.
func (m *Manager) Purge(prefix netip.Prefix) {
	for _, q := range m.cache.queues {
		if p, r := m.pathOf(q); p != open && !m.mayHaveRoute(q, r) && prefix.Contains(q.Destination) {
			m.cache.dropIf(q, backlog.Purged, func(held) bool { return true })
			q.need.forget()
		}
	}
}

// mayHaveRoute covers the moment between a new route and the kernel's next answer.
func (m *Manager) mayHaveRoute(q *queue, r fib.Decision) bool {
	way, _ := m.pathTo(q.Destination)
	return r.Stale && way == open && !m.flushing
}

// Release sends the packets for the prefix by their route at once, whatever the state of its link.
func (m *Manager) Release(now time.Time, prefix netip.Prefix) {
	for _, q := range m.cache.queues {
		if way, route := m.pathOf(q); way < unrouted && prefix.Contains(q.Destination) {
			m.release(now, q, route, q.Len(), nil)
		}
	}
}

// SetLifetime sets how long packets for the prefix are held, those already in
// the cache too. The longest prefix counts. Zero withdraws the order.
func (m *Manager) SetLifetime(prefix netip.Prefix, lifetime time.Duration) error {
	prefix = prefix.Masked()
	_, known := m.lifetimes[prefix]
	switch {
	case lifetime == 0:
		delete(m.lifetimes, prefix)
	case lifetime < 0 || lifetime > MaxLifetime:
		return fmt.Errorf("lifetime %v for %v is not between 0 and %v", lifetime, prefix, MaxLifetime)
	case !known && len(m.lifetimes) >= MaxLifetimes:
		return fmt.Errorf("cannot set a lifetime for %v: the limit is %d prefixes", prefix, MaxLifetimes)
	default:
		m.lifetimes[prefix] = lifetime
	}
	return nil
}

func (m *Manager) lifetime(destination netip.Addr) time.Duration {
	lifetime, bits := m.defaultLifetime, -1
	for p, d := range m.lifetimes {
		if p.Bits() > bits && p.Contains(destination) {
			lifetime, bits = d, p.Bits()
		}
	}
	return lifetime
}
