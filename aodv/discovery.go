package aodv

import (
	"net/netip"
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/base/deadline"
	"github.com/ulfra/ulfra/internal/base/mesh"
)

// discovery is one search for a route (§6.3), in expanding rings (§6.4).
type discovery struct {
	name    netip.Addr
	route   *route       // the one that it is to replace, or nil
	waiting []netip.Addr // the destinations of the packets that are held for it
	ttl     int          // of the next request
	widest  int          // requests sent to the whole network
	due     time.Time
	ends    time.Time // zero until the first of those
	needed  time.Time // when packets were last said to wait for it
	sent    bool
	// urgent is set for a route that was in use. No number of other searches holds it up.
	urgent          bool
	destinationOnly bool
	// repair puts off the route error until the first ring has failed (§6.12).
	// While it works, the source keeps its route and its packets keep their order.
	repair bool
	// early is set while the route to be replaced is still valid, and voluntary if it is not about to fail.
	early, voluntary bool
	move             move
	// proof is set if no packets have asked for it: it only gets a number proved, during the wait after a crash.
	proof bool
	// quick counts the requests that are yet to be repeated soon, in the same ring.
	quick int
	rings int // that have been waited out in full, or are being
}

// needRoute starts a search for a destination that packets wait for. They are
// in transit if a neighbour sent them here.
func (r *Router) needRoute(now time.Time, destination netip.Addr, transit bool) {
	name, ok := r.nameOf(destination)
	if !ok || r.isOwn(name) {
		return
	}
	if r.ownSubnet(name) != nil {
		r.work.Unreachable = append(r.work.Unreachable, destination) // §7
		return
	}
	if e := r.validRoute(name); e != nil {
		// The kernel drops routes by itself when an interface goes down.
		r.changed(e)
		return
	}
	e, d := r.knownRoute(name), r.discovery(name)
	if d == nil {
		d = r.discover(now, name, e)
	}
	if d == nil {
		r.work.Unreachable = append(r.work.Unreachable, destination)
	} else {
		d.await(now, destination)
	}
	if transit {
		r.misled(now, name, e, d)
	}
}

func (d *discovery) await(now time.Time, destination netip.Addr) {
	d.needed, d.proof = now, false
	if !slices.Contains(d.waiting, destination) && len(d.waiting) < MaxDiscoveries {
		d.waiting = append(d.waiting, destination)
	}
}

// isOver lets the search for a route that was in use go on for as long as packets wait. To give
// up would drop even the newest of them, a moment before the relay may be back.
func (d *discovery) isOver(now time.Time) bool {
	lasts := d.urgent && len(d.waiting) > 0 && now.Sub(d.needed) < activeRouteTimeout
	return d.widest >= rreqRetries && !now.Before(d.ends) && !lasts
}

// misled stops a neighbour that routes through us, though we have no route (§6.11, case ii).
func (r *Router) misled(now time.Time, name netip.Addr, e *route, d *discovery) {
	if r.isUnproved(e) {
		r.prolongWait(now)
	}
	lost := unreachable{destination: name}
	if e != nil && e.hasSeq {
		lost = e.lost()
		r.extend(e, now.Add(deletePeriod))
	} else if d != nil {
		d.destinationOnly = true // the neighbour's stale route would pass for an answer
	}
	if d == nil || !d.repair {
		r.queueError(lost, mesh.Hop{})
	}
}

// needNoRoute calls off a search whose packets have been dropped.
func (r *Router) needNoRoute(destination netip.Addr) {
	r.discoveries = slices.DeleteFunc(r.discoveries, func(d *discovery) bool {
		i := slices.Index(d.waiting, destination)
		if i >= 0 {
			d.waiting = slices.Delete(d.waiting, i, i+1)
		}
		return i >= 0 && len(d.waiting) == 0 && !d.urgent
	})
}

func (r *Router) findDiscovery(match func(*discovery) bool) *discovery {
	if i := slices.IndexFunc(r.discoveries, match); i >= 0 {
		return r.discoveries[i]
	}
	return nil
}

func (r *Router) discovery(name netip.Addr) *discovery {
	return r.findDiscovery(func(d *discovery) bool { return d.name == name })
}

func (r *Router) repairOf(e *route) *discovery {
	return r.findDiscovery(func(d *discovery) bool { return d.route == e })
}

func (r *Router) discover(now time.Time, name netip.Addr, old *route) *discovery {
	d := &discovery{name: name, route: old, ttl: ttlStart, due: now, urgent: old != nil && old.inUse(now)}
	if len(r.discoveries) >= 2*MaxDiscoveries || (len(r.discoveries) >= MaxDiscoveries && !d.urgent) {
		r.stats.Overflowed++
		return nil
	}
	if old != nil && old.hops > 0 {
		d.ttl = min(old.hops+ttlIncrement, netDiameter)
	}
	if len(r.costs) > 0 {
		d.ttl = max(d.ttl, ttlThreshold) // a narrow ring would find only the short way, however costly
	}
	r.discoveries = append(r.discoveries, d)
	return d
}

