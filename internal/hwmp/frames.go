package hwmp

import (
	"maps"
	"time"

	"github.com/ulfra/ulfra/internal/backlog"
	"github.com/ulfra/ulfra/internal/feedback"
	"github.com/ulfra/ulfra/internal/ippacket"
	"github.com/ulfra/ulfra/internal/mesh"
	"github.com/ulfra/ulfra/salvage"
)

// Frame is an IP packet for a station, to be sent as this node's own.
type Frame struct {
	To     mesh.MAC
	Packet []byte
}

type held struct {
	Frame
	backlog.Ticket
}

func (h held) Size() int { return len(h.Packet) }

// Accounts returns the counters of frames.
func (r *Repairer) Accounts() salvage.Accounts {
	a := salvage.Accounts{Taken: r.taken, FailedFrames: r.taken, Released: r.released, Dropped: maps.Clone(r.dropped)}
	for _, q := range r.queues {
		a.Held, a.HeldBytes = a.Held+q.Len(), a.HeldBytes+q.Bytes()
	}
	return a
}

// take puts a failed frame in its destination's queue, which is nil if there was no room for one.
func (r *Repairer) take(e feedback.Event, q *queue) {
	r.taken++
	header, err := ippacket.Parse(e.Packet)
	if err != nil {
		r.dropped[salvage.Malformed]++
		return
	}
	switch packet, ticket, exhausted := r.ledger.TakeBack(e.Time, backlog.Ticket{Order: r.taken}, header, e.Packet); {
	case exhausted:
		r.dropped[salvage.Exhausted]++
	case q == nil || r.Accounts().Held >= MaxFrames:
		r.dropped[salvage.Overflowed]++
	default:
		q.Insert(held{Frame{e.Destination, packet}, ticket})
	}
}

// release sends the frames that are due, and extra more.
func (r *Repairer) release(now time.Time, q *queue, extra int) {
	q.Release(now, extra, func(h held) {
		r.ledger.Note(now, h.Ticket, h.Packet)
		r.released++
		q.outcome.Released++
		r.work.Frames = append(r.work.Frames, h.Frame)
	})
}

func (r *Repairer) purge(q *queue) {
	q.RemoveIf(func(held) bool { return true }, func(held) {
		r.dropped[salvage.Purged]++
		q.outcome.Purged++
	})
}
