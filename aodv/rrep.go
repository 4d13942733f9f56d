package aodv

import "time"

// reply handles a RREP (§6.7).
func (r *Router) reply(now time.Time, from Neighbour, m rrep) {
	r.heard(now, from)
	if m.wantsAck {
		r.send(from, 1, rrepAck{})
	}
	if r.isOwn(m.destination) {
		return // a route to oneself can close a loop
	}
	lifetime := min(max(m.lifetime, nodeTraversalTime), maxLifetime)
	e := r.offer(now, m.destination, from, int(m.hops)+1, m.destinationSeq, now.Add(lifetime))
	if e == nil || m.originator == m.destination { // the second is a hello (§6.9)
		return
	}
	// The RFC drops a reply that does not improve our route, and so fails the
	// second of two nodes that seek one destination. We pass on the route we have.
	if back := r.validRoute(m.originator); back != nil && back.next.Address != e.next.Address {
		e.used = now
		r.advertise(now, e, back)
	}
}

// advertise tells the node at the end of one route about another.
func (r *Router) advertise(now time.Time, e, towards *route) {
	e.addPrecursor(towards.next)
	towards.addPrecursor(e.next)
	if hop := r.validRoute(e.next.Address); hop != nil {
		hop.addPrecursor(towards.next)
	}
	r.extend(towards, now.Add(activeRouteTimeout))
	r.send(towards.next, 1, rrep{
		hops: uint8(e.hops), destination: e.destination, destinationSeq: e.seq,
		originator: towards.destination, lifetime: max(e.expires.Sub(now), 0),
	})
}
