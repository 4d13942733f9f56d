package aodv

import (
	"slices"
	"time"
)

// pendingError waits for the rate limit. With no neighbour it is for all.
type pendingError struct {
	unreachable
	to Neighbour
}

// Leave ends every route, and tells the neighbours. Without this they would go
// on sending to a node whose radio answers but which no longer forwards.
func (r *Router) Leave(now time.Time) Work {
	r.discoveries, r.delayed = nil, nil
	for _, e := range r.routesWhere(func(*route) bool { return true }) {
		if e.valid {
			r.invalidate(now, e)
		}
		r.queueError(unreachable{e.destination, e.seq}, Neighbour{})
	}
	r.rerrLimit = newLimiter(rerrRateLimit)
	return r.Step(now)
}

// routeError handles a RERR (§6.11, case iii).
func (r *Router) routeError(now time.Time, from Neighbour, m rerr) {
	if m.noDelete {
		return // the route was repaired, and still works
	}
	for _, u := range m.unreachable {
		e := r.validRoute(u.destination)
		if e == nil || e.next.Address != from.Address {
			continue
		}
		r.invalidate(now, e)
		// The RFC copies the number, which may lower ours and so allow a loop.
		// Zero comes from a node that has forgotten it.
		if e.hasSeq && u.seq != 0 {
			e.seq = later(e.seq, u.seq)
		}
		r.report(e)
	}
}

// report tells the neighbours that use an invalid route.
func (r *Router) report(e *route) {
	switch lost := (unreachable{e.destination, e.seq}); len(e.precursors) {
	case 0:
	case 1:
		r.queueError(lost, e.precursors[0])
	default:
		r.queueError(lost, Neighbour{})
	}
	e.precursors = nil
}

func (r *Router) queueError(u unreachable, to Neighbour) {
	if len(r.errors) >= MaxRoutes {
		r.stats.Overflowed++
		return
	}
	r.errors = append(r.errors, pendingError{u, to})
}

func (r *Router) sendErrors(now time.Time) {
	// A route that came back while its error waited is no longer news.
	r.errors = slices.DeleteFunc(r.errors, func(p pendingError) bool { return r.validRoute(p.destination) != nil })
	for len(r.errors) > 0 && r.rerrLimit.allow(now) {
		batch := r.errors[:min(len(r.errors), maxUnreachable)]
		r.errors = r.errors[len(batch):]
		var m rerr
		to := batch[0].to
		for _, p := range batch {
			m.unreachable = append(m.unreachable, p.unreachable)
			if p.to != to {
				to = Neighbour{}
			}
		}
		r.send(to, 1, m)
	}
}
