package balance

import (
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/base/deadline"
	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/base/rate"
)

// This file is the paper's §5.2.2: what neighbours tell each other.

const (
	askInterval = 100 * time.Millisecond
	// askLifetime is how long a flow is kept for a neighbour that has stopped asking.
	askLifetime = time.Second
	// A report is due after reportEvery packets, or reportAfter the first of them,
	// or when the price has fallen by a window. None follows another within reportGap.
	reportEvery = 8
	reportAfter = 15 * time.Millisecond
	reportGap   = time.Millisecond
)

// prevHop is a neighbour that sends a flow through this node.
type prevHop struct {
	link       mesh.Link
	flags      Flags
	stamp      uint32
	until      time.Time
	marks      []uint32
	unreported int
	first      time.Time // when the first of those came
	last       time.Time // and the last of all
	told       Price
	packets    int // in this span of the flow
	toldAt     time.Time
}

func (u *prevHop) due() time.Time {
	switch {
	case u.unreported >= reportEvery:
		return u.toldAt.Add(reportGap)
	case u.unreported > 0:
		return u.first.Add(reportAfter)
	}
	return time.Time{}
}

// Receive takes a neighbour's message.
func (b *Balancer) Receive(now time.Time, from mesh.Link, frame []byte) {
	switch m, err := Parse(frame); {
	case err != nil:
		b.counts.Malformed++
	case m.Kind == Ask:
		b.asked(now, from, m)
	default:
		b.reported(now, from, m)
	}
}

func (b *Balancer) asked(now time.Time, from mesh.Link, m Message) {
	f := b.flow(m.Flow)
	u, answer := f.prevHop(from), Message{Flags: Answer, Stamp: m.Stamp}
	if m.Flags&Urgent != 0 {
		m.Flags, answer = m.Flags&^Urgent, Message{}
	}
	if u != nil && after(u.stamp, m.Stamp) && u.stamp-m.Stamp < uint32(askPatience.Microseconds()) {
		m.Flags, m.Stamp = u.flags, u.stamp // an urgent one has overtaken it
	}
	switch {
	case u == nil && m.Flags&Ending != 0:
		return
	case u != nil && u.flags == m.Flags:
	case !b.changes.Allow(now, rate.PerSecond(MaxChanges)) || (u == nil && f != nil && len(f.prevHops) >= MaxPrevHops):
		b.counts.Refused++
		return
	case u == nil:
		if f == nil {
			f = b.add(now, m.Flow)
			if f == nil {
				return
			}
		}
		u = &prevHop{link: from, last: now}
		f.prevHops = append(f.prevHops, u)
	}
	u.flags = m.Flags
	u.stamp = m.Stamp
	u.until = now.Add(askLifetime)
	f.trial = nil
	if m.Flags&Ending != 0 {
		u.until = now
		return
	}
	f.rate = float64(m.Rate)
	b.route(f)
	f.setCarrying(now, f.prevHopSays(Carrying))
	b.report(now, f, u, answer)
}

func (b *Balancer) reported(now time.Time, from mesh.Link, m Message) {
	f := b.flow(m.Flow)
	if f == nil || f.path(from) == nil {
		return
	}
	p := f.path(from)
	if m.Flags&Answer != 0 {
		rtt := time.Duration(b.stamp(now)-m.Stamp) * time.Microsecond
		if rtt > askPatience {
			return // too old to say anything of the path, or not of our asking
		}
		p.measure(rtt)
	}
	p.heard = now
	p.price = m.Price
	p.onward = m.Delay
	p.yields = m.Flags&Yields != 0
	p.end = m.End
	p.ready = m.Flags&Carrying != 0
	p.relieve(now, m)
	if m.Price != Infinite && ((m.End == f.tally.End && after(m.Clock, f.tally.Clock)) || (m.End != f.tally.End && p == f.paths[0])) {
		f.tally = m.Tally
	}
}

func (b *Balancer) stamp(now time.Time) uint32 { return uint32(now.Sub(b.epoch).Microseconds()) }

