package aodv

import (
	"net/netip"
	"time"

	"github.com/ulfra/ulfra/internal/base/mesh"
)

// reply handles a RREP (§6.7).
func (r *Router) reply(now time.Time, from mesh.Hop, m rrep) {
	r.heard(now, from)
	if m.wantsAck {
		r.send(from, 1, rrepAck{})
	}
	isHello := m.originator == m.destination // §6.9
	if isHello && !m.answer {
		r.oweHellos(now, from.Interface)
	}
	if isHello && r.isUnproved(r.routes[prefixOf(m.destination, m.bits)]) {
		return
	}
	o := offer{m.destination, m.bits, from, int(m.hops) + 1, m.destinationSeq, min(max(m.lifetime, nodeTraversalTime), maxLifetime), m.end}
	if r.isOwn(m.originator) && r.keepAlternate(now, o) {
		return
	}
	e := r.consider(now, o)
	if e == nil && !r.isOwn(m.originator) {
		m.wantsAck = false
		r.putOff(now, prefixOf(m.destination, m.bits), from, 0, m)
	}
	if e == nil || isHello {
		return
	}
	if r.isOwn(m.originator) {
		r.answerAskers(now, e)
		return
	}
	// The RFC drops a reply that does not improve our route, and so fails the
	// second of two nodes that seek one destination. We pass on the route we have.
	if back := r.validRoute(m.originator); back != nil && back.next.Address != e.next.Address {
		e.used, e.name = now, m.destination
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
	// Replies alone must not keep a route alive for longer than its next hop remembers it.
	if now.Sub(towards.confirmed) < activeRouteTimeout {
		r.extend(towards, now.Add(activeRouteTimeout))
	}
	towards.replied = now
	r.sendReply(now, towards.next, e.reply(now, towards.name))
}

func (e *route) reply(now time.Time, originator netip.Addr) rrep {
	return rrep{
		hops: uint8(e.hops), destination: e.name, bits: uint8(e.destination.Bits() % 32), destinationSeq: e.seq,
		originator: originator, lifetime: max(e.expires.Sub(now), 0), end: e.end,
	}
}
