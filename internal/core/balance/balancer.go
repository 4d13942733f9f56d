// Package balance spreads a busy TCP flow over a route's next hops, as Horizon does
// (Radunović and others, 2008): by prices that neighbours report, with each packet in
// some node's custody, and put back in order at the flow's last node. It reads no
// clock and opens no socket: feed it, call Step, and carry out the Work.
package balance

import (
	"errors"
	"net/netip"
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/base/deadline"
	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/base/rate"
	"github.com/ulfra/ulfra/internal/proto/ippacket"
)

// Limits. A flow that would pass one takes a single path.
const (
	MaxFlows       = 16
	MaxResting     = 256
	MaxPrevHops    = 8    // of a flow
	MaxConnections = 64   // of a flow, with packets that wait for their turn
	MaxFlowPackets = 1024 // in custody, or waiting for their turn
	MaxPackets     = 2048 // of all flows
	MaxChanges     = 64   // that neighbours ask for in a second
)

// overflowPause outlasts the time that a flow's first node takes to give up its paths.
const overflowPause = 2 * briefly

// Hop is a next hop. Its Link is zero while its hardware address is unknown.
type Hop struct {
	mesh.Hop
	Link mesh.Link
	Up   bool
}

// Routes appends a destination's next hops, its route's own first, or says that it leaves the mesh here.
type Routes func(destination netip.Addr, hops []Hop) (_ []Hop, ends bool)

// Packet is one that the kernel has queued.
type Packet struct {
	Data []byte
	ID   uint32
	From mesh.Link // as far as it is known
	// Leaving is set if it is on its way out to a neighbour, past the firewall, and fits every link.
	// Arriving is set if it has just come from one.
	Leaving, Arriving bool
}

// Send is a packet for a neighbour.
type Send struct {
	To   mesh.Link
	Data []byte
}

// Outgoing is a message for one.
type Outgoing struct {
	To mesh.Link
	Message
}

// Plan is the flows whose packets the kernel is to queue.
type Plan struct{ Leaving, Arriving []mesh.Flow }

// Work is what the balancer wants done, in this order.
type Work struct {
	Sends []Send
	// Of the kernel's packets, those Passed go on as they would have, and those Taken end there.
	Passed, Taken []uint32
	// Plan replaces the last, if PlanChanged.
	Plan        Plan
	PlanChanged bool
	Messages    []Outgoing
	Unknown     []mesh.Hop // whose hardware address is to be found
	// Returns are all that hold now.
	Returns []Return
	// Stranded are packets with no link that is up, for salvage.
	Stranded []Send
}

// Counts are a node's since it started.
type Counts struct {
	Packets     uint64 // taken into custody
	Rescued     uint64 // sent again on another path
	Marked      uint64 // with ECN's signal of congestion
	Dropped     uint64 // as that signal, for a flow without ECN
	Reordered   uint64 // that waited for their turn
	GapsLost    uint64 // that every path had passed
	GapsExpired uint64
	Trials      uint64
	Fallbacks   uint64
	Refused     uint64 // for a limit
	Malformed   uint64 // messages, and TCP headers
}

type flow struct {
	mesh.Flow
	trial    *trial  // at its first node
	sorter   *sorter // at its last
	prevHops []*prevHop
	paths    []*path
	offered  []*path // room for offer
	queue    []parcel

	carrying   bool
	overflowed time.Time // until then it reports no price
	lingers    time.Time
	back       wayBack
	tally      Tally
	rate       float64 // bytes a second
	nextAsk    time.Time
}

// Balancer has the flows of one node. One goroutine must own it.
type Balancer struct {
	routes  Routes
	name    uint32
	epoch   time.Time
	flows   []*flow
	rests   map[mesh.Flow]rest
	hops    []Hop // room for routes
	plan    Plan
	work    Work
	counts  Counts
	changes rate.Bucket
}

