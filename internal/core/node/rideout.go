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

// To tell another daemon that a link is down hands it a choice. On an only path it turns a blink into seconds of withdrawn routes, and with two
// gateways it may move every connection to another NAT. So a link that is down is first ridden out: its packets are held, or take a bypass, and the bus advises against telling.

const (
	// Gone is the silence after which a neighbour is taken to be so, and its packets are better sent to another gateway than to none.
	Gone = 2 * time.Second
	// longestRide lasts until a daemon at its usual timers has noticed by itself, so that telling can cost nothing.
	longestRide = 10 * time.Second
	// pinnedRide is for AODV, whose hellos would take about as long to find the failure.
	pinnedRide = 1500 * time.Millisecond
)

// ride is a link that is down, and of which routing is not yet to be told.
type ride struct {
	link    monitor.Event
	began   time.Time
	waiting []netip.Addr // as last advised
}

// advise adds the advice to a link's event. Only a silence that the lfn timer has judged may be a blink.
func (n *Node) advise(now time.Time, e monitor.Event) plugin.Link {
	i := slices.IndexFunc(n.rides, func(r *ride) bool { return r.link.Link == e.Link })
	switch {
	case i >= 0 && (e.State != veto.Down || e.Forgotten):
		n.rides, i = slices.Delete(n.rides, i, i+1), -1
	case i < 0 && (n.profile.HoldWithdrawn || n.isPinned(now, e.Link)) && e.Verdict == veto.Declared && e.Was == veto.Suspect && n.running[e.Interface]:
		i, n.rides = len(n.rides), append(n.rides, &ride{began: now.Add(-e.Lasted)})
	}
	if i < 0 {
		link := busLink(now, e)
		link.RideOut = e.State == veto.Suspect && n.isPinned(now, e.Link)
		return link
	}
	r := n.rides[i]
	r.link = e
	r.waiting, _ = n.judgeRide(now, r)
	return r.event(now)
}

// isPinned reports whether a link's flows must keep to it through a blink. A connection that skips a neighbour
// without ulfrad may not survive that neighbour's firewall, which goes on seeing the other direction.
func (n *Node) isPinned(now time.Time, link mesh.Link) bool {
	return !n.receipts.Cooperates(link) && n.receipts.CarriesTCP(now, link)
}

func (r *ride) event(now time.Time) plugin.Link {
	link := busLink(now, r.link)
	link.RideOut, link.Waiting = true, slices.Clone(r.waiting)
	return link
}

// judgeRide returns the destinations for which a daemon that has another way, to the same exit, would do well to take it. It reports whether the ride is over.
func (n *Node) judgeRide(now time.Time, r *ride) (waiting []netip.Addr, over bool) {
	link, lasted := r.link.Link, now.Sub(r.began)
	if !n.profile.HoldWithdrawn {
		return nil, lasted >= pinnedRide
	}
	hopeful, hasTCP := false, false
	for _, w := range n.salvage.Waits() {
		if n.links.LinkOf(w.Hop) == link {
			waiting, hopeful, hasTCP = append(waiting, w.Destination), hopeful || n.mayHaveAnotherWay(w.Selector), hasTCP || w.HasTCP
		}
	}
	around := n.bypasses.Around(link)
	if len(waiting) > 0 || lasted >= veto.LongestFade {
		waiting = append(waiting, around...)
	}
	slices.SortFunc(waiting, netip.Addr.Compare)
	waiting = slices.Compact(waiting)
	waiting = waiting[:min(len(waiting), plugin.MaxWaitingNamed)]

	// A connection survives any silence that it can wait out. It does not survive another gateway, and may not survive skipping a neighbour without ulfrad.
	if len(waiting) > 0 && (hasTCP || n.receipts.CarriesTCP(now, link)) {
		hopeful = false
		if !n.receipts.Cooperates(link) {
			waiting = nil
		}
	}
	return waiting, lasted >= longestRide || (lasted >= Gone && hopeful && len(around) == 0)
}

// mayHaveAnotherWay counts the links that are up, less the one that a relayed flow comes by. A default route may have another gateway behind that one too.
func (n *Node) mayHaveAnotherWay(flow fib.Selector) bool {
	others := 0
	for _, l := range n.links.Rows() {
		if l.State == veto.Up && len(l.Addresses) > 0 {
			others++
		}
	}
	entersHere := n.profile.Name(flow.In) == ""
	return others > 1 || (others == 1 && entersHere) || n.table.Answer(flow).Prefix.Bits() == 0
}

// followRides repeats a link's event when the advice has changed.
func (n *Node) followRides(now time.Time) {
	n.rides = slices.DeleteFunc(n.rides, func(r *ride) bool {
		waiting, over := n.judgeRide(now, r)
		switch {
		case over:
			n.out.News.Bus = append(n.out.News.Bus, busLink(now, r.link))
		case slices.ContainsFunc(waiting, func(a netip.Addr) bool { return !slices.Contains(r.waiting, a) }):
			r.waiting = waiting
			n.out.News.Bus = append(n.out.News.Bus, r.event(now))
		}
		return over
	})
}

// nextRideEnd returns the first of a ride's stages that is still to come.
func (n *Node) nextRideEnd() (at time.Time) {
	for _, r := range n.rides {
		for _, stage := range []time.Duration{veto.LongestFade, pinnedRide, Gone, longestRide} {
			if end := r.began.Add(stage); end.After(n.lastStep) {
				at = deadline.Earliest(at, end)
			}
		}
	}
	return at
}
