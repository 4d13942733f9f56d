package aodv

import (
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/plugin"
)

const maxAlternates = 3

// alternate is a further next hop. It obeys the rule that a route's own next hop
// does: its route is fresher than ours, or as fresh and shorter. So packets may
// take any of them at every node, and meet no loop.
type alternate struct {
	via     mesh.Hop
	hops    int
	seq     sequence
	expires time.Time
}

// alternates are those of one route, the cheapest first and then the oldest, and the state of the search for more.
type alternates struct {
	list       []alternate
	lastHad    time.Time
	asked      time.Time
	nextQuery  time.Time
	pause      time.Duration
	triedShort bool // the last query was for one that is as short as the route
}

func (a alternate) standsIn(now time.Time, e *route) bool {
	return e.valid && a.via != e.next && now.Before(a.expires) && (a.seq.after(e.seq) || (a.seq == e.seq && a.hops <= e.hops))
}

// keepAlternate takes the answer to a query. It is not made the route, though it be fresher or shorter:
// a connection that came back to a relay which it had left would be invalid to that relay's firewall.
func (r *Router) keepAlternate(now time.Time, o offer) bool {
	e := r.routes[prefixOf(o.name, o.bits)]
	if e == nil || e.alternates == nil || now.Sub(e.alternates.asked) > netTraversalTime {
		return false
	}
	a, s := alternate{o.via, o.hops, o.seq, now.Add(min(o.lifetime, myRouteTimeout))}, e.alternates
	if d := r.repairOf(e); (d != nil && d.sent) || !e.vouched || !a.standsIn(now, e) {
		return false
	}
	if (o.hops > e.hops && !r.longerAlternates) || o.hops > e.hops+extraHops || o.end != e.end || o.via == e.shuns(now) || r.isWeak(o.via) {
		return true // it is of no use
	}
	if i := slices.IndexFunc(s.list, func(old alternate) bool { return old.via == a.via }); i >= 0 {
		s.list[i] = a
	} else if len(s.list) < maxAlternates {
		s.list = append(s.list, a)
	}
	slices.SortStableFunc(s.list, func(a, b alternate) int { return r.weight(now, a.via, a.hops) - r.weight(now, b.via, b.hops) })
	s.lastHad, s.triedShort = now, false
	if o.hops <= e.hops || e.hops < 2 {
		s.pause = 0
	}
	r.publishAlternates(now, e)
	return true
}

// dropAlternates removes those that no longer stand in for the route, and any through a neighbour.
func (r *Router) dropAlternates(now time.Time, e *route, through mesh.Hop) {
	s := e.alternates
	if s == nil {
		return
	}
	before := len(s.list)
	s.list = slices.DeleteFunc(s.list, func(a alternate) bool { return a.via == through || !a.standsIn(now, e) })
	if len(s.list) < before {
		r.publishAlternates(now, e)
	}
}

func (r *Router) publishAlternates(now time.Time, e *route) {
	order := plugin.Alternates{Prefix: e.destination}
	for i, a := range e.alternates.list {
		order.Hops = append(order.Hops, a.via)
		if i == 0 || a.expires.Sub(now) < order.Duration {
			order.Duration = max(a.expires.Sub(now), 0)
		}
	}
	r.work.orders = append(r.work.orders, order)
}

func (r *Router) hasAlternate(now time.Time, e *route) bool {
	r.dropAlternates(now, e, mesh.Hop{})
	return e.alternates != nil && len(e.alternates.list) > 0
}

// failOver makes an alternate the route. No neighbour need hear of it.
func (r *Router) failOver(now time.Time, e *route) bool {
	if !r.hasAlternate(now, e) || !e.inUse(now) {
		return false
	}
	a := e.alternates.list[0]
	e.seq = a.seq
	r.point(now, e, a.via, a.hops)
	r.confirm(now, e, activeRouteTimeout)
	return true
}
