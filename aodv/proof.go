package aodv

import (
	"net/netip"
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/base/mesh"
)

// After a crash, a neighbour may still route through this node under a number that it has forgotten, and
// so offer it a route that leads back here. The RFC has it route nothing until those are gone (§6.13).
// But a route is safe at once if its number is higher than any from before the crash. So the node asks the
// destination to take a number well above the last one heard, drawn at random, and believes the route
// that comes back with just that number.

const (
	// leastRaise covers the steps by which neighbours may have run ahead of a destination's own number.
	leastRaise, raiseSpread = 256, 4096
	// maxPutOff bounds the messages that wait for a proof.
	maxPutOff = 32
)

// proof is a route's part in that.
type proof struct {
	challenge          sequence
	challenged, proved bool
}

// putOffMessage is a request or a reply that can be passed on once a route is proved.
type putOffMessage struct {
	message
	awaits netip.Prefix
	from   mesh.Hop
	ttl    int
	until  time.Time
}

// isUnproved takes a row, or nil for a destination that has none.
func (r *Router) isUnproved(e *route) bool { return r.waiting() && (e == nil || !e.proved) }

// prove reports whether the offer answers the route's challenge. If not, it makes sure that one is on its way.
func (r *Router) prove(now time.Time, e *route, o offer) bool {
	if e.challenged && o.seq == e.challenge && (!e.hasSeq || o.seq.atLeast(e.seq)) {
		e.proved = true
		return true
	}
	overtaken := !e.challenged || o.seq.atLeast(e.challenge)
	if overtaken {
		if e.hasSeq {
			o.seq = later(o.seq, e.seq)
		}
		e.challenge, e.challenged = o.seq+leastRaise+sequence(r.random.IntN(raiseSpread)), true
	}
	if !e.valid {
		r.extend(e, now.Add(pathDiscoveryTime))
	}
	d := r.discovery(o.name)
	if d == nil {
		d, overtaken = r.discover(now, o.name, e), true
		if d != nil {
			d.proof = true
		}
	}
	if d != nil && overtaken {
		d.due = now
		d.ttl = min(o.hops+ttlIncrement, netDiameter)
		d.quick = quickRequests
		d.rings = 0
	}
	return false
}

func (r *Router) putOff(now time.Time, awaits netip.Prefix, from mesh.Hop, ttl int, m message) {
	if e := r.routes[awaits]; e != nil && r.isUnproved(e) && len(r.wait.putOff) < maxPutOff {
		r.wait.putOff = append(r.wait.putOff, putOffMessage{m, awaits, from, ttl, now.Add(shortestSearchPause)})
	}
}

// retake handles the messages whose route has been proved.
func (r *Router) retake(now time.Time) {
	var ready []putOffMessage
	r.wait.putOff = slices.DeleteFunc(r.wait.putOff, func(p putOffMessage) bool {
		stale, proved := now.After(p.until), !r.isUnproved(r.routes[p.awaits])
		if proved && !stale {
			ready = append(ready, p)
		}
		return proved || stale
	})
	for _, p := range ready {
		switch m := p.message.(type) {
		case rreq:
			r.takeRequest(now, p.from, p.ttl, m)
		case rrep:
			r.reply(now, p.from, m)
		}
	}
}

// raiseNeighbour asks a neighbour whose number has gone back for the one that we know. Proofs count on no route having a much higher one.
func (r *Router) raiseNeighbour(now time.Time, e *route, o offer) {
	if int32(e.seq-o.seq) > leastRaise/2 && r.rreqLimit.allow(now) {
		r.requestID++
		r.seq++
		r.send(o.via, 1, rreq{id: r.requestID, destination: o.name, destinationSeq: e.seq, originator: r.addresses[0], originatorSeq: r.seq})
	}
}
