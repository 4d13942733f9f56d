package backlog

import (
	"cmp"
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/base/deadline"
)

// bulkArrivals in one step show that the steps are far apart. The backlog then shrinks by the arrivals, since by the pace it never would.
const bulkArrivals = 16

// A long backlog would fill the queues further along its path, and push out other flows' packets. So after its first packets it
// takes a twentieth of the airtime of a hop of 802.11g.
// It takes more if that is under a quarter of its flow's own rate, or of itself in a second.
const briskPackets = 64

// Ticket is a packet's place in line.
type Ticket struct {
	Taken      time.Time
	Left       time.Time // when a packet that is sent again first left this node
	Order      uint64
	Salvages   int           // how often it has been taken back after a failure
	Relayed    bool          // a neighbour has sent it here, and has a copy
	Resent     bool          // it has left once already
	MaxAge     time.Duration // zero for a packet that is never late
	HeldBefore time.Time     // by an earlier node, or an earlier hold of this one
}

// compare puts failed frames first: they reached the radio, and so were sent
// before any packet that was stopped on its way there.
func (t Ticket) compare(o Ticket) int {
	switch {
	case t.Resent == o.Resent:
		return cmp.Or(t.Left.Compare(o.Left), cmp.Compare(t.Order, o.Order))
	case t.Resent:
		return -1
	}
	return 1
}

// Packet is what a queue holds.
type Packet interface {
	Place() Ticket
	Size() int
}

// Place returns the ticket, so that a Packet need only embed one.
func (t Ticket) Place() Ticket { return t }

// Queue holds the packets of one flow or destination.
type Queue[P Packet] struct {
	// IsFirst is set if they are a flow's first packets, which have waited for its route to be found.
	IsFirst bool

	store       *Store
	packets     []P
	doubted     map[uint64]bool // by their Order
	stranded    time.Time       // since when it has had no way
	bytes       int
	oldest      time.Time // no packet was taken earlier
	nextRelease time.Time
	nextLate    time.Time // no packet is late earlier
	shortened   bool      // it holds up a live flow, and is short enough to leave briskly
	paced       int       // since the last Pause
}

// NewQueue returns an empty queue, whose packets count towards a store.
func NewQueue[P Packet](s *Store) Queue[P] { return Queue[P]{store: s} }

func (q *Queue[P]) count(p P, sign int) {
	q.bytes += sign * p.Size()
	q.store.bytes += sign * p.Size()
	q.store.packets += sign
	if sign < 0 {
		delete(q.doubted, p.Place().Order)
	}
}

// Len counts the packets.
func (q *Queue[P]) Len() int { return len(q.packets) }

// Bytes sums their sizes.
func (q *Queue[P]) Bytes() int { return q.bytes }

// Has reports whether any packet matches.
func (q *Queue[P]) Has(match func(P) bool) bool { return slices.ContainsFunc(q.packets, match) }

// Update lets each packet be changed, but for its size and its ticket.
func (q *Queue[P]) Update(change func(*P)) {
	for i := range q.packets {
		change(&q.packets[i])
	}
}

// Insert puts a packet in the place that its ticket gives it.
func (q *Queue[P]) Insert(p P) {
	ticket := p.Place()
	if len(q.packets) == 0 || ticket.Taken.Before(q.oldest) {
		q.oldest = ticket.Taken
	}
	q.nextLate = deadline.Earliest(q.nextLate, ticket.lateAt())
	at, _ := slices.BinarySearchFunc(q.packets, ticket, func(other P, t Ticket) int { return other.Place().compare(t) })
	q.packets = slices.Insert(q.packets, at, p)
	q.count(p, 1)
}

// First returns the packet at the head of the line, or the zero packet.
func (q *Queue[P]) First() (p P) {
	if len(q.packets) > 0 {
		p = q.packets[0]
	}
	return p
}

// Last returns the one at its end. The queue must not be empty.
func (q *Queue[P]) Last() P { return q.packets[len(q.packets)-1] }

// RemoveFirst takes out the packet at the head.
func (q *Queue[P]) RemoveFirst() P {
	var none P
	p := q.packets[0]
	q.packets[0] = none
	q.packets = q.packets[1:]
	q.count(p, -1)
	return p
}

// RemoveLast takes out the packet at the end of the line.
func (q *Queue[P]) RemoveLast() P {
	last := len(q.packets) - 1
	p := q.packets[last]
	q.packets = slices.Delete(q.packets, last, last+1)
	q.count(p, -1)
	return p
}

// RemoveIf hands the chosen packets to take.
func (q *Queue[P]) RemoveIf(chosen func(P) bool, take func(P)) {
	var oldest time.Time
	q.packets = slices.DeleteFunc(q.packets, func(p P) bool {
		if chosen(p) {
			q.count(p, -1)
			take(p)
			return true
		}
		if taken := p.Place().Taken; oldest.IsZero() || taken.Before(oldest) {
			oldest = taken
		}
		return false
	})
	q.oldest = oldest
}

// Expire hands the packets that have waited for their lifetime to take.
func (q *Queue[P]) Expire(now time.Time, lifetime time.Duration, take func(P)) {
	if born := now.Add(-lifetime); !q.oldest.After(born) {
		q.RemoveIf(func(p P) bool { return !p.Place().Taken.After(born) }, take)
	}
}

// Release hands the packets that are due to send: one in each Pace, or a few small ones, and extra more.
func (q *Queue[P]) Release(now time.Time, extra int, send func(P)) {
	if extra >= bulkArrivals {
		extra += extra / 2
	}
	if !now.Before(q.nextRelease) {
		// A late step makes up no lost time: that would be the burst.
		extra += q.batch()
		q.nextRelease = now.Add(q.nextPause(now))
	}
	for ; extra > 0 && len(q.packets) > 0; extra-- {
		send(q.RemoveFirst())
	}
}

func (q *Queue[P]) nextPause(now time.Time) time.Duration {
	q.paced++
	if q.IsFirst && q.paced <= briskPackets {
		return firstPace
	}
	if len(q.packets) == 0 || q.paced <= briskPackets || q.shortened {
		return Pace
	}
	first, newest := q.packets[0], q.packets[len(q.packets)-1].Place().Taken
	if now.Sub(newest) > flowPause {
		return Pace
	}
	span := 4 * min(newest.Sub(first.Place().Taken), time.Second)
	return max(min(time.Duration(first.Size())*bytePace, span/time.Duration(len(q.packets))), Pace)
}

// Wait says that something other than the pace will bring the next release.
func (q *Queue[P]) Wait() { q.nextRelease = time.Time{} }

// Pause says that nothing can be released for now.
func (q *Queue[P]) Pause() { q.nextRelease, q.paced, q.shortened = time.Time{}, 0, false }

// Deadline returns when Release, DropLate or Expire is next due, or zero.
func (q *Queue[P]) Deadline(lifetime time.Duration) time.Time {
	if len(q.packets) == 0 {
		return time.Time{}
	}
	return deadline.Earliest(q.nextRelease, q.nextLate, q.oldest.Add(lifetime))
}

// batch returns how many packets take about the airtime of one of full size, or of two where a live flow waits behind them.
func (q *Queue[P]) batch() int {
	const fullSize, overhead = 1500, 300
	if len(q.packets) == 0 || (q.paced >= briskPackets && !q.shortened) {
		return 1
	}
	room := fullSize + overhead
	if q.shortened {
		room *= 2
	}
	return max(room/(q.packets[0].Size()+overhead), 1)
}
