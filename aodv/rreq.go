package aodv

import (
	"net/netip"
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/base/rate"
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
	taken rate.Bucket
}

func (s *requests) forgetBefore(limit time.Time) {
	for len(s.order) > 0 && s.order[0].at.Before(limit) {
		delete(s.seen, s.order[0].requestKey)
		s.order = s.order[1:]
	}
}

func (s *requests) forgetLast() {
	last := len(s.order) - 1
	delete(s.seen, s.order[last].requestKey)
	s.order = s.order[:last]
}

// isNew records a request, unless it is past a limit. A full table refuses it,
// because forgetting an older one could let a flood circle.
func (r *Router) isNew(now time.Time, from *neighbour, key requestKey) bool {
	s := &r.requests
	s.forgetBefore(now.Add(-pathDiscoveryTime))
	if _, seen := s.seen[key]; seen {
		return false
	}
	originator := r.routes[prefixOf(key.originator, 0)]
	if (originator != nil && !originator.requests.Allow(now, rate.PerSecond(RequestsPerOriginator))) ||
		!from.requests.Allow(now, rate.PerSecond(RequestsPerNeighbour)) || !s.taken.Allow(now, rate.PerSecond(RequestsPerNode)) {
		r.stats.Throttled++
		return false
	}
	if len(s.order) >= MaxRequests {
		r.stats.Overflowed++
		return false
	}
	s.seen[key], s.order = struct{}{}, append(s.order, seenRequest{key, now})
	return true
}

// delayedRequest is to be passed on or, if it is from a neighbour, to be taken.
type delayedRequest struct {
	rreq
	ttl  int
	due  time.Time
	from mesh.Hop
	on   int // the interface, for one that has waited out that one's cost
	// overheard counts the neighbours that have passed the same query on meanwhile.
	overheard int
}

func (r *Router) delay(d delayedRequest) {
	if len(r.delayed) >= maxDelayed {
		r.stats.Overflowed++
		return
	}
	r.delayed = append(r.delayed, d)
}

// request handles a RREQ.
func (r *Router) request(now time.Time, from mesh.Hop, ttl int, m rreq) {
	state := r.neighbour(now, from)
	if state == nil {
		return
	}
	if slices.ContainsFunc(m.avoid, r.isOwn) {
		state.avoided = now.Add(avoidFor)
	}
	wait := mesh.DelayFor(r.cost(now, from))
	if m.move.leaves.IsValid() {
		wait = mesh.DelayFor(mesh.Toll(r.cost(now, from)))
	}
	switch {
	case m.move.leaves.IsValid() && m.move.budget == 0:
		wait = 0 // it follows a route
	case !r.charge(now, from, state, &m) || (m.query.asker.IsValid() && r.mayBeWeak(now, from)):
		return
	case now.Before(state.shunned) || r.wouldMove(now, from, m):
		wait = max(wait, headStart) // the link of a shunned neighbour may be found to be back meanwhile
	}
	if wait == 0 {
		r.takeRequest(now, from, ttl, m)
	} else {
		state.heard = now
		if len(r.delayed) < maxDelayed/2 { // the rest is for passing requests on
			r.delay(delayedRequest{rreq: m, ttl: ttl, due: now.Add(wait), from: from})
		}
	}
}

// wouldMove reports whether a request would take a route in use to another neighbour, though it is no repair of that flow. The two
// directions of a connection would then part, and a relay's firewall that sees only one drops it.
// So a copy from the route's own next hop gets a head start.
func (r *Router) wouldMove(now time.Time, from mesh.Hop, m rreq) bool {
	back := r.routes[prefixOf(m.originator, 0)]
	_, ours := r.ownReply(m)
	return back.mayCarry(now) && back.next != from && back.hops <= int(m.hops)+1 &&
		!m.query.asker.IsValid() && !m.move.leaves.IsValid() && !ours && !r.knownRoute(m.destination).mayCarry(now)
}

