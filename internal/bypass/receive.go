package bypass

import (
	"net/netip"
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/deadline"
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
	early       bool
	lifetime    time.Duration // that an early Seek has asked for
	toGateway   bool
	from        monitor.Key
	answered    bool
}

func (b *Finder) note(now time.Time, m Message) {
	b.seen = slices.DeleteFunc(b.seen, func(s sighting) bool { return now.Sub(s.at) > seenFor })
	b.seen = append(b.seen, sighting{id: m.ID, destination: m.Destination, depth: m.Depth, at: now, early: m.Early, lifetime: m.Lifetime, toGateway: m.Bits == 0})
}

func (b *Finder) sighting(m Message) *sighting {
	if i := slices.IndexFunc(b.seen, func(s sighting) bool { return s.id == m.ID && s.destination == m.Destination }); i >= 0 {
		return &b.seen[i]
	}
	return nil
}

// IsNew reports whether the finder would act on a Seek.
func (b *Finder) IsNew(m Message) bool {
	return b.enabled && b.sighting(m) == nil && m.Depth < MaxDepth
}

// Transit is what the kernel would do with the packets of a neighbour that seeks.
type Transit struct {
	Forwards   bool
	Route      fib.Route // zero if it has none, or would not say
	HasWitness bool      // this node has heard that of an early Seek
}

// Receive takes a neighbour's message.
func (b *Finder) Receive(now time.Time, from monitor.Key, m Message, transit Transit) {
	switch {
	case !b.enabled:
	case m.Kind == Seek:
		isNew := b.IsNew(m)
		b.sought(now, m, transit)
		if s := b.sighting(m); s != nil && isNew {
			s.from = from
		}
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

// endsHere reports whether this node may answer a Seek. The destination is its own, or on its LAN, or else
// beyond an uplink that it shares: the seeking neighbour's own route names this node, so its daemon has announced that way.
func (b *Finder) endsHere(m Message, r fib.Route, transit Transit) bool {
	onLAN := r.Kind == fib.Elsewhere && !r.Gateway.IsValid() && m.Bits > 0 && r.Prefix.Bits() == int(m.Bits)
	announced := transit.Route.Kind == fib.Elsewhere && m.Via.IsValid() && b.routes.RouteFor(m.Via).Kind == fib.Own
	return r.Kind == fib.Own || onLAN || announced
}

func (b *Finder) sought(now time.Time, m Message, transit Transit) {
	r := transit.Route
	if !r.Prefix.IsValid() {
		r = b.routes.RouteFor(m.Destination)
	}
	forbidden := r.Prefix.Bits() >= int(m.Bits) && r.Kind == fib.Reject && !isRetraction(r)
	if !b.IsNew(m) || forbidden || (!transit.Forwards && r.Kind != fib.Own) || !b.mayRelay(now, m) {
		return
	}
	m.Depth++
	if !b.endsHere(m, r, transit) {
		m.Via = b.announcer(m.Destination, m.Bits, r)
		b.relay(now, m)
		return
	}
	b.note(now, m)
	if m.Early && r.Kind != fib.Own && !transit.HasWitness {
		return
	}
	if e := b.ensure(m.Destination); e != nil {
		b.end(e, false)
		e.sequence, e.promised, e.nextLost = max(e.sequence, m.Sequence)+1, now.Add(Lifetime), time.Time{}
		b.sighting(m).answered = true
		b.send(Message{Kind: Found, Destination: m.Destination, ID: m.ID, Depth: m.Depth, Sequence: e.sequence, Lifetime: Lifetime})
	}
}

// Two relays that cannot hear each other would pass a Seek on at the same moment, and the next node hear neither (RFC 5148). So each waits
// for a random number of slots, and for more where the last Seek had no answer. A slot is what a timer can tell apart.
const slot, firstSlots, laterSlots = time.Millisecond, 2, 6

type delayedSeek struct {
	Message
	due time.Time
}

func (b *Finder) relay(now time.Time, m Message) {
	slots := firstSlots
	if slices.ContainsFunc(b.seen, func(s sighting) bool {
		return s.destination == m.Destination && !s.answered && now.Sub(s.at) <= longPause
	}) {
		slots = laterSlots
	}
	b.delayed = append(b.delayed, delayedSeek{b.sight(now, m), now.Add(time.Duration(b.random.IntN(slots)) * slot)})
}

func (b *Finder) sendDelayed(now time.Time) {
	b.delayed = slices.DeleteFunc(b.delayed, func(d delayedSeek) bool {
		due := deadline.Due(d.due, now)
		if due {
			b.send(d.Message)
		}
		return due
	})
}

func (b *Finder) mayRelay(now time.Time, m Message) bool {
	if m.Early {
		return b.relayedEarly.Allow(now, relayedEarlySeeks)
	}
	return b.relayed.Allow(now, rate.PerSecond(RelayedSeeks))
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
	if s.early {
		if !b.takesEarly(s, from) {
			return
		}
		until = deadline.Earliest(until, s.at.Add(s.lifetime+time.Duration(s.depth)*margin))
	}
	if b.links.State(from) == veto.Down || !until.After(now) {
		return
	}
	e := b.ensure(m.Destination)
	if e != nil && m.Sequence > e.sequence {
		e.sequence, e.neighbour = m.Sequence, from
		// The answer to a repeated Seek would gain little, and each change costs the kernel. That neighbour's earlier promise stands.
		gain := until.Sub(e.Until)
		if e.Via != via || gain > until.Sub(now)/3 || (gain < 0 && !s.early) {
			b.begin(now, e, Span{m.Destination, via, until})
		}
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
