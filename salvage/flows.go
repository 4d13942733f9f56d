package salvage

import (
	"math"
	"net/netip"
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/core/fib"
	"github.com/ulfra/ulfra/internal/proto/ippacket"
)

// inFlight is how long before a packet was taken its route may have been chosen.
const inFlight = 20 * time.Millisecond

// flow is what a queue is for.
type flow struct {
	fib.Question
	// A packet that has left once has lost its mark, its incoming interface and, under NAT, its
	// source. If no flow in use fits it, its selector is guessed: that of a packet of this node's own.
	guessed   bool
	failedOn  mesh.Hop
	explained bool // the guess has been seen to lead into the mesh
}

// flowOf finds the flow that a packet belongs to.
func (m *Manager) flowOf(h ippacket.Header, p Packet) flow {
	o := p.Original
	f := flow{Question: fib.Question{
		Selector: fib.Selector{Destination: h.Destination, Source: h.Source, Ports: m.table.PortsOf(h, p.Data)}, Packet: p.Data, User: o.User,
	}}
	if p.Origin == Failed {
		return m.explain(f, p)
	}
	f.In, f.Mark = o.In, o.Mark
	f.Selector = m.table.Unmarked(f.Selector)
	// A guess gives way to the truth, so that the flow's failed frames stay ahead of this packet.
	own := m.cache.find(f.Selector)
	for _, q := range m.cache.byDestination[h.Destination] {
		if q.guessed && q.Ports == f.Ports && (q == own || (own == nil && m.couldBe(f.Selector, q.Source))) {
			q.flow, m.flowHolds.stale = f, true
			break
		}
	}
	return f
}

// couldBe reports whether a flow's packets may leave with a source.
func (m *Manager) couldBe(s fib.Selector, source netip.Addr) bool {
	return s.Source == source || (s.In != 0 && m.isOwn(source))
}

// explain prefers a flow with the frame's own source, and then one that NAT could have given that source.
func (m *Manager) explain(f flow, p Packet) flow {
	crosses := func(hop mesh.Hop) bool {
		return len(p.Neighbour) == 0 || (hop.Interface == p.Interface && slices.Contains(p.Neighbour, hop.Address))
	}
	queues, inUse := m.cache.byDestination[f.Destination], m.table.TrafficTo(f.Destination)
	if f.Ports != (fib.Ports{}) {
		// The flows in use do not say whose ports these are.
		queues, inUse = slices.DeleteFunc(slices.Clone(queues), func(q *queue) bool { return q.Ports != f.Ports }), nil
	}
	for _, q := range queues {
		if q.Source == f.Source && (!q.guessed || len(inUse) == 0) {
			return q.flow
		}
	}
	var translated []fib.Selector
	for _, q := range queues {
		if _, r := m.pathOf(q); m.couldBe(q.Selector, f.Source) && (!r.Found() || r.Kind == fib.Mesh) {
			translated = append(translated, q.Selector)
		}
	}
	for _, t := range inUse {
		switch {
		case p.For.IsValid() || len(translated) > 0 && translated[0].Source == f.Source:
		case t.Source == f.Source:
			f.Selector = t.Selector
			return f
		case m.couldBe(t.Selector, f.Source) && crosses(t.Via):
			translated = append(translated, t.Selector)
		}
	}
	if len(translated) > 0 {
		f.Selector = translated[0]
		return f
	}
	f.guessed = true
	if i := slices.IndexFunc(p.Neighbour, func(a netip.Addr) bool { return a.Is4() == f.Destination.Is4() }); len(p.Neighbour) > 0 {
		f.failedOn = mesh.Hop{Interface: p.Interface, Address: p.Neighbour[max(i, 0)]}
	}
	return f
}

