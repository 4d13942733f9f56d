package salvage

import (
	"time"

	"github.com/ulfra/ulfra/internal/base/deadline"
)

const repeatNeed = time.Second

// need is what routing has been told of a queue.
type need struct {
	repeat        time.Time // zero unless routing has been told that the queue needs a route
	transit       bool      // a neighbour has sent a packet since routing was last told
	toldOfTransit time.Time
}

// announce repeats a need until it is met. Routing may believe that it has answered: its
// purge may have been lost, or its route may have come and gone between two steps.
func (m *Manager) announce(now time.Time, q *queue, needed bool) {
	n := &q.need
	announced := !n.repeat.IsZero()
	if !needed {
		if announced {
			m.work.Needs = append(m.work.Needs, Need{Destination: q.Destination, Ended: true})
			n.repeat, n.transit = time.Time{}, false
		}
		return
	}
	newInTransit := n.transit && now.Sub(n.toldOfTransit) >= repeatNeed
	if announced && !newInTransit && !deadline.Due(n.repeat, now) {
		return
	}
	// A repeat speaks of transit only if the neighbour goes on sending: routing answers that with a route error.
	transit := n.transit || (!announced && q.Has(func(p held) bool { return p.Relayed }))
	if transit {
		n.toldOfTransit = now
	}
	n.repeat, n.transit = now.Add(repeatNeed), false
	m.work.Needs = append(m.work.Needs, Need{Destination: q.Destination, Transit: transit})
}

// forget notes that routing has given up, so that a packet which comes after that asks again at once.
func (n *need) forget() {
	if !n.repeat.IsZero() {
		n.repeat = n.repeat.Add(-repeatNeed)
	}
}
