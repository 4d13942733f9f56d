// Package monitor keeps the link table of all devices. It gives each link a
// veto timer, maps hardware addresses to IP addresses, decides when to probe,
// and emits link events. It reads no clock and opens no socket: feed it, call
// Step, and carry out the Work.
package monitor

import (
	"net/netip"
	"slices"
	"time"

	"github.com/ulfra/ulfra/driverhooks/feedback"
	"github.com/ulfra/ulfra/internal/base/deadline"
	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/base/rate"
	"github.com/ulfra/ulfra/veto"
)

// Limits of the link table.
const (
	MaxLinks     = 1024
	MaxAddresses = 8                // of one link; the oldest goes first
	ForgetAfter  = 10 * time.Minute // for a link that is down and unused
)

// Work is what the monitor wants done.
type Work struct {
	Events []Event
	Probes []Probe
	Trust  []TrustChange
	Doubts []Doubt
	// Overdue are the links whose poll has just become so, and Answered those whose poll no longer is, with no verdict.
	Overdue  []Doubt
	Answered []mesh.Link
	// Unknown are watched hops whose hardware address the kernel is to find.
	Unknown []mesh.Hop
	// Unverified are hops that have never answered an echo. The kernel is to check them by its own ARP or neighbour discovery.
	Unverified []mesh.Hop
}

// Monitor is the link table. One goroutine must own it.
type Monitor struct {
	lfn         veto.Timeout
	headStart   time.Duration
	sparesIdle  bool
	isNextHop   func(mesh.Hop) bool
	links       []*link // in the order found, which makes runs repeatable
	byLink      map[mesh.Link]*link
	byHop       map[mesh.Hop]*link
	radios      map[int]*radio
	watches     []watch
	work        Work
	counts      Counts
	refused     uint64
	probeBudget rate.Bucket
}

// New returns an empty table. isNextHop tells which neighbours carry routes.
func New(lfn veto.Timeout, isNextHop func(mesh.Hop) bool) *Monitor {
	return &Monitor{
		lfn: lfn, isNextHop: isNextHop,
		byLink: map[mesh.Link]*link{}, byHop: map[mesh.Hop]*link{}, radios: map[int]*radio{},
	}
}

// LFN returns the timeout that a newly suspect link gets.
func (m *Monitor) LFN() veto.Timeout { return m.lfn }

// SetLFN changes the timeout. Timers that already run keep theirs.
func (m *Monitor) SetLFN(lfn veto.Timeout) { m.lfn = lfn }

// SetInterfaceLFN gives one interface's links a timeout of their own, which SetLFN does not change.
func (m *Monitor) SetInterfaceLFN(iface int, lfn veto.Timeout) { m.radio(iface).lfn = &lfn }

// SpareIdleLinks has a neighbour's lost hellos bring no probes, and no verdict until the fifth, unless Active
// says that its link carries traffic. Where many neighbours share a cell, those probes would fill it.
func (m *Monitor) SpareIdleLinks() { m.sparesIdle = true }

// SetHeadStart puts off a suspect link's first probe, by at most an eighth of
// its timeout. A probe to a dead neighbour occupies the radio for all its retries,
// which would delay the search for an alternate.
func (m *Monitor) SetHeadStart(d time.Duration) { m.headStart = d }

// SetHelloInterval says how often an interface that is watched by hellos expects
// a sign of a neighbour that has named no interval of its own.
func (m *Monitor) SetHelloInterval(iface int, interval time.Duration) {
	m.radio(iface).hello = interval
}

// Counts returns the verdicts given on all links, forgotten ones too.
func (m *Monitor) Counts() Counts { return m.counts }

// Refused counts the links that a full table had no room for.
func (m *Monitor) Refused() uint64 { return m.refused }

// Rows returns the table.
func (m *Monitor) Rows() []Row {
	rows := make([]Row, len(m.links))
	for i, l := range m.links {
		rows[i] = l.row()
	}
	return rows
}

// Row returns one, and whether the table has the link.
func (m *Monitor) Row(key mesh.Link) (Row, bool) {
	if l := m.byLink[key]; l != nil {
		return l.row(), true
	}
	return Row{}, false
}

// Addresses returns those of a link's neighbour.
func (m *Monitor) Addresses(key mesh.Link) []netip.Addr {
	if l := m.byLink[key]; l != nil {
		return slices.Clone(l.Addresses)
	}
	return nil
}

// State returns that of a link. One that is not in the table is up.
func (m *Monitor) State(key mesh.Link) veto.State {
	if l := m.byLink[key]; l != nil {
		return l.State
	}
	return veto.Up
}

