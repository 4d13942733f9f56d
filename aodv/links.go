package aodv

import (
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/base/mesh"
)

// searchLead is about what a search over a few hops takes on slow routers.
const searchLead = 80 * time.Millisecond

// A broadcast is never retried by the radio, and one lost to a fade would stall
// a running flow for a whole ring's timeout. So a repair repeats its first request.
const (
	quickRequests = 2
	quickWait     = 2 * searchLead
)

// linkSuspect ends no route and tells no neighbour. But few fades last most of
// the lfn, so a search then starts early, to have a route by the verdict.
func (r *Router) linkSuspect(now time.Time, n mesh.Hop, timeout time.Duration) {
	if state := r.neighbour(now, n); state != nil && timeout > 0 {
		state.suspected = now
	}
	for _, e := range r.routesWhere(func(e *route) bool { return e.valid && e.next == n && e.inUse(now) }) {
		if !now.Before(e.homeUntil) || e.home == n {
			e.home, e.homeUntil = n, now.Add(exitPatience)
		}
		r.refillNow(now, e)
		if timeout > 0 {
			r.callOffMove(e) // its budget would refuse ways that are now welcome
		}
		if timeout <= 0 || r.repairOf(e) != nil {
			continue
		}
		if d := r.discover(now, e.name, e); d != nil {
			d.early, d.quick, d.due = true, quickRequests, now.Add(timeout-min(searchLead, timeout/2))
		}
	}
}

// linkUp calls off the searches of linkSuspect. For routes that a
// failure has ended, it asks the neighbour itself: on a poor link a unicast
// frame has the radio's retries, where a broadcast would be lost. These have a
// limit of their own, since the searches have spent theirs while nobody could hear.
func (r *Router) linkUp(now time.Time, n mesh.Hop) {
	for _, d := range r.discoveries {
		if e := d.route; e != nil && !e.valid && (e.next == n || d.urgent) && d.sent && r.returnLimit.allow(now) {
			r.send(n, d.ttl, r.newRequest(now, d))
		}
	}
	r.acknowledged(n)
	for i, d := range r.delayed {
		if d.from == n && !r.isMarginal(now, n) {
			r.delayed[i].due = now // its request came a moment before this node's own probe was answered
		}
	}
	r.welcomeBack(now, r.neighbours[n])
	r.discoveries = slices.DeleteFunc(r.discoveries, func(d *discovery) bool { return d.early && !d.voluntary && d.route.next == n })
	r.comeHome(now, n)
}

// comeHome undoes what a blink has done. Hellos would not have noticed it, and the way that was found in haste may be
// longer or poorer. Only this neighbour is asked, and its fresher answer moves both directions back.
func (r *Router) comeHome(now time.Time, n mesh.Hop) {
	for _, e := range r.routesWhere(func(e *route) bool { return e.home == n && now.Before(e.homeUntil) }) {
		e.homeUntil = time.Time{}
		if !e.valid || e.next == n || r.isCostly(now, n) || r.repairOf(e) != nil || !r.returnLimit.allow(now) {
			continue
		}
		if d := r.discover(now, e.name, e); d != nil {
			d.early, d.voluntary, d.sent, d.rings, d.due = true, true, true, 1, now.Add(ringTraversalTime(d.ttl))
			r.send(n, d.ttl, r.newRequest(now, d))
		}
	}
}

// linkDown ends every route through a neighbour (§6.11, case i). Those in use
// move to an alternate, or else are repaired if they can be (§6.12).
func (r *Router) linkDown(now time.Time, n mesh.Hop) {
	// We hear it, and yet it is down: only broadcasts pass, or only one way (§6.8).
	var awaitsEnd time.Time
	if state := r.neighbours[n]; state != nil {
		state.wasDown, awaitsEnd = true, state.suspected.Add(exitPatience)
		if now.Sub(state.heard) < activeRouteTimeout/2 {
			state.shunned = now.Add(blacklistTimeout)
		}
	}
	for _, e := range r.routesWhere(func(e *route) bool { return e.valid && (e.next == n || e.alternates != nil) }) {
		r.breakAt(now, e, n, awaitsEnd)
	}
}

// breakAt takes a route off a neighbour. Until a time, only its own router may end the new one.
func (r *Router) breakAt(now time.Time, e *route, n mesh.Hop, awaitsEnd time.Time) {
	r.dropAlternates(now, e, n)
	if e.next != n || r.failOver(now, e) {
		return
	}
	if e.end.IsValid() { // in use or not: a neighbour may just have begun a detour over it
		e.awaitsEnd = awaitsEnd
	}
	r.invalidate(now, e)
	d := r.repairOf(e)
	if d == nil && e.inUse(now) {
		d = r.discover(now, e.name, e)
		if d != nil {
			d.quick = quickRequests
		}
	}
	if d == nil {
		r.report(e)
	} else {
		d.repair = true
	}
}
