package aodv

import (
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/deadline"
)

// Neighbour is a node that is one hop away.
type Neighbour struct {
	Interface int
	Address   netip.Addr
}

// Route is a row of the routing table.
type Route struct {
	Destination netip.Addr
	NextHop     Neighbour
	Hops        int
	Sequence    uint32 // zero if unknown
	Valid       bool
	Expires     time.Time // when a valid route turns invalid, or an invalid one is deleted
}

// Routes stay free of loops because, along any path, the sequence number never
// falls and, where it is equal, the hop count does. So a route's number rises
// whenever the route stops being valid, and is never lowered.
type route struct {
	destination netip.Addr
	next        Neighbour
	hops        int
	seq         sequence
	hasSeq      bool
	// vouched is false of a neighbour that was merely heard. Its seq is our own
	// guess, and must not be passed on as the destination's word.
	vouched    bool
	valid      bool
	expires    time.Time
	used       time.Time
	precursors []Neighbour
	// Of a neighbour: when a message last came, and until when its requests are ignored.
	heard, shunned time.Time
}

func (e *route) addPrecursor(n Neighbour) {
	if len(e.precursors) < maxPrecursors && !slices.Contains(e.precursors, n) {
		e.precursors = append(e.precursors, n)
	}
}

func (e *route) row() Route {
	return Route{e.destination, e.next, e.hops, uint32(e.seq), e.valid, e.expires}
}

// Routes returns the table, in address order.
func (r *Router) Routes() []Route {
	rows := make([]Route, 0, len(r.routes))
	for _, e := range r.routesWhere(func(*route) bool { return true }) {
		rows = append(rows, e.row())
	}
	return rows
}

// routesWhere sorts its answer, so that a run can be repeated.
func (r *Router) routesWhere(match func(*route) bool) []*route {
	var found []*route
	for e := range maps.Values(r.routes) {
		if match(e) {
			found = append(found, e)
		}
	}
	slices.SortFunc(found, func(a, b *route) int { return a.destination.Compare(b.destination) })
	return found
}

func (r *Router) validRoute(destination netip.Addr) *route {
	if e := r.routes[destination]; e != nil && e.valid {
		return e
	}
	return nil
}

// entry returns the destination's row, adding it if there is room.
func (r *Router) entry(destination netip.Addr) *route {
	e := r.routes[destination]
	if e == nil {
		if len(r.routes) >= MaxRoutes {
			r.stats.Overflowed++
			return nil
		}
		e = &route{destination: destination}
		r.routes[destination] = e
	}
	return e
}

// heard makes the route to a neighbour whose message has come (§6.5, §6.7).
func (r *Router) heard(now time.Time, n Neighbour) {
	e := r.entry(n.Address)
	if e == nil {
		return
	}
	// A neighbour on two interfaces keeps the one that it has.
	if !e.valid || e.next.Address != n.Address {
		r.point(now, e, n, 1)
	}
	if e.next == n {
		e.heard = now
		r.extend(e, now.Add(activeRouteTimeout))
	}
}

// offer takes a route if it is fresher or shorter than ours (§6.2). It returns
// the valid route that we then have, if that may be passed on.
func (r *Router) offer(now time.Time, destination netip.Addr, via Neighbour, hops int, seq sequence, until time.Time) *route {
	e := r.entry(destination)
	if e == nil {
		return nil
	}
	if via.Address == destination && e.hasSeq {
		// Its own word is never stale, though its number may be lower after a
		// restart. A route of one hop is in no loop, under any number.
		seq = later(seq, e.seq)
	}
	if !e.hasSeq || !e.seq.after(seq) {
		fresher := !e.hasSeq || seq.after(e.seq)
		if !e.valid || hops < e.hops || (fresher && (e.hasSeq || e.hops > 1)) {
			r.point(now, e, via, hops)
		}
		e.seq, e.hasSeq, e.vouched = seq, true, true
		if e.next == via {
			r.extend(e, until)
		}
	}
	if !e.valid || !e.vouched {
		return nil
	}
	return e
}

func (r *Router) point(now time.Time, e *route, via Neighbour, hops int) {
	changed := !e.valid || e.next != via
	if !e.valid {
		e.expires = time.Time{}
	}
	e.next, e.hops, e.valid = via, hops, true
	if changed {
		r.changed(e)
	}
	r.found(now, e)
}

func (r *Router) extend(e *route, until time.Time) {
	if until.After(e.expires) {
		e.expires = until
		r.nextExpiry = deadline.Earliest(r.nextExpiry, until)
	}
}

func (r *Router) invalidate(now time.Time, e *route) {
	if e.vouched {
		e.seq++
	}
	e.valid, e.vouched = false, false
	if d := r.discovery(e.destination); d != nil {
		if d.early = false; !d.sent {
			d.due = now
		}
	}
	r.extend(e, now.Add(deletePeriod))
	r.changed(e)
}

func (r *Router) changed(e *route) {
	r.work.Routes = append(r.work.Routes, e.row())
}

func (r *Router) expire(now time.Time) {
	if !deadline.Due(r.nextExpiry, now) {
		return
	}
	for _, e := range r.routesWhere(func(e *route) bool { return !now.Before(e.expires) }) {
		switch {
		case e.valid:
			e.precursors = nil
			r.invalidate(now, e)
		case r.discovery(e.destination) != nil:
			r.extend(e, now.Add(deletePeriod))
		default:
			delete(r.routes, e.destination)
		}
	}
	r.nextExpiry = time.Time{}
	for _, e := range r.routes {
		r.nextExpiry = deadline.Earliest(r.nextExpiry, e.expires)
	}
	// One pass over a large table serves many expiries.
	if soonest := now.Add(100 * time.Millisecond); !r.nextExpiry.IsZero() && r.nextExpiry.Before(soonest) {
		r.nextExpiry = soonest
	}
}
