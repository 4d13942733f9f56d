package aodv

import (
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/base/mesh"
)

// pendingError waits for the rate limit. It is addressed as a Send is.
type pendingError struct {
	unreachable
	to       mesh.Hop
	noDelete bool
}

// lost names a subnet by its first address (§6.11).
func (e *route) lost() unreachable { return unreachable{e.destination.Addr(), e.seq} }

// routeError handles a RERR (§6.11, case iii).
func (r *Router) routeError(now time.Time, from mesh.Hop, m rerr) {
	for _, u := range m.unreachable {
		// A router that knows no subnets names the address of the packet that it could not send.
		name, ok := r.nameOf(u.destination)
		if e := r.validRoute(name); e != nil && !m.noDelete {
			r.dropAlternates(now, e, from)
		}
		e := r.longest(name, func(e *route) bool { return e.valid && e.next.Address == from.Address })
		switch {
		case !ok || e == nil:
		case m.noDelete:
			r.reportLonger(e)
		case !r.failOver(now, e):
			r.invalidate(now, e)
			// The RFC copies the number, which may lower ours and so allow a loop.
			// Zero comes from a node that has forgotten it.
			if e.hasSeq && u.seq != 0 && u.destination == e.destination.Addr() {
				e.seq = later(e.seq, u.seq)
			}
			r.report(e)
		}
	}
}

// both returns an address that reaches two others.
func both(a, b mesh.Hop) mesh.Hop {
	switch {
	case a == b:
		return a
	case a.Interface == b.Interface:
		return mesh.Hop{Interface: a.Interface}
	}
	return mesh.Hop{}
}

func (r *Router) tellPrecursors(e *route, noDelete bool) {
	if len(e.precursors) == 0 {
		return
	}
	p := pendingError{e.lost(), e.precursors[0], noDelete}
	for _, n := range e.precursors {
		p.to = both(p.to, n)
	}
	r.queue(p)
}

// report tells the neighbours that use an invalid route.
func (r *Router) report(e *route) {
	r.tellPrecursors(e, false)
	e.precursors = nil
}

// reportLonger tells them that a repair has made it longer (§6.12).
func (r *Router) reportLonger(e *route) { r.tellPrecursors(e, true) }

func (r *Router) queueError(u unreachable, to mesh.Hop) { r.queue(pendingError{u, to, false}) }

func (r *Router) queue(p pendingError) {
	if len(r.errors) >= MaxRoutes {
		r.stats.Overflowed++
		return
	}
	r.errors = append(r.errors, p)
}

func (r *Router) sendErrors(now time.Time) {
	for len(r.errors) > 0 && !now.Before(r.rerrLimit.freeAt()) {
		m, to := rerr{noDelete: r.errors[0].noDelete}, r.errors[0].to
		for ; len(r.errors) > 0 && len(m.unreachable) < maxUnreachable && r.errors[0].noDelete == m.noDelete; r.errors = r.errors[1:] {
			p := r.errors[0]
			// A route that came back while its error waited is no longer news.
			e := r.knownRoute(p.destination)
			if back := e != nil && (e.valid || e.own); back == p.noDelete && !slices.Contains(m.unreachable, p.unreachable) {
				m.unreachable = append(m.unreachable, p.unreachable)
			}
			to = both(to, p.to)
		}
		if len(m.unreachable) > 0 && r.rerrLimit.allow(now) {
			r.send(to, 1, m)
		}
	}
}
