package aodv

import (
	"net/netip"
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/base/deadline"
	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/base/rate"
)

// Route is a row of the routing table.
type Route struct {
	Destination netip.Prefix
	NextHop     mesh.Hop
	Hops        int
	Sequence    uint32 // zero if unknown
	Valid       bool
	Expires     time.Time // when a valid route turns invalid, or an invalid one is deleted
}

// Routes stay free of loops because, along any path, the sequence number never
// falls and, where it is equal, the hop count does. So a route's number rises
// whenever the route stops being valid, is never lowered, and is kept until no
// neighbour can still route through us.
type route struct {
	destination netip.Prefix
	name        netip.Addr // an address in it, to ask for
	next        mesh.Hop
	end         netip.Addr // the router of a subnet that it leads to, if known
	hops        int
	seq         sequence
	hasSeq      bool
	// vouched is false of a neighbour that was merely heard. Its seq is our own
	// guess, and must not be passed on as the destination's word.
	vouched bool
	valid   bool
	own     bool // we are the subnet's router; the row is not valid, and does not expire
	expires time.Time
	// confirmed is when the next hop last offered the route, or was sent a packet for it.
	confirmed  time.Time
	used       time.Time
	carried    time.Time   // as used, but by packets alone
	replied    time.Time   // when a reply last took it, which the packets of a connection are about to do too
	requests   rate.Bucket // of the destination, as an originator
	precursors []mesh.Hop
	alternates *alternates // nil until one is wanted
	proof
	loyalty
	moving
}

func (e *route) addPrecursor(n mesh.Hop) {
	if len(e.precursors) < maxPrecursors && !slices.Contains(e.precursors, n) {
		e.precursors = append(e.precursors, n)
	}
}

func (e *route) row() Route {
	return Route{e.destination, e.next, e.hops, uint32(e.seq), e.valid, e.expires}
}

// inUse reports whether a route carries packets, or has just been asked for.
func (e *route) inUse(now time.Time) bool { return now.Sub(e.used) < activeRouteTimeout }

// mayCarry is inUse for a route that must not move, where the first packets may have yet to be reported.
func (e *route) mayCarry(now time.Time) bool {
	return e != nil && e.valid && (e.inUse(now) || now.Sub(e.replied) < activeRouteTimeout)
}

// Routes returns the table, in address order.
func (r *Router) Routes() []Route {
	rows := make([]Route, 0, len(r.routes))
	for _, e := range r.routesWhere(func(e *route) bool { return !e.own }) {
		rows = append(rows, e.row())
	}
	return rows
}

// routesWhere sorts its answer, so that a run can be repeated.
func (r *Router) routesWhere(match func(*route) bool) []*route {
	var found []*route
	for _, e := range r.routes {
		if match(e) {
			found = append(found, e)
		}
	}
	slices.SortFunc(found, func(a, b *route) int { return a.destination.Compare(b.destination) })
	return found
}

// longest returns the row with the longest prefix that holds the name, of those that match.
func (r *Router) longest(name netip.Addr, match func(*route) bool) *route {
	if e := r.routes[prefixOf(name, 0)]; e != nil && match(e) {
		return e
	}
	for bits := 31; bits > 0 && name != anywhere; bits-- {
		if r.subnets[bits] > 0 {
			if e := r.routes[prefixOf(name, uint8(bits))]; e != nil && match(e) {
				return e
			}
		}
	}
	return nil
}

func (r *Router) knownRoute(name netip.Addr) *route {
	return r.longest(name, func(*route) bool { return true })
}
func (r *Router) validRoute(name netip.Addr) *route {
	return r.longest(name, func(e *route) bool { return e.valid })
}
func (r *Router) ownSubnet(name netip.Addr) *route {
	return r.longest(name, func(e *route) bool { return e.own })
}

// entry returns the destination's row, adding it if there is room.
func (r *Router) entry(destination netip.Prefix, name netip.Addr, wanted bool) *route {
	e := r.routes[destination]
	if e == nil {
		if len(r.routes) >= MaxRoutes || (!wanted && len(r.routes) >= MaxRoutes-reservedRoutes) {
			r.stats.Overflowed++
			return nil
		}
		e = &route{destination: destination, name: name}
		r.routes[destination] = e
		r.subnets[destination.Bits()%32]++
	}
	return e
}

// heard makes the route to a neighbour whose message has come (§6.5, §6.7).
func (r *Router) heard(now time.Time, n mesh.Hop) {
	if state := r.neighbour(now, n); state != nil {
		state.heard = now
		r.welcomeBack(now, state)
	}
	// A route with no proof would carry on the packets of a neighbour whose own is stale, and so keep that alive.
	if r.ownSubnet(n.Address) != nil || r.isUnproved(r.routes[prefixOf(n.Address, 0)]) {
		return
	}
	e := r.entry(prefixOf(n.Address, 0), n.Address, true)
	if e == nil {
		return
	}
	// A neighbour on two interfaces keeps the one that it has.
	if !e.valid || (e.next.Address != n.Address && r.isShortCut(now, e, n, 1)) {
		r.point(now, e, n, 1)
	}
	if e.next == n {
		r.confirm(now, e, activeRouteTimeout)
	}
}

