// Package salvage is the recovery manager and its cache. It holds the packets
// that a link failure catches, follows the routing table, and releases them in
// order once they have a working route. It reads no clock and opens no socket:
// feed it, call Step, and carry out the Work.
package salvage

import (
	"net/netip"
	"time"

	"github.com/ulfra/ulfra/internal/base/deadline"
	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/core/fib"
	"github.com/ulfra/ulfra/internal/proto/ippacket"
	"github.com/ulfra/ulfra/salvage/backlog"
)

// Work is what the manager wants done. Carry out Releases before Holds, or live
// packets overtake them.
type Work struct {
	Releases []Release
	Drops    []Drop
	// Unrouted replaces the claimed destinations that have no route, if
	// UnroutedChanged. It is the manager's own, and stands until the next change.
	Unrouted        []fib.Range
	UnroutedChanged bool
	Needs           []Need
	// Wanted are hops that are down, and yet the route of held packets.
	Wanted []mesh.Hop
	// Missed are the links that held packets took while they had a route.
	Missed   []mesh.Link
	Drained  []Drained
	Loans    []Loan
	Aged     []Aged
	Stranded []Stranded
	// Holds name the other packets that are to be taken.
	Holds fib.Holds
}

// Release sends a packet on. Interface is where its route now leads.
type Release struct {
	Packet
	Destination netip.Addr
	Interface   int
	Bypassed    bool // by a bypass, and not the main routing table
	Way         fib.Way
}

// Drop ends a packet.
type Drop struct {
	Packet
	Reason backlog.Reason
}

// Need says that packets wait for a route, or with Ended that they no longer do.
// It is repeated each second until then.
type Need struct {
	Destination netip.Addr
	Transit     bool // a neighbour believes that this node has a route
	Ended       bool
}

// Drained sums up a backlog that has been released.
type Drained struct {
	Destination netip.Addr
	Packets     int
	Lasted      time.Duration
}

// Judge says whether an Unsure packet, which could now go by a hop, has arrived already.
type Judge func(now time.Time, via mesh.Hop, packet []byte) backlog.Fate

// Manager is the recovery manager. One goroutine must own it.
type Manager struct {
	disabled  bool
	aside     bool
	flushing  bool // there is no time to ask the kernel again
	table     *fib.Table
	claims    []netip.Prefix
	lending   lending
	lifetimes map[netip.Prefix]time.Duration
	cache     cache

	hold    []fib.Range
	stale   bool         // hold may be out of date anywhere
	touched []netip.Addr // or only here
	// established has when each destination last had a route and packets, or packets that waited for its route to come back.
	established     map[netip.Addr]time.Time
	defaultLifetime time.Duration
	work            Work
	flowHolds       flowHolds
	judgeOf         Judge
	resends         func(mesh.Link) bool
}

// New returns a manager that follows a table, which detours and bypasses share. One that is
// not enabled holds only what RFC 3561 §6.3 has a source hold: packets that await their first hop.
func New(enabled bool, table *fib.Table, judge Judge) *Manager {
	m := &Manager{
		disabled: !enabled, table: table, judgeOf: judge, defaultLifetime: backlog.DefaultLifetime,
		lifetimes: map[netip.Prefix]time.Duration{}, established: map[netip.Addr]time.Time{},
	}
	m.cache = cache{byDestination: map[netip.Addr][]*queue{}, drop: m.drop}
	m.resends = func(mesh.Link) bool { return true }
	table.OnChange(m.touch)
	return m
}

// StandAside disables an enabled manager for a while, or ends that. What it holds leaves at once if it has a way, less what is in doubt.
func (m *Manager) StandAside(aside bool) { m.disabled, m.aside, m.flowHolds.stale = aside, aside, true }

