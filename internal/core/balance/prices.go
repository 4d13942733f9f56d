package balance

import (
	"math"
	"slices"
	"time"
)

// This file is the paper's §3.3.

const (
	// maxSkew is how far a path may lag behind the best. It shows the queues that other traffic makes.
	maxSkew = 100 * time.Millisecond
	// spareDelay is the most that a link with room to spare delays a packet.
	spareDelay = 20 * time.Millisecond
)

// custody is the paper's P.
func (f *flow) custody() int {
	packets := len(f.queue)
	for _, p := range f.paths {
		packets += len(p.custody)
	}
	return packets
}

// load is S of (12), with every link's rate taken as one, as in §3.5.
func (b *Balancer) load() (packets int) {
	for _, f := range b.flows {
		packets = max(packets, f.custody())
	}
	return packets
}

// yields stands in for the price of a flow that is not in our custody. The poorer
// of two flows has the higher price (§4.1), so the other gets only what it leaves.
func (f *flow) yields(p *path) bool {
	return p.yields || (p.rival > 0 && p.rival < f.rate && p.rtt > spareDelay)
}

// offer is what a flow's paths come to.
type offer struct {
	paths  []*path // that may be sent packets
	price  Price   // the least of theirs
	delay  time.Duration
	yields bool // they all do
}

func (f *flow) offer(now time.Time) offer {
	o := offer{price: Infinite, delay: math.MaxInt64}
	o.paths = slices.DeleteFunc(append(f.offered[:0], f.paths...), func(p *path) bool { return !f.works(now, p) })
	f.offered = o.paths
	o.yields = !slices.ContainsFunc(o.paths, func(p *path) bool { return !f.yields(p) })
	if !o.yields {
		o.paths = slices.DeleteFunc(o.paths, f.yields)
	}
	for _, p := range o.paths {
		o.delay = min(o.delay, p.delay())
	}
	o.paths = slices.DeleteFunc(o.paths, func(p *path) bool { return p.delay()-o.delay > maxSkew })
	for _, p := range o.paths {
		o.price = min(o.price, p.price)
	}
	return o
}

// priceAt is (13).
func (o offer) priceAt(load int) Price {
	if o.price == Infinite {
		return Infinite
	}
	return Price(min(load+int(o.price), int(Infinite-1)))
}

// cheapest is (15). Packets that are on their way to a neighbour will add to its
// price, and so count now. By (9), one that is dearer than this node gets nothing.
func (o offer) cheapest(load int) (best *path) {
	cost := func(p *path) int { return int(p.price) + len(p.custody) }
	for _, p := range o.paths {
		if len(p.custody) < p.window() && p.price <= o.priceAt(load) && (best == nil || cost(p) < cost(best)) {
			best = p
		}
	}
	return best
}

// forward sends what the windows allow, from the flow with the most in custody first: (14).
func (b *Balancer) forward(now time.Time) {
	for load := b.load(); ; {
		var first *flow
		var via *path
		for _, f := range b.flows {
			if len(f.queue) > 0 && (first == nil || f.custody() > first.custody()) {
				if p := f.offer(now).cheapest(load); p != nil {
					first, via = f, p
				}
			}
		}
		if first == nil {
			return
		}
		c := first.pop()
		via.send(now, c)
		b.work.Sends = append(b.work.Sends, Send{via.Link, c.data})
	}
}

func (f *flow) pop() parcel {
	c := f.queue[0]
	f.queue[0], f.queue = parcel{}, f.queue[1:]
	return c
}

// wait is how long the first of the queue has been there.
func (f *flow) wait(now time.Time) time.Duration {
	if len(f.queue) == 0 {
		return 0
	}
	return now.Sub(f.queue[0].at)
}
