package node

import (
	"net/netip"
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/balance"
	"github.com/ulfra/ulfra/internal/multipath"
	"github.com/ulfra/ulfra/monitor"
	"github.com/ulfra/ulfra/salvage"
	"github.com/ulfra/ulfra/veto"
)

// hopsTo is the balancer's view of routing: a route's own next hop, and its alternates.
func (n *Node) hopsTo(destination netip.Addr, hops []balance.Hop) (_ []balance.Hop, ends bool) {
	route := n.Salvage.RouteFor(destination)
	own, routed := route.NextHop()
	if !routed {
		return hops, route.Kind == salvage.Own || route.Kind == salvage.Elsewhere
	}
	alternates, _ := n.Paths.Alternates(route.Prefix)
	for i, hop := range slices.Insert(alternates, 0, own) {
		if link := n.Monitor.KeyOf(monitor.Hop(hop)); i == 0 || hop != own {
			hops = append(hops, balance.Hop{Hop: monitor.Hop(hop), Link: link, Up: n.Monitor.State(link) == veto.Up})
		}
	}
	return hops, false
}

// share gives salvage the packets that the balancer has no link for, and the planner its ways back.
func (n *Node) share(now time.Time, work balance.Work) balance.Work {
	for _, s := range work.Stranded {
		n.takeFailed(now, salvage.Packet{Data: s.Data, Interface: s.To.Interface, Neighbour: n.Monitor.Addresses(s.To)})
	}
	var preferences []multipath.Preference
	for _, r := range work.Returns {
		for _, address := range n.Monitor.Addresses(r.Link) {
			preferences = append(preferences, multipath.Preference{Prefix: n.Salvage.RouteFor(r.Source).Prefix, Via: salvage.Hop{Interface: r.Link.Interface, Address: address}})
		}
	}
	n.Paths.Prefer(preferences)
	return work
}

// Flush lets every packet go, for a daemon that is stopping.
func (n *Node) Flush(now time.Time) Work {
	balanced := n.share(now, n.Balance.Flush(now))
	return Work{Work: n.Salvage.Flush(now), Balance: balanced}
}