// StateOf returns the state of a hop's link, and whether it has one.
func (m *Monitor) StateOf(hop mesh.Hop) (state veto.State, known bool) {
	if l := m.byHop[hop]; l != nil {
		return l.State, true
	}
	return veto.Up, false
}

// IsMarginal reports whether a hop's link has lately spent much of its time in fades.
func (m *Monitor) IsMarginal(hop mesh.Hop) bool { return m.byHop[hop] != nil && m.byHop[hop].Marginal }

// IsCalm reports whether a link is up, and its poll is not overdue.
func (m *Monitor) IsCalm(key mesh.Link) bool {
	l := m.byLink[key]
	return l == nil || (l.State == veto.Up && !l.Overdue)
}

// Feedback takes one event from a device.
func (m *Monitor) Feedback(e feedback.Event) {
	key, now := mesh.Link{Interface: e.Interface, MAC: e.Neighbour}, e.Time
	if e.Kind == feedback.Chosen {
		m.choose(now, m.radio(e.Interface), e.Method)
		return
	}
	if e.Kind == feedback.Left && m.byLink[key] == nil {
		return
	}
	l := m.find(now, key)
	if l == nil {
		return
	}
	if e.Kind == feedback.Acked || e.Probe {
		if l.doubtsStatus(now, e.Kind == feedback.Acked) {
			return
		}
		l.reported(now, e.Kind == feedback.Acked)
		l.overdue.due = time.Time{}
	}
	if e.Kind == feedback.Failed && e.Late == 0 {
		l.radio.lastFailed = now
	}
	switch e.Kind {
	case feedback.Heard:
		l.interval, l.sendsHello, l.spared = e.Interval, true, m.sparesIdle && now.After(l.echo.activeUntil)
		m.alive(now, l)
	case feedback.Answered:
		m.answered(now, l)
		m.alive(now, l)
	case feedback.Acked:
		if !l.radio.echoing() && !l.Hung && !l.needsSecondAck(now) {
			m.alive(now, l)
		}
	case feedback.Failed:
		if e.Late == 0 { // a counter may have risen long ago, or for a retry
			l.Hung = false
			m.setTrust(l, true)
		}
		switch {
		case l.radio.polling() && l.State == veto.Up: // a frame in hand may be one of a sample
			m.failed(now, l, l.echo.unproven(now))
		case e.Packet != nil:
			m.failed(now, l, time.Time{})
		case e.Probe:
			l.probeFailed(now)
		default:
			m.failed(now, l, now.Add(-e.Late-failLead))
		}
	case feedback.Left:
		// A station may be back in a moment, as after a new handshake.
		if l.State == veto.Up {
			m.failed(now, l, now.Add(-failLead))
		}
	case feedback.Joined:
		m.recheck(now, l)
	}
}

func (m *Monitor) choose(now time.Time, r *radio, method feedback.Method) {
	r.method = method
	for _, l := range m.links {
		if l.radio == r && method == feedback.ByHellos && l.interval == 0 {
			l.interval = r.hello
		}
		if l.radio == r && !l.echo.next.IsZero() {
			l.echo.next = now
		}
	}
}

// InterfaceDown declares every link of an interface down.
func (m *Monitor) InterfaceDown(now time.Time, iface int) {
	for _, l := range m.links {
		if l.Interface == iface {
			m.decide(now, l, l.timer.Lost())
		}
	}
}

// Step runs the timers that are due, and returns all work since the last Step.
func (m *Monitor) Step(now time.Time) Work {
	var forgotten []*link
	for _, l := range m.links {
		l.awaitFirstProbe(now)
		m.decide(now, l, l.timer.Tick(now))
		if !l.lastHeard.IsZero() && !l.sendsHello && !m.carriesRoutes(l) && l.State == veto.Up {
			l.lastHeard, l.nextProbe = time.Time{}, time.Time{}
		}
		if deadline.Due(l.silentAt(), now) {
			m.decide(now, l, l.timer.Lost())
		}
		if deadline.Due(l.quality.marginalUntil, now) {
			l.Marginal, l.quality.marginalUntil = false, time.Time{}
			m.work.Events = append(m.work.Events, Event{Row: l.row()})
		}
		if deadline.Due(l.quality.poorUntil, now) {
			l.Poor, l.quality.poorUntil = false, time.Time{}
			m.work.Events = append(m.work.Events, Event{Row: l.row()})
		}
		m.checkOverdue(now, l)
		m.runEchoes(now, l)
		if deadline.Due(l.nextProbe, now) {
			m.probe(now, l)
		}
		if deadline.Due(l.forgetAt(), now) {
			forgotten = append(forgotten, l)
		}
	}
	for _, l := range forgotten {
		m.forget(l)
	}
	m.runWatches(now)
	for _, p := range m.work.Probes {
		if l := m.byLink[p.Link]; l != nil && !p.Echo && l.radio.polling() {
			l.echo.awaited.add(now)
		}
	}
	work := m.work
	m.work = Work{}
	return work
}

