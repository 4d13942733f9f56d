package node

import (
	"net/netip"
	"time"

	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/core/bypass"
	"github.com/ulfra/ulfra/salvage"
)

// Shun is a neighbour that has not passed on a flow's packets. Routing is to keep the destination off it for a while.
type Shun struct {
	Destination netip.Addr
	Relay       mesh.Hop
}

// endFailedTrials takes each flow off the way round that its packets have not got through. That comes before the lost ones are salvaged.
func (n *Node) endFailedTrials(now time.Time) {
	for _, failed := range n.receipts.FailedTrials() {
		n.bypasses.Fail(now, failed)
		if !failed.Refuted {
			continue
		}
		n.failedTrials++
		for _, address := range n.links.Addresses(failed.Via) {
			relay := mesh.Hop{Interface: failed.Via.Interface, Address: address}
			n.paths.Shun(now.Add(bypass.ShunTime), n.table.RouteFor(failed.Destination).Prefix, relay)
			n.out.News.Shuns = append(n.out.News.Shuns, Shun{failed.Destination, relay})
		}
	}
}

// tellOfHeld tells the node behind of the packets that it is to send again, and the nodes ahead of the age of those that are coming.
func (n *Node) tellOfHeld(now time.Time, work salvage.Work) {
	for _, d := range work.Drops {
		if d.Reason == salvage.TurnedBack {
			n.receipts.Return(d.From, d.Data)
		}
	}
	for _, s := range work.Stranded {
		n.bypasses.Retrace(now, s)
		n.stepAt = now
	}
	for _, aged := range work.Aged {
		if n.isLogged(aged.Via.Interface) {
			n.receipts.Announce(now, n.links.LinkOf(aged.Via), n.bypasses.OnAir(aged.Selector), aged.Packets)
		}
	}
}