// offer is a route that a message tells of.
type offer struct {
	name     netip.Addr
	bits     uint8
	via      mesh.Hop
	hops     int
	seq      sequence
	lifetime time.Duration
	end      netip.Addr
}

// consider takes a route if it is fresher or shorter than ours (§6.2). It
// returns the valid route that we then have, if that may be passed on.
func (r *Router) consider(now time.Time, o offer) *route {
	if r.isOwn(o.name) || r.ownSubnet(o.name) != nil {
		return nil // a route to oneself can close a loop
	}
	e := r.entry(prefixOf(o.name, o.bits), o.name, r.discovery(o.name) != nil)
	if e == nil {
		return nil
	}
	if r.isUnproved(e) && !r.prove(now, e, o) {
		return nil
	}
	if o.bits == 0 && o.via.Address == o.name && e.hasSeq && (!e.valid || e.next.Address == o.name) {
		// Its own word is never stale, though its number may be lower after a
		// restart. A route of one hop is in no loop, under any number.
		r.raiseNeighbour(now, e, o)
		o.seq, o.hops = later(e.seq, o.seq), 1
	}
	if (!e.hasSeq || o.seq.atLeast(e.seq)) && !e.refuses(now, o) {
		fresher := !e.hasSeq || o.seq.after(e.seq)
		if !e.valid || fresher || (o.hops < e.hops && (e.next == o.via || r.isShortCut(now, e, o.via, o.hops))) {
			r.point(now, e, o.via, o.hops)
		}
		e.seq, e.hasSeq, e.vouched = o.seq, true, true
		if e.next == o.via {
			if e.end != o.end && r.hasAlternate(now, e) {
				e.alternates.list = nil
				r.publishAlternates(now, e)
			}
			e.end = o.end
			r.confirm(now, e, o.lifetime)
		}
		r.dropAlternates(now, e, mesh.Hop{})
	}
	if !e.valid || !e.vouched {
		return nil
	}
	return e
}

func (r *Router) point(now time.Time, e *route, via mesh.Hop, hops int) {
	changed, before := !e.valid || e.next != via, e.hops
	if changed {
		e.expires = time.Time{} // what the last next hop promised, this one has not
		if e.next != via {
			e.moving = moving{}
		}
	}
	e.next = via
	e.hops = hops
	e.valid = true
	e.awaitsEnd = time.Time{}
	if changed {
		r.changed(e)
	}
	r.dropAlternates(now, e, mesh.Hop{})
	if repaired := r.found(now, e); repaired && hops > before {
		r.reportLonger(e)
	}
}

func (r *Router) confirm(now time.Time, e *route, lifetime time.Duration) {
	e.confirmed = now
	r.extend(e, now.Add(lifetime))
}

func (r *Router) extend(e *route, until time.Time) {
	if until.After(e.expires) {
		e.expires = until
		r.nextExpiry = deadline.Earliest(r.nextExpiry, until)
	}
}

// used records that packets have just been sent to the destination (§6.2).
func (r *Router) used(now time.Time, destination netip.Addr) {
	name, ok := r.nameOf(destination)
	e := r.validRoute(name)
	if !ok || e == nil {
		return
	}
	if narrower := r.knownRoute(name); narrower != e && len(narrower.precursors) > 0 {
		// Subnets that overlap: a neighbour may still follow the narrower route to us, and we the wider to it.
		r.report(narrower)
	}
	e.used, e.carried, e.name = now, now, name
	r.confirm(now, e, activeRouteTimeout)
	if hop := r.validRoute(e.next.Address); hop != nil && hop.next == e.next && hop.hops == 1 {
		r.confirm(now, hop, activeRouteTimeout)
	}
	r.seekBetter(now, e)
	r.refill(now, e)
}

func (r *Router) invalidate(now time.Time, e *route) {
	if e.vouched || e.own {
		e.seq++
	}
	e.valid, e.vouched, e.own = false, false, false
	r.dropAlternates(now, e, mesh.Hop{})
	if d := r.repairOf(e); d != nil {
		d.early = false
		if !d.sent {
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
	for _, e := range r.routesWhere(func(e *route) bool { return !e.own && !now.Before(e.expires) }) {
		switch {
		case e.valid:
			r.invalidate(now, e)
		case r.repairOf(e) != nil:
			// The row stays for its search. Its number goes, or a destination that never reaches it stays lost.
			e.hasSeq, e.seq = false, 0
			r.extend(e, now.Add(pathDiscoveryTime))
		default:
			delete(r.routes, e.destination)
			r.subnets[e.destination.Bits()%32]--
		}
	}
	r.nextExpiry = time.Time{}
	for _, e := range r.routes {
		if !e.own {
			r.nextExpiry = deadline.Earliest(r.nextExpiry, e.expires)
		}
	}
	// One pass over a large table serves many expiries.
	if !r.nextExpiry.IsZero() {
		r.nextExpiry = deadline.Latest(r.nextExpiry, now.Add(100*time.Millisecond))
	}
}