// Take gives the manager a packet. Every packet from the kernel's queue comes
// back in a Release or a Drop. A failed frame that no route could help is ignored.
func (m *Manager) Take(now time.Time, packet Packet) {
	h, err := ippacket.Parse(packet.Data)
	if packet.Origin == Failed && err == nil && (m.disabled || !holdable(h.Destination)) {
		return
	}
	p := held{Packet: packet, Ticket: m.cache.Take(now, packet.Data)}
	p.Ticket.HeldBefore, p.Relayed = packet.HeldBefore, packet.Origin == Transit
	if err != nil {
		m.drop(p, backlog.Malformed)
		return
	}
	if p.Origin == Failed {
		// A frame may be padded, and have a checksum that the kernel had left to the device.
		p.Data = p.Data[:h.Length]
		ippacket.FinishChecksum(h, p.Data)
		var exhausted bool
		p.Ticket, exhausted = m.cache.TakeBack(now, p.Ticket, p.Data, p.Sent)
		p.Relayed = !m.isOwn(h.Source)
		// A routing message for a neighbour must not start a search for it.
		p.oneHop = h.TTL <= 1 || (h.Class == ippacket.NetworkControl && h.Protocol == ippacket.UDP && !p.Relayed)
		if p.For.IsValid() {
			h.Destination, p.oneHop = p.For, true
		}
		if exhausted {
			m.drop(p, backlog.Exhausted)
			return
		}
	}
	way, route := m.pathTo(h.Destination)
	_, hasHop := route.NextHop()
	p.onLink = way == unrouted && route.Found() && route.Kind == fib.Mesh && !hasHop && !p.Original.hasBypassRoute()
	_, wasUsed := m.established[h.Destination]
	q := m.cache.add(now, m.flowOf(h, p.Packet), p, way != unrouted || p.Origin == Failed || wasUsed)
	if q == nil {
		return
	}
	q.established = q.established || p.Origin == Failed
	if len(p.Neighbour) > 0 {
		m.noteFormer(q, mesh.Hop{Interface: p.Interface, Address: p.Neighbour[0]})
	}
	for _, f := range m.table.TrafficTo(h.Destination) {
		if f.Selector == q.Selector && !f.Unsent {
			m.noteFormer(q, f.Via)
		}
	}
}

// Step releases and expires what is due, and returns all work since the last Step.
func (m *Manager) Step(now time.Time) Work {
	m.expireLoans(now)
	for _, q := range m.inTurn() {
		m.serve(now, q)
	}
	m.cache.sweep(now, func(q *queue) { m.closed(now, q) })
	for _, q := range m.cache.queues {
		q.waited = true
	}
	if m.updateHold() {
		m.work.Unrouted, m.work.UnroutedChanged = m.hold, true
	}
	m.work.Holds = m.holdFlows(now)
	work := m.work
	m.work = Work{}
	return work
}

// Flush empties the cache at once, for a daemon that is stopping: what has a
// route is released, and the rest is purged.
func (m *Manager) Flush(now time.Time) Work {
	m.table.SetTroubled(nil)
	for _, prefix := range m.table.Overridden(fib.Detour) {
		m.table.EndOverride(fib.Detour, prefix)
	}
	m.expireLoans(now.Add(LoanTime))
	for _, q := range m.cache.queues {
		q.arrivals = q.Len()
	}
	m.flushing = true
	defer func() { m.flushing = false }()
	m.Purge(fib.DefaultIPv4)
	m.Purge(fib.DefaultIPv6)
	return m.Step(now)
}

// Deadline returns when Step is next due, or zero.
func (m *Manager) Deadline() (at time.Time) {
	for _, q := range m.cache.queues {
		at = deadline.Earliest(at, q.Deadline(m.lifetime(q.Destination)), q.need.repeat, q.askAgain)
		if q.Len() == 0 {
			at = deadline.Earliest(at, q.lingers)
		}
	}
	if len(m.lending.loans) > 0 {
		at = deadline.Earliest(at, m.lending.loans[0].due)
	}
	return at
}

// Held counts the packets that wait for destinations in the prefix.
func (m *Manager) Held(prefix netip.Prefix) (packets int) {
	for _, q := range m.cache.queues {
		if prefix.Contains(q.Destination) {
			packets += q.Len()
		}
	}
	return packets
}

// HasBacklog reports whether any wait for just that destination.
func (m *Manager) HasBacklog(destination netip.Addr) bool {
	return m.cache.byDestination[destination] != nil
}

// Wait is a flow whose packets have no way.
type Wait struct {
	fib.Selector
	// Hop is the one whose link they wait for. It is zero if they have no route.
	Hop mesh.Hop
	// Suspect is set while that link awaits its verdict.
	Suspect bool
	// Futile is set if no way round could help: the packets are for that neighbour alone, their detour is
	// about to end, or the link is merely poor.
	Futile bool
	HasTCP bool
	Newest []byte // the last of the packets
}

