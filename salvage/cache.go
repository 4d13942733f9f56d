package salvage

import (
	"cmp"
	"net/netip"
	"slices"
	"time"
)

// Limits of the cache.
const (
	MaxPackets               = 4096
	MaxBytes                 = 3 << 20
	MaxDestinations          = 256
	MaxPacketsPerDestination = 1024
	MaxBytesPerDestination   = 1 << 20
	MaxSalvages              = 8 // of one packet, by one node
)

// held is a packet in the cache.
type held struct {
	Packet
	taken    time.Time
	order    uint64
	salvages int
	oneHop   bool
	transit  bool
	declined bool // its borrower handed it back with the same destination
}

// compare puts failed frames first: they reached the radio, and so were sent
// before any packet that was stopped on its way there.
func compare(a, b held) int {
	switch {
	case (a.Origin == Failed) == (b.Origin == Failed):
		return cmp.Compare(a.order, b.order)
	case a.Origin == Failed:
		return -1
	}
	return 1
}

// queue holds the packets of one destination, in the order they were sent.
type queue struct {
	destination netip.Addr
	packets     []held
	bytes       int
	opened      time.Time
	oldest      time.Time // no packet was taken earlier
	oneHops     int
	blamed      Hop // of a route with several, the one on which its last frame failed

	arrivals      int // since the last step
	nextRelease   time.Time
	released      int
	waited        bool // it outlived a step
	announced     bool // routing knows that it needs a route
	established   bool // it is a flow that had a route, and not a search for any
	transit       bool // a neighbour has sent a packet since toldOfTransit
	toldOfTransit time.Time
}

// cache bounds the queues.
type cache struct {
	queues         []*queue // oldest first
	byDestination  map[netip.Addr]*queue
	packets, bytes int
	drop           func(held, Reason)
}

// add stores a packet. Room is made at the cost of the longest queue, so that
// one dead destination cannot crowd out another.
func (c *cache) add(now time.Time, destination netip.Addr, p held, established bool) {
	q := c.byDestination[destination]
	if q == nil {
		if !c.makeRoom(established) {
			c.drop(p, Overflowed)
			return
		}
		q = &queue{destination: destination, opened: now, oldest: p.taken, established: established}
		c.queues, c.byDestination[destination] = append(c.queues, q), q
	}
	q.transit = q.transit || p.transit
	at, _ := slices.BinarySearchFunc(q.packets, p, compare)
	q.packets = slices.Insert(q.packets, at, p)
	c.count(q, p, 1)
	if p.taken.Before(q.oldest) {
		q.oldest = p.taken
	}
	if p.Origin != Failed {
		q.arrivals++
	}
	for len(q.packets) > MaxPacketsPerDestination || q.bytes > MaxBytesPerDestination {
		c.dropNewest(q)
	}
	for c.packets > MaxPackets {
		c.dropNewest(slices.MaxFunc(c.queues, func(a, b *queue) int { return len(a.packets) - len(b.packets) }))
	}
	for c.bytes > MaxBytes {
		c.dropNewest(slices.MaxFunc(c.queues, func(a, b *queue) int { return a.bytes - b.bytes }))
	}
}

// makeRoom empties the queue that has waited longest, and so is the least likely
// to get a route. A scan of many addresses cannot push out an established flow.
func (c *cache) makeRoom(established bool) bool {
	live := 0
	var oldest *queue
	for _, q := range c.queues {
		if len(q.packets) == 0 {
			continue
		}
		if live++; oldest == nil || (oldest.established && !q.established) {
			oldest = q
		}
	}
	if live < MaxDestinations {
		return true
	}
	if established || !oldest.established {
		c.dropIf(oldest, Overflowed, func(held) bool { return true })
	}
	return len(oldest.packets) == 0
}

func (c *cache) count(q *queue, p held, sign int) {
	c.packets += sign
	c.bytes += sign * len(p.Data)
	q.bytes += sign * len(p.Data)
	if p.oneHop {
		q.oneHops += sign
	}
}

func (c *cache) pop(q *queue) held {
	p := q.packets[0]
	q.packets[0] = held{}
	q.packets = q.packets[1:]
	c.count(q, p, -1)
	return p
}

func (c *cache) dropNewest(q *queue) {
	last := len(q.packets) - 1
	p := q.packets[last]
	q.packets = slices.Delete(q.packets, last, last+1)
	c.count(q, p, -1)
	c.drop(p, Overflowed)
}

func (c *cache) dropIf(q *queue, why Reason, doomed func(held) bool) {
	c.removeIf(q, doomed, func(p held) { c.drop(p, why) })
}

func (c *cache) removeIf(q *queue, chosen func(held) bool, take func(held)) {
	var oldest time.Time
	q.packets = slices.DeleteFunc(q.packets, func(p held) bool {
		if chosen(p) {
			c.count(q, p, -1)
			take(p)
			return true
		}
		if oldest.IsZero() || p.taken.Before(oldest) {
			oldest = p.taken
		}
		return false
	})
	if !oldest.IsZero() {
		q.oldest = oldest
	}
}

// sweep removes the empty queues, and shows each to closed.
func (c *cache) sweep(closed func(*queue)) {
	c.queues = slices.DeleteFunc(c.queues, func(q *queue) bool {
		if len(q.packets) > 0 {
			return false
		}
		delete(c.byDestination, q.destination)
		closed(q)
		return true
	})
}