// New returns a balancer with no flows. The name must differ from other nodes'.
func New(routes Routes, name uint32) *Balancer {
	return &Balancer{routes: routes, name: name, rests: map[mesh.Flow]rest{}}
}

func (b *Balancer) flow(key mesh.Flow) *flow {
	if i := slices.IndexFunc(b.flows, func(f *flow) bool { return f.Flow == key }); i >= 0 {
		return b.flows[i]
	}
	return nil
}

func (b *Balancer) add(now time.Time, key mesh.Flow) *flow {
	if len(b.flows) >= MaxFlows {
		b.counts.Refused++
		return nil
	}
	if b.epoch.IsZero() {
		b.epoch = now
	}
	f := &flow{Flow: key, nextAsk: now}
	b.flows = append(b.flows, f)
	return f
}

func (b *Balancer) pass(id uint32) { b.work.Passed = append(b.work.Passed, id) }

// Take gives the balancer a packet. Its ID comes back as Passed or Taken.
func (b *Balancer) Take(now time.Time, p Packet) {
	s, err := parseSegment(p.Data)
	if errors.Is(err, ippacket.ErrMalformed) {
		b.counts.Malformed++
		b.work.Taken = append(b.work.Taken, p.ID)
		return
	}
	f := b.flow(s.Flow)
	if f != nil && f.sorter != nil && s.flags&syn != 0 {
		b.reopen(f.sorter, s)
	}
	if f == nil || s.bare() {
		b.pass(p.ID)
		return
	}
	sender := f.arrived(now, p.From, s.mark)
	if f.carrying && (f.packets() >= MaxFlowPackets || b.Held() >= MaxPackets) {
		b.overflow(now, f)
	}
	switch {
	case f.sorter != nil && p.Arriving:
		b.sort(now, f, s, p.ID, sender)
	case f.carrying && p.Leaving && f.working(now) > 0:
		b.work.Taken = append(b.work.Taken, p.ID)
		b.enqueue(now, f, parcel{p.Data, s.mark, now})
	default:
		b.pass(p.ID)
	}
}

func (b *Balancer) enqueue(now time.Time, f *flow, c parcel) {
	if f.trial != nil {
		if o := f.offer(now); f.trial.signal(now, o.priceAt(b.load()), f.wait(now)+o.delay, f.rate) {
			if !ippacket.MarkCongested(c.data) {
				b.counts.Dropped++
				return
			}
			b.counts.Marked++
		}
	}
	b.counts.Packets++
	f.queue = append(f.queue, c)
}

func (f *flow) packets() int {
	if f.sorter != nil {
		return f.sorter.held()
	}
	return f.custody()
}

// Held counts the packets in custody, and those that wait for their turn.
func (b *Balancer) Held() (packets int) {
	for _, f := range b.flows {
		packets += f.packets()
	}
	return packets
}

func (b *Balancer) overflow(now time.Time, f *flow) {
	b.counts.Refused++
	f.overflowed, f.carrying = now.Add(overflowPause), false
	b.letGo(f)
}

// letGo sends all that a flow has on its route's way.
func (b *Balancer) letGo(f *flow) {
	if f.sorter != nil {
		for _, c := range f.sorter.streams {
			b.empty(c)
		}
	}
	var own Hop
	if len(f.paths) > 0 {
		own = f.paths[0].Hop
	}
	for _, c := range f.queue {
		if own.Up && own.Link.MAC.IsUnicast() {
			b.work.Sends = append(b.work.Sends, Send{own.Link, c.data})
		} else {
			b.work.Stranded = append(b.work.Stranded, Send{own.Link, c.data})
		}
	}
	f.queue = nil
}

// route takes routing's word on where a flow goes.
func (b *Balancer) route(f *flow) {
	var ends bool
	b.hops, ends = b.routes(f.Destination, b.hops[:0])
	f.follow(b.hops)
	if ends == (f.sorter != nil) {
		return
	}
	b.letGo(f)
	f.sorter = nil
	if ends {
		f.sorter = newSorter()
	}
}