// Waits returns them all, oldest first.
func (m *Manager) Waits() (waits []Wait) {
	for _, q := range m.cache.queues {
		way, r := m.pathOf(q)
		if q.Len() == 0 || (way != suspect && way != broken && way != unrouted) {
			continue
		}
		w := Wait{Selector: q.Selector, Suspect: way == suspect, Futile: q.Len() == q.oneHops, HasTCP: q.segments > 0, Newest: q.Last().Data}
		if way != unrouted {
			w.Hop = fib.HopOf(r.Route, q.Destination)
		}
		w.Futile = w.Futile || (w.Suspect && (r.Paused || m.table.Window(w.Hop).IsPoor()))
		waits = append(waits, w)
	}
	return waits
}

// Accounts returns the counters.
func (m *Manager) Accounts() backlog.Accounts {
	a := m.cache.Accounts()
	for _, l := range m.lending.loans {
		a.Held, a.HeldBytes = a.Held+1, a.HeldBytes+len(l.Data)
	}
	return a
}

func (m *Manager) serve(now time.Time, q *queue) {
	q.Expire(now, m.lifetime(q.Destination), m.cache.dropper(q, backlog.Expired))
	m.dropLate(now, q)
	m.ask(now, q)
	way, route := m.pathOf(q)
	if route.Stale && !m.flushing {
		return
	}
	hop := fib.HopOf(route.Route, q.Destination)
	if q.guessed && !route.Found() && way == nowhere && !q.explained {
		m.cache.dropIf(q, backlog.Refused, func(held) bool { return true })
	}
	if direct := hop.Address == q.Destination; q.oneHops > 0 && (!direct || (way != open && way != suspect)) {
		m.cache.dropIf(q, backlog.OneHop, func(p held) bool { return p.oneHop })
	}
	if m.aside {
		m.cache.dropIf(q, backlog.Disabled, func(p held) bool { return p.Resent })
		q.arrivals = q.Len()
	}
	arrivals := q.arrivals
	q.arrivals = 0
	if way != open {
		m.noteFormer(q, hop)
	}
	if q.Len() == 0 {
		return
	}
	m.announce(now, q, way == unrouted || way == nowhere)
	if way == open && m.strand(q, hop) {
		return
	}
	if way == open || way == suspect {
		window := m.table.Window(hop)
		if m.flushing || m.aside {
			window = nil
		}
		if (way == open || (window.IsPoor() && !route.Paused)) && m.settle(now, q, hop) {
			m.turnBack(now, q, hop)
			q.Shorten(now, m.cache.dropper(q, backlog.Late))
			m.announceAges(now, q, hop)
			m.release(now, q, route, arrivals, window)
			return
		}
	}
	q.Pause()
	if (way == broken || way == unrouted) && !m.aside {
		q.Strand(q.opened)
	}
	if way == broken {
		m.work.Wanted = append(m.work.Wanted, hop)
		m.lend(now, q, hop)
	}
	if way == unrouted && q.former != (mesh.Link{}) && !m.disabled {
		m.work.Missed = append(m.work.Missed, q.former)
	}
	if m.disabled {
		m.cache.dropIf(q, backlog.Disabled, func(p held) bool { return p.Relayed })
	}
}

// settle reports false while the fate of any packet in doubt is pending.
func (m *Manager) settle(now time.Time, q *queue, via mesh.Hop) bool {
	judge := func(p held) backlog.Fate { return m.judgeOf(now, via, p.Data) }
	return m.flushing || q.Settle(now, judge, m.cache.dropper(q, backlog.Vetoed))
}

func (m *Manager) closed(now time.Time, q *queue) {
	m.announce(now, q, false)
	if q.waited && q.released > 0 {
		m.work.Drained = append(m.work.Drained, Drained{q.Destination, q.released, now.Sub(q.opened)})
	}
}

func (m *Manager) drop(p held, why backlog.Reason) {
	m.cache.Drop(why)
	m.work.Drops = append(m.work.Drops, Drop{p.Packet, why})
}