// takeRequest is §6.5 and §6.6.
func (r *Router) takeRequest(now time.Time, from mesh.Hop, ttl int, m rreq) {
	// Even of a shunned neighbour: the route has its link checked again.
	r.heard(now, from)
	if r.staysOut(now, m) {
		return
	}
	subnet := r.ownSubnet(m.destination)
	if r.waiting() && m.destinationOnly && (subnet != nil || r.isOwn(m.destination)) {
		return // our number may be a guess, and would prove nothing
	}
	if subnet != nil && !m.unknown {
		subnet.seq.catchUp(m.destinationSeq)
	} else if r.isOwn(m.destination) && !m.unknown {
		r.seq.catchUp(m.destinationSeq)
	}
	// A shunned request goes unrecorded, so that a copy which comes another way counts.
	state := r.neighbours[from]
	if state == nil || now.Before(state.shunned) || r.isOwn(m.originator) {
		return
	}
	if m.query.asker.IsValid() {
		if !r.waiting() {
			r.takeQuery(now, from, m)
		}
		return
	}
	if !r.isNew(now, state, requestKey{m.originator, m.id}) {
		return
	}
	asked := m
	m.hops++
	lifetime := max(2*netTraversalTime-2*time.Duration(m.hops)*nodeTraversalTime, activeRouteTimeout)
	back := r.consider(now, offer{name: m.originator, via: from, hops: int(m.hops), seq: m.originatorSeq, lifetime: lifetime})
	if back == nil {
		// No reply could find its way. By a copy that comes another way, one may.
		r.requests.forgetLast()
		r.putOff(now, prefixOf(m.originator, 0), from, ttl, asked)
		return
	}
	answer, ours := r.ownReply(m)
	switch e := r.knownRoute(m.destination); {
	case ours:
		back.replied = now
		r.sendReply(now, back.next, answer)
	case canAnswer(now, e, back, m) && !r.isCostly(now, e.next):
		e.used, e.name = now, m.destination
		r.advertise(now, e, back)
		if m.gratuitous {
			r.advertise(now, back, e)
		}
	case ttl > 1:
		if e != nil && e.hasSeq && (m.unknown || e.seq.after(m.destinationSeq)) {
			m.unknown, m.destinationSeq = false, e.seq
		}
		// Pass on the way back that we really have, which may be better than this one.
		m.hops, m.originatorSeq, m.avoid = uint8(back.hops), back.seq, r.avoided()
		if m.move.leaves.IsValid() {
			r.passMoveOn(now, e, back, ttl-1, m)
		} else {
			r.delay(delayedRequest{rreq: m, ttl: ttl - 1, due: now.Add(r.jitter())})
		}
	}
}

func (r *Router) jitter() time.Duration { return time.Duration(r.random.Int64N(int64(maxJitter))) }

// ownReply answers a request for this node, or for a subnet of its own.
func (r *Router) ownReply(m rreq) (answer rrep, ours bool) {
	answer = rrep{destination: m.destination, destinationSeq: r.seq, originator: m.originator, lifetime: myRouteTimeout}
	subnet := r.ownSubnet(m.destination)
	if subnet != nil {
		answer.bits = uint8(subnet.destination.Bits() % 32)
		answer.destinationSeq = subnet.seq
		answer.end = r.endOf(subnet)
	}
	return answer, subnet != nil || r.isOwn(m.destination)
}

// canAnswer reports whether e may answer for the destination (§6.6). Besides
// the RFC's tests, it must outlive the reply's journey, and must not lead back
// to the neighbour that is to be told of it.
func canAnswer(now time.Time, e, back *route, m rreq) bool {
	return e != nil && e.valid && e.vouched && !m.destinationOnly && !differ(m.end, e.end) && e.next.Address != m.shunned &&
		(m.unknown || e.seq.atLeast(m.destinationSeq)) &&
		e.expires.Sub(now) > activeRouteTimeout/2 && e.next.Address != back.next.Address
}

func (r *Router) forwardDelayed(now time.Time) {
	var due []delayedRequest
	r.delayed = slices.DeleteFunc(r.delayed, func(d delayedRequest) bool {
		if !now.Before(d.due) {
			due = append(due, d)
		}
		return !now.Before(d.due)
	})
	for _, d := range due {
		switch {
		case d.from.Address.IsValid():
			r.takeRequest(now, d.from, d.ttl, d.rreq)
		case d.on != 0:
			r.send(mesh.Hop{Interface: d.on}, d.ttl, d.rreq)
		default:
			r.broadcast(now, d.ttl, d.rreq)
		}
	}
}
