package node

import (
	"net/netip"
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/base/deadline"
	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/core/fib"
	"github.com/ulfra/ulfra/monitor"
	"github.com/ulfra/ulfra/plugin"
	"github.com/ulfra/ulfra/veto"
)

// To tell another daemon that a link is down hands it a choice. On an only path it turns a blink into seconds of
// withdrawn routes, and with two gateways it may move every connection to another NAT. So a link that is down is first
// ridden out: its packets are held, or take a bypass, and the bus advises against telling.

// ride is a link that is down, and of which routing is not yet to be told.
type ride struct {
	link    monitor.Event
	began   time.Time
	waiting []netip.Addr // as last advised
}

// advise publishes a link's event, with the advice. Only a silence that the lfn timer has judged may be a blink.
func (p *ipPlane) advise(now time.Time, e monitor.Event) {
	i := slices.IndexFunc(p.rides, func(r *ride) bool { return r.link.Link == e.Link })
	mayBeBlink := e.Verdict == veto.Declared && e.Was == veto.Suspect && p.running[e.Interface]
	switch {
	case i >= 0 && (e.State != veto.Down || e.Forgotten):
		p.rides = slices.Delete(p.rides, i, i+1)
		i = -1
	case i < 0 && mayBeBlink && (p.profile.HoldWithdrawn || p.isPinned(now, e.Link)):
		i = len(p.rides)
		p.rides = append(p.rides, &ride{began: now.Add(-e.Lasted)})
	}
	if i < 0 {
		link := p.busLink(now, e)
		link.RideOut = e.State == veto.Suspect && p.isPinned(now, e.Link)
		p.publish(link)
		return
	}
	r := p.rides[i]
	r.link = e
	r.waiting, _ = p.judgeRide(now, r)
	p.publish(p.rideEvent(now, r))
}

// isPinned reports whether a link's flows must keep to it through a blink. A connection that skips a neighbour
// without ulfrad may not survive that neighbour's firewall, which goes on seeing the other direction.
func (p *ipPlane) isPinned(now time.Time, link mesh.Link) bool {
	return !p.receipts.Cooperates(link) && p.receipts.CarriesTCP(now, link)
}

func (p *ipPlane) rideEvent(now time.Time, r *ride) plugin.Link {
	link := p.busLink(now, r.link)
	link.RideOut, link.Waiting = true, slices.Clone(r.waiting)
	return link
}

// judgeRide returns the destinations for which a daemon that has another way, to the same exit, would do well to take it.
// It reports whether the ride is over.
func (p *ipPlane) judgeRide(now time.Time, r *ride) (waiting []netip.Addr, over bool) {
	link, lasted := r.link.Link, now.Sub(r.began)
	if !p.profile.HoldWithdrawn {
		return nil, lasted >= pinnedRide
	}
	hopeful, hasTCP := false, false
	for _, w := range p.salvage.Waits() {
		if p.links.LinkOf(w.Hop) == link {
			waiting = append(waiting, w.Destination)
			hopeful = hopeful || p.mayHaveAnotherWay(w.Selector)
			hasTCP = hasTCP || w.HasTCP
		}
	}
	around := p.bypasses.Around(link)
	if len(waiting) > 0 || lasted >= veto.LongestFade {
		waiting = append(waiting, around...)
	}
	slices.SortFunc(waiting, netip.Addr.Compare)
	waiting = slices.Compact(waiting)
	waiting = waiting[:min(len(waiting), plugin.MaxWaitingNamed)]

	// A connection survives any silence that it can wait out.
	// It does not survive another gateway, and may not survive skipping a neighbour without ulfrad.
	if len(waiting) > 0 && (hasTCP || p.receipts.CarriesTCP(now, link)) {
		hopeful = false
		if !p.receipts.Cooperates(link) {
			waiting = nil
		}
	}
	return waiting, lasted >= longestRide || (lasted >= Gone && hopeful && len(around) == 0)
}

// mayHaveAnotherWay counts the links that are up, less the one that a relayed flow comes by.
// A default route may have another gateway behind that one too, and an interface that is not watched may lead anywhere.
func (p *ipPlane) mayHaveAnotherWay(flow fib.Selector) bool {
	others := 0
	for _, l := range p.links.Rows() {
		if l.State == veto.Up && len(l.Addresses) > 0 {
			others++
		}
	}
	if p.hasOtherWays || p.table.HasOutsideRouters() {
		return true
	}
	entersHere := p.profile.Name(flow.In) == ""
	return others > 1 || (others == 1 && entersHere) || p.table.Answer(flow).Prefix.Bits() == 0
}

// followRides repeats a link's event when the advice has changed.
func (p *ipPlane) followRides(now time.Time) {
	p.rides = slices.DeleteFunc(p.rides, func(r *ride) bool {
		waiting, over := p.judgeRide(now, r)
		switch {
		case over:
			p.publish(p.busLink(now, r.link))
		case slices.ContainsFunc(waiting, func(a netip.Addr) bool { return !slices.Contains(r.waiting, a) }):
			r.waiting = waiting
			p.publish(p.rideEvent(now, r))
		}
		return over
	})
}

// nextRideEnd returns the first of a ride's stages that is still to come.
func (p *ipPlane) nextRideEnd() (at time.Time) {
	for _, r := range p.rides {
		for _, stage := range []time.Duration{veto.LongestFade, pinnedRide, Gone, longestRide} {
			if end := r.began.Add(stage); end.After(p.lastStep) {
				at = deadline.Earliest(at, end)
			}
		}
	}
	return at
}
