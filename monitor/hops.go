package monitor

import (
	"net/netip"
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/base/deadline"
	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/veto"
)

// LinkOf returns the link of a hop, or the zero Link.
func (m *Monitor) LinkOf(hop mesh.Hop) mesh.Link {
	if l := m.byHop[hop]; l != nil {
		return l.Link
	}
	return mesh.Link{}
}

// Resolved records an entry of the kernel's neighbour table. It is confirmed
// if the neighbour has just answered ARP or neighbour discovery.
//
// The mapping outlives the kernel's entry, which loses its hardware address
// just when the link fails and the mapping is needed.
func (m *Monitor) Resolved(now time.Time, hop mesh.Hop, mac mesh.MAC, confirmed bool) {
	l := m.find(now, mesh.Link{Interface: hop.Interface, MAC: mac})
	if l == nil {
		return
	}
	if old := m.byHop[hop]; old != l {
		if old != nil {
			old.Addresses = slices.DeleteFunc(old.Addresses, func(a netip.Addr) bool { return a == hop.Address })
			m.work.Events = append(m.work.Events, Event{Row: old.row()})
		}
		m.addAddress(l, hop)
	}
	if confirmed && l.radio.echoing() && !l.echo.answers {
		m.alive(now, l) // a probe would get no answer
	} else if confirmed {
		m.recheck(now, l)
	}
	m.Routed(now, hop)
}

func (m *Monitor) addAddress(l *link, hop mesh.Hop) {
	if len(l.Addresses) >= MaxAddresses {
		unused := func(a netip.Addr) bool { return !m.isNextHop(mesh.Hop{Interface: l.Interface, Address: a}) }
		i := max(0, slices.IndexFunc(l.Addresses, unused))
		delete(m.byHop, mesh.Hop{Interface: l.Interface, Address: l.Addresses[i]})
		l.Addresses = slices.Delete(l.Addresses, i, i+1)
	}
	l.Addresses, m.byHop[hop] = append(l.Addresses, hop.Address), l
	m.work.Events = append(m.work.Events, Event{Row: l.row()})
}

// Unresolved records that ARP or neighbour discovery gave up. The kernel then
// drops packets before the radio sees them, and no other feedback will come.
func (m *Monitor) Unresolved(now time.Time, hop mesh.Hop) {
	if l := m.byHop[hop]; l != nil {
		var unproven time.Time // its packets were never sent, unless the kernel was checking an address that it had
		if l.radio.echoing() && !l.echo.answers {
			unproven = l.echo.unproven(now)
		}
		m.failed(now, l, unproven)
		return
	}
	if m.isNextHop(hop) || m.findWatch(hop) >= 0 {
		// With no hardware address there is nothing to probe, and no row to keep.
		m.counts.add(veto.Declared)
		m.work.Events = append(m.work.Events, Event{
			Row:     Row{Link: mesh.Link{Interface: hop.Interface}, Addresses: []netip.Addr{hop.Address}, State: veto.Down, Since: now},
			Verdict: veto.Declared,
		})
	}
}

// Routed records that a route leads through the hop. If its link is down it is
// checked again. Where links are watched by hellos, a next hop that sends none
// is probed in their place.
func (m *Monitor) Routed(now time.Time, hop mesh.Hop) {
	l := m.byHop[hop]
	if l == nil || !m.isNextHop(hop) {
		return
	}
	m.recheck(now, l)
	if l.State == veto.Up && l.interval > 0 && l.lastHeard.IsZero() {
		l.expect(now)
	}
}

// Wanted records that packets wait for the hop. If its link is down it is
// probed, and then either recovers or is reported down again.
func (m *Monitor) Wanted(now time.Time, hop mesh.Hop) { m.WantedLink(now, m.LinkOf(hop)) }

// Has reports whether the table has a link.
func (m *Monitor) Has(key mesh.Link) bool { return m.byLink[key] != nil }

// Meet adds a link to the table, for a neighbour that has no IP address to be found by.
func (m *Monitor) Meet(now time.Time, key mesh.Link) { m.find(now, key) }

// WantedLink is Wanted for such a one.
func (m *Monitor) WantedLink(now time.Time, key mesh.Link) {
	if l := m.byLink[key]; l != nil && l.State == veto.Down && now.Sub(l.Since) >= Settle && l.timer.Deadline().IsZero() {
		m.recheck(now, l)
		l.nextProbe = deadline.Latest(now, l.lastProbe.Add(l.downPause(now)))
	}
}

func (m *Monitor) carriesRoutes(l *link) bool {
	return slices.ContainsFunc(l.Addresses, func(a netip.Addr) bool { return m.isNextHop(mesh.Hop{Interface: l.Interface, Address: a}) })
}

// FailedSince reports whether a link is not up, or has come back from being down since a time.
func (m *Monitor) FailedSince(key mesh.Link, since time.Time) bool {
	l := m.byLink[key]
	return l != nil && (l.State != veto.Up || l.recovered.After(since))
}
