package aodv

import (
	"net/netip"
	"slices"
	"time"
)

// discovery is one search for a route (§6.3), in expanding rings (§6.4).
type discovery struct {
	destination     netip.Addr
	ttl             int // of the next request
	widest          int // requests sent to the whole network
	due             time.Time
	sent            bool
	destinationOnly bool
	// repair puts off the route error until the first ring has failed (§6.12).
	// While it works, the source keeps its route and its packets keep their order.
	repair bool
	// early is set while the route to be replaced is still valid.
	early bool
	// hurried counts the requests that are yet to be repeated soon, in the same ring.
	hurried int
	rings   int // that have been waited out in full, or are being
}

// needRoute starts a search for a destination that packets wait for. They are
// in transit if a neighbour sent them here.
func (r *Router) needRoute(now time.Time, destination netip.Addr, transit bool) {
	if !r.inMesh(destination) || r.isOwn(destination) {
		return
	}
	e := r.routes[destination]
	if e != nil && e.valid {
		// The kernel drops routes by itself when an interface goes down.
		r.changed(e)
		return
	}
	if r.discovery(destination) != nil {
		return
	}
	d := r.discover(now, destination)
	if !transit {
		return
	}
	// A neighbour routes through us, and must stop (§6.11, case ii). If we have
	// forgotten the sequence number, its stale route would pass for an answer.
	lost := unreachable{destination: destination}
	if e != nil && e.hasSeq {
		lost.seq = e.seq
		r.extend(e, now.Add(deletePeriod))
	} else if d != nil {
		d.destinationOnly = true
	}
	r.queueError(lost, Neighbour{})
}

func (r *Router) discovery(destination netip.Addr) *discovery {
	if i := slices.IndexFunc(r.discoveries, func(d *discovery) bool { return d.destination == destination }); i >= 0 {
		return r.discoveries[i]
	}
	return nil
}

func (r *Router) discover(now time.Time, destination netip.Addr) *discovery {
	if len(r.discoveries) >= MaxDiscoveries {
		r.stats.Overflowed++
		r.work.Unreachable = append(r.work.Unreachable, destination)
		return nil
	}
	d := &discovery{destination: destination, ttl: ttlStart, due: now}
	if e := r.routes[destination]; e != nil {
		d.ttl = min(e.hops+ttlIncrement, netDiameter)
	}
	r.discoveries = append(r.discoveries, d)
	return d
}

// found ends the search that a valid route answers.
func (r *Router) found(now time.Time, e *route) {
	if d := r.discovery(e.destination); d != nil {
		e.used = now
		r.discoveries = slices.DeleteFunc(r.discoveries, func(other *discovery) bool { return other == d })
	}
}

func (r *Router) search(now time.Time) {
	r.discoveries = slices.DeleteFunc(r.discoveries, func(d *discovery) bool {
		if now.Before(d.due) {
			return false
		}
		if d.early && d.rings > 0 {
			return true // no verdict came, so the route stands
		}
		if d.repair && d.rings > 0 {
			d.repair = false
			r.report(r.routes[d.destination])
		}
		if d.widest >= rreqRetries {
			r.stats.FailedDiscoveries++
			r.work.Unreachable = append(r.work.Unreachable, d.destination)
			return true
		}
		if r.rreqLimit.allow(now) {
			r.ask(now, d)
		} else {
			d.due = r.rreqLimit.freeAt()
		}
		return false
	})
}

func (r *Router) newRequest(d *discovery) rreq {
	r.seq++
	r.requestID++
	m := rreq{
		gratuitous: true, destinationOnly: d.destinationOnly, unknown: true, id: r.requestID,
		destination: d.destination, originator: r.addresses[0], originatorSeq: r.seq,
	}
	if e := r.routes[d.destination]; e != nil && e.hasSeq {
		if m.unknown, m.destinationSeq = false, e.seq; e.valid && e.vouched {
			m.destinationSeq++ // as the break would
		}
	}
	return m
}

func (r *Router) ask(now time.Time, d *discovery) {
	m := r.newRequest(d)
	r.send(Neighbour{}, d.ttl, m)
	if e := r.routes[d.destination]; e != nil && !e.valid && d.rings > 0 {
		// The last next hop may be the only way, over a link that loses broadcasts.
		r.send(e.next, d.ttl, m)
	}
	if !d.sent {
		d.sent = true
		r.stats.Discoveries++
	}
	if d.hurried > 0 {
		d.hurried--
		d.due = now.Add(hurriedWait)
		return
	}
	if d.rings++; d.ttl == netDiameter {
		d.due = now.Add(netTraversalTime << d.widest)
		d.widest++
		return
	}
	d.due = now.Add(ringTraversalTime(d.ttl))
	if d.ttl += ttlIncrement; d.ttl > ttlThreshold {
		d.ttl = netDiameter
	}
}