// Deadline returns when Step is next due, or zero.
func (m *Monitor) Deadline() (at time.Time) {
	for _, l := range m.links {
		at = deadline.Earliest(at, l.deadline())
	}
	for _, w := range m.watches {
		at = deadline.Earliest(at, w.next)
	}
	return at
}

func (m *Monitor) alive(now time.Time, l *link) {
	l.prove(now)
	m.endOverdue(l)
	m.decide(now, l, l.timer.Acked())
	if l.interval > 0 {
		l.expect(now)
	}
}

// failed takes the time from which packets may be lost, or zero if the failed frame is in hand.
func (m *Monitor) failed(now time.Time, l *link, unproven time.Time) {
	waiting := !l.timer.Deadline().IsZero()
	if l.State == veto.Down && !waiting && (now.Sub(l.lastProbe) < probeEcho || now.Sub(l.Since) < probeEcho) {
		return
	}
	if l.State == veto.Up {
		if l.excuses(now) {
			return
		}
		if l.echo.doubted.Before(now) {
			unproven = deadline.Earliest(unproven, l.echo.doubted.Add(-failLead))
		}
		l.failedAt = now
		if !unproven.IsZero() {
			m.work.Doubts = append(m.work.Doubts, Doubt{l.Link, unproven})
		}
	}
	if !waiting {
		m.decide(now, l, l.timer.Failed(now, m.timeout(l)))
	}
	if !waiting && !l.timer.Deadline().IsZero() {
		l.nextProbe = now.Add(min(m.headStart, l.timer.Deadline().Sub(now)/8))
		if l.Poor && l.State == veto.Suspect && unproven.IsZero() {
			l.nextProbe = now.Add(min(poorWait, l.timer.Deadline().Sub(now)/3))
		}
		l.beginHearing(now)
	}
}

func (m *Monitor) recheck(now time.Time, l *link) {
	if l.State == veto.Down && l.timer.Deadline().IsZero() {
		l.timer.Recheck(now, m.timeout(l))
		l.nextProbe, l.touched = now, now
		l.beginHearing(now)
	}
}

func (m *Monitor) decide(now time.Time, l *link, v veto.Verdict) {
	if v == veto.Unchanged {
		return
	}
	was, lasted := l.State, now.Sub(l.Since)
	if state := l.timer.State(); state != l.State {
		l.State, l.Since = state, now
	}
	l.nextProbe = time.Time{}
	l.turn = time.Time{}
	l.lastHeard = time.Time{}
	l.touched = now
	l.Overdue, l.overdue.due, l.overdue.until = false, time.Time{}, time.Time{}
	l.echo.restart(now, l.State, l.radio)
	l.learn(now, v)
	l.add(v)
	m.counts.add(v)
	m.work.Events = append(m.work.Events, Event{Row: l.row(), Verdict: v, Was: was, Lasted: lasted})
}

// find returns the link, adding it if it is new and there is room.
func (m *Monitor) find(now time.Time, key mesh.Link) *link {
	l := m.byLink[key]
	if l == nil {
		if !key.MAC.IsUnicast() {
			return nil
		}
		if len(m.links) >= MaxLinks && !m.evict() {
			m.refused++
			return nil
		}
		l = &link{Row: Row{Link: key, Since: now}, radio: m.radio(key.Interface)}
		if l.radio.method == feedback.ByHellos {
			l.interval = l.radio.hello
		}
		m.links, m.byLink[key] = append(m.links, l), l
		m.work.Events = append(m.work.Events, Event{Row: l.row()})
	}
	l.touched = now
	return l
}

// evict forgets the stalest link that no route needs.
func (m *Monitor) evict() bool {
	var stalest *link
	for _, l := range m.links {
		if (stalest == nil || l.touched.Before(stalest.touched)) && !m.carriesRoutes(l) {
			stalest = l
		}
	}
	if stalest != nil {
		m.forget(stalest)
	}
	return stalest != nil
}

func (m *Monitor) forget(l *link) {
	for _, addr := range l.Addresses {
		delete(m.byHop, mesh.Hop{Interface: l.Interface, Address: addr})
	}
	delete(m.byLink, l.Link)
	m.links = slices.DeleteFunc(m.links, func(other *link) bool { return other == l })
	m.work.Events = append(m.work.Events, Event{Row: l.row(), Forgotten: true})
}