// found ends the searches that a route answers, and reports whether one was a repair.
func (r *Router) found(now time.Time, e *route) (repaired bool) {
	r.discoveries = slices.DeleteFunc(r.discoveries, func(d *discovery) bool {
		answered := e.destination.Contains(d.name) && (e.destination == everywhere) == (d.name == anywhere) && (d.route == e || !d.early)
		if answered {
			e.used, repaired = now, repaired || d.repair
		}
		return answered
	})
	return repaired
}

// search sends the requests that are due. When there are too many for the rate
// limit the newest go first: the oldest are the least likely to be answered.
func (r *Router) search(now time.Time) {
	for _, urgent := range []bool{true, false} {
		for i, d := range slices.Backward(r.discoveries) {
			if d.urgent == urgent && !now.Before(d.due) && !r.pursue(now, d) {
				r.discoveries = slices.Delete(r.discoveries, i, i+1)
			}
		}
	}
}

// pursue reports whether the search goes on.
func (r *Router) pursue(now time.Time, d *discovery) bool {
	if d.early && (d.rings > 0 || (!d.voluntary && !d.sent && r.hasAlternate(now, d.route))) {
		return false // no verdict came, or an alternate awaits it
	}
	if d.proof && (d.rings > 0 || !r.waiting()) {
		return false
	}
	if d.repair && d.rings > 0 && !d.route.keptEnd(now).IsValid() {
		d.repair = false
		r.report(d.route)
	}
	if d.isOver(now) {
		r.stats.FailedDiscoveries++
		r.work.Unreachable = append(r.work.Unreachable, d.waiting...)
		return false
	}
	d.due = r.rreqLimit.freeAt()
	if !d.urgent {
		d.due = deadline.Latest(d.due, r.searchLimit.freeAt())
	}
	if !now.Before(d.due) && r.rreqLimit.allow(now) && (d.urgent || r.searchLimit.allow(now)) {
		r.ask(now, d)
		if e := d.route; e != nil && now.Before(e.awaitsEnd) {
			d.due = deadline.Earliest(d.due, e.awaitsEnd) // any router may answer from then on
		}
	}
	return true
}

func (r *Router) newRequest(now time.Time, d *discovery) rreq {
	r.seq++
	r.requestID++
	m := rreq{
		gratuitous: true, destinationOnly: d.destinationOnly, unknown: true, id: r.requestID,
		destination: d.name, originator: r.addresses[0], originatorSeq: r.seq, avoid: r.avoided(),
		end: d.route.keptEnd(now), shunned: d.route.shuns(now).Address,
	}
	if d.early {
		m.move = d.move
	}
	if e := r.knownRoute(d.name); r.isUnproved(e) {
		m.destinationOnly = true
		if e != nil && e.challenged {
			m.unknown, m.destinationSeq = false, e.challenge
		}
	} else if e != nil && e.hasSeq {
		m.unknown, m.destinationSeq = false, e.seq
		if e.valid && e.vouched {
			m.destinationSeq++ // as the break would
		}
	}
	return m
}

func (r *Router) ask(now time.Time, d *discovery) {
	m := r.newRequest(now, d)
	r.broadcast(now, d.ttl, m)
	if e := d.route; e != nil && !e.valid && e.next.Address.IsValid() && d.rings > 0 {
		// The last next hop may be the only way, over a link that loses broadcasts.
		r.send(e.next, d.ttl, m)
	}
	if !d.sent {
		d.sent = true
		r.stats.Discoveries++
	}
	if d.quick > 0 {
		d.quick--
		d.due = now.Add(quickWait)
		return
	}
	d.rings++
	if d.ttl == netDiameter {
		if d.widest == 0 {
			// A destination that has crashed too proves nothing until its own wait is over.
			d.ends = deadline.Latest(now, r.wait.until).Add(widestSearchTime)
		}
		d.widest++
		d.due = now.Add(r.searchPause(now, d.urgent))
		if now.Before(d.ends) {
			d.due = deadline.Earliest(d.due, d.ends)
		}
		return
	}
	d.due = now.Add(min(ringTraversalTime(d.ttl), r.searchPause(now, false)))
	d.ttl += ttlIncrement
	if d.ttl > ttlThreshold {
		d.ttl = netDiameter
	}
}

// searchPause takes the place of the RFC's back-off, which leaves holes of seconds in which the destination may be
// back. It grows with the requests that others have lately flooded, so that many searches together send no more than by the RFC.
func (r *Router) searchPause(now time.Time, urgent bool) time.Duration {
	r.requests.forgetBefore(now.Add(-pathDiscoveryTime))
	least := shortestSearchPause
	if !urgent {
		least *= 2
	}
	return min(max(time.Duration(len(r.requests.order))*nodeTraversalTime, least), pathDiscoveryTime)
}