// arrived notes a packet for its sender's next report, and returns that sender. The
// kernel forgets who sent packets that it has merged: such a one is noted for all who may have.
func (f *flow) arrived(now time.Time, from mesh.Link, mark uint32) (sender *prevHop) {
	may := func(u *prevHop) bool {
		return u.link == from || (u.link.Interface == from.Interface && !from.MAC.IsUnicast())
	}
	senders := 0
	for _, u := range f.prevHops {
		if may(u) {
			sender, senders = u, senders+1
		}
	}
	for _, u := range f.prevHops {
		if !may(u) {
			continue
		}
		u.last = now
		if u.flags&Carrying == 0 {
			continue
		}
		u.unreported++
		if u.unreported == 1 {
			u.first = now
		}
		if senders == 1 {
			u.marks = u.marks[:0]
		}
		u.marks = append(slices.Delete(u.marks, 0, max(len(u.marks)+1-maxMarks, 0)), mark)
	}
	if senders != 1 {
		return nil
	}
	sender.packets++
	return sender
}

// quote fills in a report.
func (b *Balancer) quote(now time.Time, f *flow, m Message) Message {
	m.Kind, m.Flow, m.Tally = Report, f.Flow, f.tally
	if f.carrying {
		m.Flags |= Carrying
	}
	switch {
	case now.Before(f.overflowed):
		m.Price = Infinite
	case f.sorter != nil:
		m.Tally = Tally{b.name, f.sorter.arrived, uint32(now.Sub(b.epoch).Milliseconds())}
	default:
		o := f.offer(now)
		m.Price = o.priceAt(b.load())
		if m.Price == Infinite {
			break
		}
		m.Delay = f.wait(now) + o.delay
		if o.yields {
			m.Flags |= Yields
		}
	}
	return m
}

func (b *Balancer) report(now time.Time, f *flow, u *prevHop, m Message) {
	m = b.quote(now, f, m)
	m.Marks, m.Held = slices.Clone(u.marks), now.Sub(u.last)
	u.unreported, u.told, u.toldAt = 0, m.Price, now
	b.work.Messages = append(b.work.Messages, Outgoing{u.link, m})
}

func (b *Balancer) reportChanges(now time.Time, f *flow) {
	if len(f.prevHops) == 0 {
		return
	}
	price := b.quote(now, f, Message{}).Price
	for _, u := range f.prevHops {
		if deadline.Due(u.due(), now) || (price == Infinite && u.told != Infinite) || int(u.told)-int(price) >= baseWindow {
			b.report(now, f, u, Message{})
		}
	}
}

func (b *Balancer) ask(now time.Time, f *flow, flags Flags) {
	if f.carrying {
		flags |= Carrying
	}
	if len(f.prevHops) > 1 || f.prevHopSays(Mixed) {
		flags |= Mixed
	}
	for _, p := range f.paths {
		switch {
		case !p.Link.MAC.IsUnicast():
			b.work.Unknown = append(b.work.Unknown, p.Hop.Hop)
		case p.Up:
			m := Message{Kind: Ask, Flags: flags, Flow: f.Flow, Stamp: b.stamp(now), Rate: uint32(f.rate)}
			b.work.Messages = append(b.work.Messages, Outgoing{p.Link, m})
			// A full queue drops asks, or keeps them long.
			if flags&Ending == 0 && (now.Sub(p.heard) > 2*askInterval || p.ready != f.carrying) {
				m.Flags |= Urgent
				b.work.Messages = append(b.work.Messages, Outgoing{p.Link, m})
			}
		}
	}
	f.nextAsk = now.Add(askInterval)
}

// upstream returns nil if there is none, or no flow.
func (f *flow) prevHop(link mesh.Link) *prevHop {
	if f != nil {
		if i := slices.IndexFunc(f.prevHops, func(u *prevHop) bool { return u.link == link }); i >= 0 {
			return f.prevHops[i]
		}
	}
	return nil
}

func (f *flow) prevHopSays(flag Flags) bool {
	return slices.ContainsFunc(f.prevHops, func(u *prevHop) bool { return u.flags&flag != 0 })
}