// setCarrying lets a flow's last node linger, since the packets that follow on one path may yet overtake those on others.
func (f *flow) setCarrying(now time.Time, wanted bool) {
	if wanted && f.sorter != nil {
		f.lingers = now.Add(settle)
	}
	if carrying := (wanted || now.Before(f.lingers)) && !now.Before(f.overflowed); carrying != f.carrying {
		f.carrying, f.nextAsk = carrying, now
		for _, u := range f.prevHops {
			u.last = now
		}
	}
}

// serve runs a flow's timers, and reports whether it goes on.
func (b *Balancer) serve(now time.Time, f *flow) bool {
	b.route(f)
	f.prevHops = slices.DeleteFunc(f.prevHops, func(u *prevHop) bool { return !now.Before(u.until) })
	carrying := f.prevHopSays(Carrying)
	if t := f.trial; t != nil {
		reason := Overflowed
		if !now.Before(f.overflowed) {
			reason = b.judge(now, f)
		}
		if now.Sub(t.busy) >= briefly {
			return false
		}
		if reason != "" {
			b.rest(now, f, reason)
			return false
		}
		carrying = t.stage == Trying || t.stage == Balanced
	} else if len(f.prevHops) == 0 && !now.Before(f.lingers) {
		return false
	}
	f.setCarrying(now, carrying)
	for _, p := range f.paths {
		if deadline.Due(p.stallsAt(), now) {
			b.rescue(now, f, p)
		}
	}
	if !f.carrying || (f.sorter == nil && f.working(now) == 0) {
		b.letGo(f)
	} else if f.sorter != nil {
		f.chooseWayBack(now)
		for _, c := range f.sorter.streams {
			for more := true; more; {
				more = b.closeGap(now, f, c)
			}
		}
	}
	if deadline.Due(f.nextAsk, now) {
		b.ask(now, f, 0)
	}
	return true
}

func (b *Balancer) end(now time.Time, f *flow) {
	b.letGo(f)
	b.ask(now, f, Ending)
}

// Step runs the timers that are due, and returns all work since the last Step.
func (b *Balancer) Step(now time.Time) Work {
	b.flows = slices.DeleteFunc(b.flows, func(f *flow) bool {
		if b.serve(now, f) {
			return false
		}
		b.end(now, f)
		return true
	})
	b.forward(now)
	var plan Plan
	for _, f := range b.flows {
		b.reportChanges(now, f)
		if f.sorter != nil {
			plan.Arriving = append(plan.Arriving, f.Flow)
			if f.carrying && f.back.link.MAC.IsUnicast() {
				b.work.Returns = append(b.work.Returns, Return{f.Source, f.back.link})
			}
		} else if f.carrying {
			plan.Leaving = append(plan.Leaving, f.Flow)
		}
	}
	work := b.work
	work.Plan = plan
	work.PlanChanged = !slices.Equal(plan.Leaving, b.plan.Leaving) || !slices.Equal(plan.Arriving, b.plan.Arriving)
	b.plan, b.work = plan, Work{}
	return work
}

// Flush ends every flow, for a daemon that is stopping.
func (b *Balancer) Flush(now time.Time) Work {
	for _, f := range b.flows {
		b.end(now, f)
		f.overflowed = now.Add(overflowPause)
		b.reportChanges(now, f)
	}
	b.flows = nil
	return b.Step(now)
}

// Deadline returns when Step is next due, or zero.
func (b *Balancer) Deadline() (at time.Time) {
	for _, f := range b.flows {
		at = deadline.Earliest(at, f.nextAsk)
		for _, u := range f.prevHops {
			at = deadline.Earliest(at, u.due())
		}
		for _, p := range f.paths {
			at = deadline.Earliest(at, p.stallsAt())
		}
		if f.sorter != nil {
			for _, c := range f.sorter.streams {
				_, due := f.sorter.due(c)
				at = deadline.Earliest(at, due, c.repeatDue())
			}
		}
	}
	return at
}
