package aodv

import (
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/base/deadline"
	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/base/rate"
)

// ackWait is longer than the RFC's NEXT_HOP_WAIT. It outlasts ARP, and a fade
// after which the reply is sent again.
const ackWait = 400 * time.Millisecond

// neighbour is what is remembered of one.
type neighbour struct {
	heard      time.Time
	shunned    time.Time // until when its requests are ignored (§6.8)
	avoided    time.Time // until when, by its own word, the link is marginal
	askedAbout time.Time // when the monitor last was
	left       time.Time // until when it is known to be moving its routes off the link
	suspected  time.Time // when its link last turned so
	wasDown    bool      // and has not been heard since
	requests   rate.Bucket
	// The last reply that it was sent.
	replied   time.Time
	repliedOf [2]netip.Addr
}

type awaitedAck struct {
	from mesh.Hop
	due  time.Time
}

// helloDuty is an interface on which a neighbour goes by hellos.
type helloDuty struct {
	iface      int
	due, until time.Time
}

// neighbour returns nil if the table is full of neighbours that were just heard.
func (r *Router) neighbour(now time.Time, n mesh.Hop) *neighbour {
	if r.neighbours[n] == nil {
		if len(r.neighbours) >= MaxNeighbours && !now.Before(r.nextPrune) {
			r.nextPrune = now.Add(time.Second)
			maps.DeleteFunc(r.neighbours, func(_ mesh.Hop, state *neighbour) bool { return now.Sub(state.heard) > blacklistTimeout })
		}
		if len(r.neighbours) >= MaxNeighbours {
			r.stats.Overflowed++
			return nil
		}
		r.neighbours[n] = &neighbour{}
	}
	return r.neighbours[n]
}

// sendReply asks for an acknowledgement where the link is in doubt (§6.7): it
// is marginal, or the same reply has lately had to be sent before.
func (r *Router) sendReply(now time.Time, to mesh.Hop, m rrep) {
	if state := r.neighbour(now, to); state != nil {
		of := [2]netip.Addr{m.destination, m.originator}
		m.wantsAck = r.isMarginal(now, to) || (state.repliedOf == of && now.Sub(state.replied) < netTraversalTime)
		state.replied, state.repliedOf = now, of
	}
	if m.wantsAck && !slices.ContainsFunc(r.awaited, func(a awaitedAck) bool { return a.from == to }) {
		r.awaited = append(r.awaited, awaitedAck{to, now.Add(ackWait)})
	}
	// Some routers pass a reply on with one less than the TTL that it came with.
	r.send(to, netDiameter, m)
}

// acknowledged takes any proof that the link carries our frames.
func (r *Router) acknowledged(from mesh.Hop) {
	r.awaited = slices.DeleteFunc(r.awaited, func(a awaitedAck) bool { return a.from == from })
	if state := r.neighbours[from]; state != nil {
		state.shunned = time.Time{}
	}
}

func (r *Router) missAcks(now time.Time) {
	r.awaited = slices.DeleteFunc(r.awaited, func(a awaitedAck) bool {
		if state := r.neighbours[a.from]; state != nil && deadline.Due(a.due, now) {
			state.shunned = now.Add(blacklistTimeout)
		}
		return deadline.Due(a.due, now)
	})
}

// oweHellos notes a neighbour that sends hellos, and so may take our silence for a failure (§6.9).
func (r *Router) oweHellos(now time.Time, iface int) {
	i := slices.IndexFunc(r.hellos, func(h helloDuty) bool { return h.iface == iface })
	if i < 0 {
		i, r.hellos = len(r.hellos), append(r.hellos, helloDuty{iface: iface, due: now})
	}
	r.hellos[i].until = now.Add(deletePeriod)
}

func (r *Router) sendHellos(now time.Time) {
	r.hellos = slices.DeleteFunc(r.hellos, func(h helloDuty) bool { return now.After(h.until) })
	for i, h := range r.hellos {
		if deadline.Due(h.due, now) {
			// A little early, so that one lost hello does not make the next too late.
			r.hellos[i].due = now.Add(helloInterval * 9 / 10)
			r.sendHello(h.iface)
		}
	}
}

// sendHello asks for none in return.
func (r *Router) sendHello(iface int) {
	own := r.addressOn(iface)
	r.send(mesh.Hop{Interface: iface}, 1,
		rrep{destination: own, destinationSeq: r.seq, originator: own, lifetime: allowedHelloLoss * helloInterval, answer: true})
}

func (r *Router) addressOn(iface int) netip.Addr {
	if address, own := r.sources[iface]; own {
		return address
	}
	return r.addresses[0]
}
