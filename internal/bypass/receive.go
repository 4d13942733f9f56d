package bypass

import (
	"net/netip"
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/fib"
	"github.com/ulfra/ulfra/internal/mesh"
	"github.com/ulfra/ulfra/internal/rate"
	"github.com/ulfra/ulfra/monitor"
	"github.com/ulfra/ulfra/veto"
)

// seenFor is how long a Seek awaits its answer. With the budgets, it bounds the sightings.
const seenFor = time.Second

type sighting struct {
	id          uint32
	destination netip.Addr
	depth       uint8
	at          time.Time
	answered    bool
}

func (b *Finder) note(now time.Time, m Message) {
	b.seen = slices.DeleteFunc(b.seen, func(s sighting) bool { return now.Sub(s.at) > seenFor })
	b.seen = append(b.seen, sighting{id: m.ID, destination: m.Destination, depth: m.Depth, at: now})
}

func (b *Finder) sighting(m Message) *sighting {
	if i := slices.IndexFunc(b.seen, func(s sighting) bool { return s.id == m.ID && s.destination == m.Destination }); i >= 0 {
		return &b.seen[i]
	}
	return nil
}

// Receive takes a neighbour's message. forwards says whether the kernel would forward packets from it.
func (b *Finder) Receive(now time.Time, from monitor.Key, m Message, forwards bool) {
	switch {
	case !b.enabled:
	case m.Kind == Seek:
		b.sought(now, m, forwards)
	case m.Kind == Found:
		b.answered(now, from, m)
	case m.Kind == Lost:
		for _, e := range b.entries {
			if e.stands() && e.neighbour == from && (e.Destination == m.Destination || !m.Destination.IsValid()) {
				b.end(e, true)
			}
		}
	}
}

func (b *Finder) sought(now time.Time, m Message, forwards bool) {
	r := b.routes.RouteFor(m.Destination)
	exact := r.Prefix.IsValid() && m.Bits > 0 && r.Prefix.Bits() >= int(m.Bits)
	forbidden := exact && r.Kind == fib.Reject && !isRetraction(r)
	if b.sighting(m) != nil || m.Depth >= MaxDepth || forbidden || (!forwards && r.Kind != fib.Own) || !b.relayed.Allow(now, rate.PerSecond(RelayedSeeks)) {
		return
	}
	m.Depth++
	if onLAN := exact && r.Kind == fib.Elsewhere && !r.Gateway.IsValid() && r.Prefix.Bits() == int(m.Bits); r.Kind != fib.Own && !onLAN {
		b.seek(now, m)
		return
	}
	b.note(now, m)
	if e := b.ensure(m.Destination); e != nil {
		b.end(e, false)
		e.sequence, e.promised, e.nextLost = max(e.sequence, m.Sequence)+1, now.Add(Lifetime), time.Time{}
		b.sighting(m).answered = true
		b.send(Message{Kind: Found, Destination: m.Destination, ID: m.ID, Depth: m.Depth, Sequence: e.sequence, Lifetime: Lifetime})
	}
}

// answered takes the first Found from further out, which has come the quickest way.
func (b *Finder) answered(now time.Time, from monitor.Key, m Message) {
	s := b.sighting(m)
	if s == nil || s.answered || m.Depth <= s.depth || now.Sub(s.at) > seenFor {
		return
	}
	// This has a link that is down checked again, in time for the next Seek.
	via := mesh.Hop{Interface: from.Interface, Address: m.Via}
	b.links.Resolved(now, via, from.MAC, true)
	until := s.at.Add(min(m.Lifetime, Lifetime) - margin)
	if b.links.State(from) == veto.Down || !until.After(now) {
		return
	}
	e := b.ensure(m.Destination)
	if e != nil && m.Sequence > e.sequence {
		e.sequence, e.neighbour = m.Sequence, from
		b.begin(now, e, Span{m.Destination, via, until})
		if s.depth == 0 {
			b.countFound(m.Destination)
		}
	}
	if e == nil || !e.stands() {
		return
	}
	s.answered = true
	if s.depth > 0 {
		b.send(Message{Kind: Found, Destination: m.Destination, ID: m.ID, Depth: s.depth, Sequence: e.sequence, Lifetime: e.Until.Sub(now)})
	}
}
