package salvage

import (
	"math"
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/core/fib"
	"github.com/ulfra/ulfra/salvage/backlog"
)

// poorBacklog is how many of a flow's packets wait for a poor link: about what a radio's own queue would have kept.
const poorBacklog = 128

// inTurn returns the queues. Where a window has had no room for all, the oldest packet goes first, whichever flow it is of.
func (m *Manager) inTurn() []*queue {
	if !slices.ContainsFunc(m.cache.queues, func(q *queue) bool { return q.throttled }) {
		return m.cache.queues
	}
	return slices.SortedStableFunc(slices.Values(m.cache.queues), func(a, b *queue) int { return a.First().Taken.Compare(b.First().Taken) })
}

// release sends what the pace allows and extra more, as far as the link's window has room.
func (m *Manager) release(now time.Time, q *queue, route fib.Decision, extra int, window *backlog.Window) {
	room := window.Room(now, q.Len())
	q.IsFirst = !q.established
	send := func(p held) {
		q.count(p, -1)
		if p.Resent && !window.MayResend(now) {
			m.drop(p, backlog.Exhausted)
			room++
			return
		}
		m.cache.Release(now, p.Ticket, p.Data)
		window.Sent(now, p.Data)
		q.released++
		m.work.Releases = append(m.work.Releases, Release{p.Packet, q.Destination, route.Interface, route.Bypassed, m.wayOf(q, p, route)})
	}
	m.sendToFirewall(q, route, send)
	q.throttled = room != math.MaxInt && (window.IsPoor() || extra >= room)
	if !q.throttled {
		q.Release(now, extra, send)
		return
	}
	for ; room > 0 && q.Len() > 0; room, extra = room-1, extra-1 {
		send(q.RemoveFirst())
	}
	q.Wait() // the next status brings a step
	q.arrivals = min(max(extra, 0), q.Len())
	for window.IsPoor() && q.Len() > poorBacklog {
		m.cache.dropper(q, backlog.Overflowed)(q.RemoveFirst())
	}
}
