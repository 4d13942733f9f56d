package node

import (
	"net/netip"
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/bypass"
	"github.com/ulfra/ulfra/internal/deadline"
	"github.com/ulfra/ulfra/internal/fib"
	"github.com/ulfra/ulfra/monitor"
	"github.com/ulfra/ulfra/plugin"
	"github.com/ulfra/ulfra/salvage"
	"github.com/ulfra/ulfra/veto"
)

// To tell another daemon that its only path is down turns a blink into seconds of withdrawn routes. So a link
// that is down is first ridden out: its packets are held, or take a bypass, and the bus advises against telling.

const (
	// hopefulRide is for packets that another neighbour might take. By its end the hold has saved more than telling can cost.
	hopefulRide = veto.LongestFade
	// longestRide leaves the daemon a little of the packets' lifetime.
	longestRide = salvage.DefaultLifetime * 5 / 6
	// searchedRide is for a node that seeks bypasses. Once one shows that there is another way, it only waits out a fade.
	// With none, it waits until a daemon at its usual timers has noticed by itself, so that telling can cost nothing.
	searchedRide = 10 * time.Second
)

// ride is a link that is down, and of which routing is not yet to be told.
type ride struct {
	link         monitor.Event
	began, until time.Time
	waiting      []netip.Addr
}

// advise adds the advice to a link's event. Only a silence that the lfn timer has judged may be a blink.
func (n *Node) advise(now time.Time, e monitor.Event) plugin.Link {
	i := slices.IndexFunc(n.rides, func(r *ride) bool { return r.link.Key == e.Key })
	switch {
	case i >= 0 && (e.State != veto.Down || e.Forgotten):
		n.rides, i = slices.Delete(n.rides, i, i+1), -1
	case i < 0 && n.profile.HoldWithdrawn && e.Verdict == veto.Declared && e.Was == veto.Suspect && n.running[e.Interface]:
		began := now.Add(-e.Lasted)
		i, n.rides = len(n.rides), append(n.rides, &ride{began: began, until: began.Add(longestRide)})
		if n.bypasses.Enabled() {
			n.rides[i].until = began.Add(searchedRide)
		}
	}
	if i < 0 {
		return busLink(now, e)
	}
	n.rides[i].link = e
	n.findWaiting(n.rides[i])
	return n.rides[i].event(now)
}

func (r *ride) event(now time.Time) plugin.Link {
	link := busLink(now, r.link)
	if now.Before(r.until) {
		link.RideOut, link.Waiting = true, slices.Clone(r.waiting)
	}
	return link
}

// findWaiting reports whether it has found more destinations whose packets wait for the link.
func (n *Node) findWaiting(r *ride) (more bool) {
	for destination, hop := range n.salvage.Waiting() {
		if n.links.KeyOf(hop) != r.link.Key || len(r.waiting) >= plugin.MaxWaitingNamed || slices.Contains(r.waiting, destination) {
			continue
		}
		r.waiting, more = append(r.waiting, destination), true
		if !n.bypasses.Enabled() && n.mayHaveAnotherWay(destination) {
			r.until = r.began.Add(hopefulRide)
		}
	}
	return more
}

// mayHaveAnotherWay counts the links that are up. Packets in transit have come by one of them.
func (n *Node) mayHaveAnotherWay(destination netip.Addr) bool {
	others := 0
	for _, l := range n.links.Links() {
		if l.State == veto.Up && len(l.Addresses) > 0 {
			others++
		}
	}
	flows := n.table.TrafficTo(destination)
	entersHere := len(flows) == 0 || slices.ContainsFunc(flows, func(f fib.Traffic) bool { return n.profile.Name(f.In) == "" })
	return others > 1 || (others == 1 && entersHere)
}

// followRides repeats a link's event when the advice has changed.
func (n *Node) followRides(now time.Time, begun []bypass.Span) {
	n.rides = slices.DeleteFunc(n.rides, func(r *ride) bool {
		more := n.findWaiting(r)
		if slices.ContainsFunc(begun, func(s bypass.Span) bool {
			return slices.Contains(r.waiting, s.Destination) && n.links.KeyOf(s.Via) != r.link.Key
		}) {
			r.until = r.began.Add(hopefulRide)
		}
		over := !now.Before(r.until)
		if more || over {
			n.out.News.Bus = append(n.out.News.Bus, r.event(now))
		}
		return over
	})
}

func (n *Node) nextRideEnd() (at time.Time) {
	for _, r := range n.rides {
		at = deadline.Earliest(at, r.until)
	}
	return at
}