// ask keeps the answer for a queue fresh.
func (m *Manager) ask(now time.Time, q *queue) {
	if m.flushing {
		return
	}
	m.table.Ask(now, q.Question, fib.AnswerLife)
	q.askAgain = now.Add(fib.AnswerLife)
	if d := m.table.Decide(q.Selector); d.Found() && d.Kind == fib.Mesh {
		q.explained = true
		if !q.guessed {
			m.table.AddTraffic(fib.Traffic{Selector: q.Selector, Via: fib.HopOf(d.Route, q.Destination)})
		}
	}
}

func (m *Manager) wayOf(q *queue, p held, route fib.Decision) fib.Way {
	out := p.Original.Out
	if p.Origin == Failed {
		out = p.Interface
	}
	hop := fib.HopOf(route.Route, q.Destination)
	return fib.Way{
		Via:    hop,
		MAC:    m.table.Link(hop).MAC,
		Moved:  route.Bypassed || p.onLink || p.Original.hasBypassRoute() || m.table.ReroutedSince(q.Destination, p.Taken.Add(-inFlight)),
		OnLink: p.onLink && out == route.Interface,
		Vetted: out == route.Interface || !route.Firewalled || (q.In == 0 && !q.guessed),
	}
}

// sendToFirewall lets one packet go first, where a flow has moved to another interface. It has yet to meet
// the firewall, and shows whether that lets the flow go this way. The packets that are past the firewall can then follow.
func (m *Manager) sendToFirewall(q *queue, route fib.Decision, send func(held)) {
	isPast := func(p held) bool { return p.Origin == Failed || p.Original.Routed }
	if !route.Firewalled || q.shownToFirewall == route.Interface ||
		!q.Has(func(p held) bool { return isPast(p) && !m.wayOf(q, p, route).Vetted }) {
		return
	}
	q.RemoveIf(func(p held) bool { return q.shownToFirewall != route.Interface && !isPast(p) }, func(p held) {
		q.shownToFirewall = route.Interface
		send(p)
	})
}

// flowHolds are the last that were worked out.
type flowHolds struct {
	fib.Holds
	version uint64
	queues  []*queue
	stale   bool
}

// holdFlows names the flows that have a backlog, and those in use that are about to get one. The
// cost follows the flows in use, and nothing is worked out while no link, route or queue has changed.
func (m *Manager) holdFlows(now time.Time) fib.Holds {
	last := &m.flowHolds
	if !last.stale && last.version == m.table.Version() && slices.Equal(last.queues, m.cache.queues) {
		return last.Holds
	}
	h := fib.Holds{Destinations: m.table.HeldHosts()}
	for _, q := range m.cache.queues {
		if q.guessed {
			h.Destinations = append(h.Destinations, q.Destination)
		} else {
			s := q.Selector
			s.Ports = fib.Ports{}
			h.Selectors = append(h.Selectors, s)
		}
	}
	if !m.disabled && !m.table.IsCalm() {
		h.Hops = m.table.Troubled()
		h.Selectors = append(h.Selectors, m.affected(now)...)
	}
	h.Selectors = m.table.WithBypassMarks(h.Selectors)
	slices.SortFunc(h.Selectors, fib.Selector.Compare)
	slices.SortFunc(h.Destinations, netip.Addr.Compare)
	h.Selectors, h.Destinations = slices.Compact(h.Selectors), slices.Compact(h.Destinations)
	*last = flowHolds{h, m.table.Version(), slices.Clone(m.cache.queues), false}
	return h
}

func (m *Manager) affected(now time.Time) (held []fib.Selector) {
	asked := 0
	for _, f := range m.table.Traffic() {
		if asked >= MaxDestinations || !holdable(f.Destination) || !m.table.IsAffected(f) {
			continue
		}
		asked++
		m.table.Ask(now, fib.Question{Selector: f.Selector}, math.MaxInt64)
		if way, _ := m.judge(f.Destination, m.table.Decide(f.Selector)); way != open && way != nowhere {
			held = append(held, f.Selector)
		}
	}
	return held
}

func (m *Manager) isOwn(address netip.Addr) bool { return m.table.RouteFor(address).Kind == fib.Own }
