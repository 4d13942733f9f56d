package aodv

import (
	"net/netip"
	"time"

	"github.com/ulfra/ulfra/internal/base/deadline"
	"github.com/ulfra/ulfra/internal/base/mesh"
)

// maxWait ends the wait even if a neighbour never stops sending through us, as
// one with a static route would not. By then it has been told many times.
const maxWait = time.Minute

// Memory is what a router must know of its last run.
type Memory struct {
	Sequence uint32
	// Lost is set if the last run did not end with Leave. Neighbours may then
	// still route through this node, and until they have stopped (§6.13) each route needs a proof.
	Lost bool
	// Routes are the numbers below which a route could lead back through this node.
	Routes []Remembered
}

// Remembered is a destination's sequence number.
type Remembered struct {
	Destination netip.Prefix
	Sequence    uint32
}

// wait is the time after a start with no memory. Its zero value is over.
type wait struct {
	until, limit time.Time
	nextError    time.Time
	// longHold is set while packets that came during the wait may still be held.
	longHold time.Time
	putOff   []putOffMessage
}

func (w wait) deadline() time.Time { return deadline.Earliest(w.until, w.nextError, w.longHold) }

func (w wait) holdTime() time.Duration {
	if w.longHold.IsZero() {
		return holdTime
	}
	return deletePeriod + holdTime
}

func (r *Router) waiting() bool { return !r.wait.until.IsZero() }

// WaitsUntil returns until when the router takes only routes that their destinations have proved, or zero.
func (r *Router) WaitsUntil() time.Time { return r.wait.until }

// Sequence returns the node's own sequence number.
func (r *Router) Sequence() uint32 { return uint32(r.seq) }

func (r *Router) restore(now time.Time, m Memory) {
	r.seq = sequence(m.Sequence)
	if m.Lost {
		r.wait.limit, r.wait.nextError = now.Add(maxWait), now
		r.prolongWait(now)
	}
	for _, known := range m.Routes {
		if e := r.entry(known.Destination, known.Destination.Addr(), true); e != nil {
			e.seq, e.hasSeq = sequence(known.Sequence), true
			r.extend(e, now.Add(deletePeriod))
		}
	}
}

func (r *Router) prolongWait(now time.Time) {
	r.wait.until = deadline.Earliest(now.Add(deletePeriod), r.wait.limit)
	r.wait.longHold = r.wait.until.Add(holdTime)
}

// disown ends the neighbours' routes to our subnets, whose numbers we have
// forgotten. Their packets pass through the kernel, and so bring no error by themselves.
func (r *Router) disown() {
	var m rerr
	for _, e := range r.routesWhere(func(e *route) bool { return e.own }) {
		m.unreachable = append(m.unreachable, unreachable{destination: e.destination.Addr()})
	}
	if len(m.unreachable) > 0 {
		r.send(mesh.Hop{}, 1, m)
	}
}

func (r *Router) runWait(now time.Time) {
	if deadline.Due(r.wait.until, now) {
		r.wait.until, r.wait.nextError, r.wait.putOff = time.Time{}, time.Time{}, nil
	}
	if deadline.Due(r.wait.nextError, now) {
		r.wait.nextError = now.Add(time.Second)
		r.disown()
		r.sendHello(0) // a neighbour that knows a higher number of ours then says so
	}
	if deadline.Due(r.wait.longHold, now) {
		r.wait.longHold = time.Time{}
		r.work.orders = append(r.work.orders, r.lifetimes()...)
	}
}

// Leave ends every route, and tells the neighbours. Without this they would go
// on sending to a node whose radio answers but which no longer forwards. It
// returns the memory that lets the next run start at once.
func (r *Router) Leave(now time.Time) (Work, Memory) {
	r.discoveries = nil
	r.delayed = nil
	r.hellos = nil
	r.errors = nil
	memory := Memory{Sequence: uint32(r.seq), Lost: r.waiting()}
	// The rate limit may not leave room for all, so those in use come first.
	busy := func(e *route) bool { return e.own || e.inUse(now) }
	for _, e := range append(r.routesWhere(busy), r.routesWhere(func(e *route) bool { return !busy(e) })...) {
		if e.valid || e.own {
			r.invalidate(now, e)
		}
		r.queueError(e.lost(), mesh.Hop{})
		if e.hasSeq {
			memory.Routes = append(memory.Routes, Remembered{e.destination, uint32(e.seq)})
		}
	}
	r.rerrLimit = newLimiter(rerrRateLimit)
	return r.Step(now), memory
}
