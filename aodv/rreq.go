package aodv

import (
	"net/netip"
	"slices"
	"time"
)

type requestKey struct {
	originator netip.Addr
	id         uint32
}

type seenRequest struct {
	requestKey
	at time.Time
}

// requests remembers each request for as long as copies of it may travel.
type requests struct {
	seen  map[requestKey]struct{}
	order []seenRequest
}

func (s *requests) forgetBefore(limit time.Time) {
	for len(s.order) > 0 && s.order[0].at.Before(limit) {
		delete(s.seen, s.order[0].requestKey)
		s.order = s.order[1:]
	}
}

// isNew records a request. A full table refuses it, because forgetting an
// older one could let a flood circle.
func (r *Router) isNew(now time.Time, key requestKey) bool {
	s := &r.requests
	s.forgetBefore(now.Add(-pathDiscoveryTime))
	if _, seen := s.seen[key]; seen {
		return false
	}
	if len(s.order) >= MaxRequests {
		r.stats.Overflowed++
		return false
	}
	s.seen[key], s.order = struct{}{}, append(s.order, seenRequest{key, now})
	return true
}

type delayedRequest struct {
	rreq
	ttl int
	due time.Time
}

// request handles a RREQ (§6.5, §6.6).
func (r *Router) request(now time.Time, from Neighbour, ttl int, m rreq) {
	// Even of a shunned neighbour: the route has its link checked again.
	r.heard(now, from)
	if e := r.routes[from.Address]; e != nil && e.next == from && now.Before(e.shunned) {
		return // unrecorded, so that a copy which comes another way counts
	}
	if r.isOwn(m.originator) || !r.isNew(now, requestKey{m.originator, m.id}) {
		return
	}
	m.hops++
	lifetime := max(2*netTraversalTime-2*time.Duration(m.hops)*nodeTraversalTime, activeRouteTimeout)
	back := r.offer(now, m.originator, from, int(m.hops), m.originatorSeq, now.Add(lifetime))
	if back == nil {
		return // no reply could find its way
	}
	e := r.routes[m.destination]
	switch {
	case r.isOwn(m.destination):
		if !m.unknown {
			r.seq = later(r.seq, m.destinationSeq)
		}
		r.send(back.next, 1, rrep{destination: m.destination, destinationSeq: r.seq, originator: m.originator, lifetime: myRouteTimeout})
	case canAnswer(now, e, back, m):
		e.used = now
		r.advertise(now, e, back)
		if m.gratuitous {
			r.advertise(now, back, e)
		}
	case ttl <= 1:
	case len(r.delayed) >= maxDelayed:
		r.stats.Overflowed++
	default:
		if e != nil && e.hasSeq && (m.unknown || e.seq.after(m.destinationSeq)) {
			m.unknown, m.destinationSeq = false, e.seq
		}
		// Pass on the way back that we really have, which may be better than this one.
		m.hops, m.originatorSeq = uint8(back.hops), back.seq
		r.delayed = append(r.delayed, delayedRequest{m, ttl - 1, now.Add(time.Duration(r.random.Int64N(int64(maxJitter))))})
	}
}

// canAnswer reports whether e may answer for the destination (§6.6). Besides
// the RFC's tests, it must outlive the reply's journey, and must not lead back
// to the neighbour that is to be told of it.
func canAnswer(now time.Time, e, back *route, m rreq) bool {
	return e != nil && e.valid && e.vouched && !m.destinationOnly &&
		(m.unknown || !m.destinationSeq.after(e.seq)) &&
		e.expires.Sub(now) > activeRouteTimeout/2 && e.next.Address != back.next.Address
}

func (r *Router) forwardDelayed(now time.Time) {
	r.delayed = slices.DeleteFunc(r.delayed, func(d delayedRequest) bool {
		if now.Before(d.due) {
			return false
		}
		r.send(Neighbour{}, d.ttl, d.rreq)
		return true
	})
}
