package aodv

import (
	"net/netip"
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/base/mesh"
)

// A route leaves a link that recedes, or is costly, while that still carries its packets. Its request has a budget, from which each
// link that it crosses takes its cost. So it is answered only by a better way, and no route flaps. At the first node whose
// route carries packets it stops spreading, and follows that to the destination, which gives it a new number.
// The rest of the path so stays as it is.

// move is what such a request carries. It is zero in any other.
type move struct {
	leaves netip.Addr // the next hop that the route is to leave
	budget uint8      // or zero once the request follows a route
}

const (
	// The pause between two tries doubles from firstMovePause, for a link that recedes. For any other it is the longest.
	firstMovePause, longestMovePause = 250 * time.Millisecond, 30 * time.Second
	// leftFor is how long a neighbour's wish to leave the link keeps routes from coming back to it by themselves.
	leftFor = 10 * time.Second
)

// moving is a route's part in that.
type moving struct {
	nextMove  time.Time
	movePause time.Duration
}

// budgetOf returns what a way may cost that is to replace a link, or zero if the link is good enough.
// One that stands still must be twice as costly as the new way.
func (r *Router) budgetOf(now time.Time, n mesh.Hop) int {
	switch cost := r.cost(now, n); {
	case r.outlooks[n].receding && cost > 1:
		return cost
	case slices.Contains(r.marginal, n):
		return cost - 1
	case max(r.outlooks[n].cost, r.costs[n.Interface]) > mesh.HighCost:
		return cost / 2
	}
	return 0
}

// seekBetter looks for another way if that is due, while the route goes on carrying packets.
func (r *Router) seekBetter(now time.Time, e *route) {
	budget := r.budgetOf(now, e.next)
	if budget == 0 || now.Before(e.nextMove) || r.repairOf(e) != nil {
		return
	}
	d := r.discover(now, e.name, e)
	if d == nil {
		return
	}
	d.early, d.voluntary, d.quick = true, true, quickRequests
	d.move = move{e.next.Address, uint8(budget)}
	e.movePause = min(max(2*e.movePause, firstMovePause), longestMovePause)
	if !r.outlooks[e.next].receding {
		e.movePause = longestMovePause
	}
	e.nextMove = now.Add(e.movePause)
}

func (r *Router) callOffMove(e *route) {
	r.discoveries = slices.DeleteFunc(r.discoveries, func(d *discovery) bool { return d.route == e && d.early && d.move != move{} })
}

// charge takes a link's cost from a request's budget. It reports false if the request may not cross the link.
func (r *Router) charge(now time.Time, from mesh.Hop, state *neighbour, m *rreq) bool {
	if m.move.budget == 0 {
		return true
	}
	r.unevenUntil = now.Add(avoidFor)
	if m.originator == from.Address && r.isOwn(m.move.leaves) {
		state.left = now.Add(leftFor)
		return false
	}
	left := int(m.move.budget) - mesh.Toll(r.cost(now, from))
	if left < 0 || !r.isWeighed(now, from) {
		return false
	}
	m.move.budget, m.isSpent = uint8(left), left == 0
	return true
}

// passMoveOn sends a request along this node's route if that carries packets, and otherwise spreads it while it has a budget left.
func (r *Router) passMoveOn(now time.Time, e, back *route, ttl int, m rreq) {
	follows := m.move.budget == 0 && !m.isSpent
	leadsOn := e != nil && e.valid && e.vouched && e.next.Address != back.next.Address && e.next.Address != m.originator &&
		(follows || now.Sub(e.carried) < activeRouteTimeout)
	switch {
	case leadsOn:
		m.move.budget = 0
		r.send(e.next, ttl, m)
	case m.move.budget > 0:
		r.delay(delayedRequest{rreq: m, ttl: ttl, due: now.Add(r.jitter())})
	}
}
