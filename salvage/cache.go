package salvage

import (
	"cmp"
	"net/netip"
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/core/fib"
	"github.com/ulfra/ulfra/salvage/backlog"
)

// Limits of the cache.
const (
	MaxPackets               = 4096
	MaxBytes                 = 3 << 20
	MaxDestinations          = 256
	MaxPacketsPerDestination = 1024
	MaxBytesPerDestination   = 1 << 20
)

// held is a packet in the cache.
type held struct {
	Packet
	backlog.Ticket
	oneHop    bool
	declined  bool // its borrower handed it back with the same destination
	announced bool // the nodes ahead have been told its age
	onLink    bool // it was routed, but to no neighbour
}

func (p held) Size() int { return len(p.Data) }

// queue holds the packets of one flow, in the order they were sent.
type queue struct {
	backlog.Queue[held]
	flow
	askAgain        time.Time
	opened          time.Time
	oneHops         int
	segments        int // of TCP
	shownToFirewall int // the interface towards which the firewall has last been given one of its packets

	turning

	arrivals    int // since the last step
	released    int
	throttled   bool // its link's window has had no room for all that was due
	waited      bool // it outlived a step
	established bool // it is a flow that had a route, and not a search for any
	need        need
}

// cache bounds the queues.
type cache struct {
	backlog.Store
	queues        []*queue // oldest first
	byDestination map[netip.Addr][]*queue
	drop          func(held, backlog.Reason)
}

// add stores a packet. Room is made at the cost of the longest queue, so that
// one dead destination cannot crowd out another.
func (c *cache) add(now time.Time, f flow, p held, established bool) *queue {
	q := c.find(f.Selector)
	if q == nil {
		if !c.makeRoom(established) {
			c.drop(p, backlog.Overflowed)
			return nil
		}
		q = &queue{Queue: backlog.NewQueue[held](&c.Store), flow: f, opened: now, established: established}
		c.queues = append(c.queues, q)
		c.byDestination[f.Destination] = append(c.byDestination[f.Destination], q)
	}
	q.need.transit = q.need.transit || p.Relayed
	p.Resent = p.Origin == Failed
	q.Insert(p)
	if p.Unsure {
		q.Doubt(p)
	}
	q.from = cmp.Or(p.From, q.from)
	q.count(p, 1)
	if p.Origin != Failed {
		q.arrivals++
	}
	for q.Len() > MaxPacketsPerDestination || q.Bytes() > MaxBytesPerDestination {
		c.dropNewest(q)
	}
	for packets, _ := c.Size(); packets > MaxPackets; packets, _ = c.Size() {
		c.dropNewest(slices.MaxFunc(c.queues, func(a, b *queue) int { return a.Len() - b.Len() }))
	}
	for _, bytes := c.Size(); bytes > MaxBytes; _, bytes = c.Size() {
		c.dropNewest(slices.MaxFunc(c.queues, func(a, b *queue) int { return a.Bytes() - b.Bytes() }))
	}
	return q
}

func (c *cache) find(s fib.Selector) *queue {
	for _, q := range c.byDestination[s.Destination] {
		if q.Selector == s {
			return q
		}
	}
	return nil
}

// makeRoom empties the queue that has waited longest, and so is the least likely
// to get a route. A scan of many addresses cannot push out an established flow.
func (c *cache) makeRoom(established bool) bool {
	live := 0
	var oldest *queue
	for _, q := range c.queues {
		if q.Len() == 0 {
			continue
		}
		live++
		if oldest == nil || (oldest.established && !q.established) {
			oldest = q
		}
	}
	if live < MaxDestinations {
		return true
	}
	if established || !oldest.established {
		c.dropIf(oldest, backlog.Overflowed, func(held) bool { return true })
	}
	return oldest.Len() == 0
}

func (q *queue) count(p held, sign int) {
	if p.oneHop {
		q.oneHops += sign
	}
	if p.MaxAge == 0 {
		q.segments += sign
	}
}

func (c *cache) dropNewest(q *queue) { c.dropper(q, backlog.Overflowed)(q.RemoveLast()) }

// dropper returns what ends a packet that has been taken out of the queue.
func (c *cache) dropper(q *queue, why backlog.Reason) func(held) {
	return func(p held) {
		q.count(p, -1)
		c.drop(p, why)
	}
}

func (c *cache) dropIf(q *queue, why backlog.Reason, doomed func(held) bool) {
	q.RemoveIf(doomed, c.dropper(q, why))
}

// sweep removes the empty queues that are of no more use, and shows each to closed.
func (c *cache) sweep(now time.Time, closed func(*queue)) {
	c.queues = slices.DeleteFunc(c.queues, func(q *queue) bool {
		if q.Len() > 0 || now.Before(q.lingers) {
			return false
		}
		c.byDestination[q.Destination] = slices.DeleteFunc(c.byDestination[q.Destination], func(other *queue) bool { return other == q })
		if len(c.byDestination[q.Destination]) == 0 {
			delete(c.byDestination, q.Destination)
		}
		closed(q)
		return true
	})
}
