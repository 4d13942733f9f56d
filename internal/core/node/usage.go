package node

import (
	"math"
	"net/netip"
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/base/deadline"
	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/core/fib"
	"github.com/ulfra/ulfra/plugin"
	"github.com/ulfra/ulfra/salvage"
)

const (
	// usageInterval is how often routing is told which destinations are in use.
	usageInterval = time.Second
	// idleUsageInterval is for a node with no routes. It still polls, since a
	// filter that has been deleted would never bring a packet to show it.
	idleUsageInterval = 5 * time.Second
	// sampleFor is the part of each interval in which busy destinations show their use.
	sampleFor = 25 * time.Millisecond
)

// usage is the state of the polls that ask the filter which flows have had packets.
type usage struct {
	polled, sampleEnds time.Time
	sawTraffic         bool
	offloaded          Offloaded
}

func (n *Node) nextUsagePoll() time.Time {
	interval := idleUsageInterval
	switch {
	case !n.profile.Filters:
		return time.Time{}
	case n.usage.polled.IsZero():
		return n.profile.Origin
	case n.table.HasNextHops() || n.usage.sawTraffic || !n.state.Filter.IsEmpty():
		interval = usageInterval
	}
	return deadline.NextSince(n.profile.Origin, n.usage.polled, interval)
}

func (n *Node) pollUsage(now time.Time) {
	if deadline.Due(n.usage.sampleEnds, now) {
		n.usage.sampleEnds = time.Time{}
		n.state.Filter.FastPath, n.restate = true, true
	}
	if deadline.Due(n.nextUsagePoll(), now) {
		n.usage.polled, n.out.Queries.Usage = now, true
	}
}

func (n *Node) takeUsage(now time.Time, flows Usage) {
	flows = slices.DeleteFunc(flows, func(f fib.Traffic) bool {
		return !f.Destination.IsGlobalUnicast() && !f.Destination.IsLinkLocalUnicast()
	})
	for i, f := range flows {
		flows[i].Via = n.findHop(f)
		if n.table.RouteFor(f.Source).Kind == fib.Own {
			flows[i].In = 0 // the filter takes a tunnel's own packets to have come in by its device
		}
	}
	n.table.SetTraffic(flows)
	destinations := n.usage.offloaded
	asked := 0
	for _, f := range n.table.Traffic() {
		destinations = append(destinations, f.Destination)
		if n.links.LinkOf(f.Via) == (mesh.Link{}) && asked < salvage.MaxDestinations {
			asked++
			n.table.Ask(now, fib.Question{Selector: f.Selector}, math.MaxInt64)
		}
		n.links.Active(now, f.Via)
	}
	used := n.salvage.Census(now, destinations)
	n.paths.SetUsed(used)
	n.usage.sawTraffic = len(used) > 0
	if n.usage.sawTraffic {
		n.usage.sampleEnds = now.Add(sampleFor)
		n.out.News.Bus = append(n.out.News.Bus, plugin.Used{Destinations: used})
	}
	n.state.Filter.FastPath, n.restate = false, true
	n.findUndrawnClaims()
	n.out.News.Undrawn = len(n.state.Filter.Early) > 0
}

// findHop adds the interface to a flow's next hop. Where the links do not say which it is, it
// returns the destination, as the filter does for a next hop that it cannot name. The kernel is then asked.
func (n *Node) findHop(f fib.Traffic) mesh.Hop {
	var found []mesh.Hop
	for _, iface := range n.profile.Interfaces {
		if hop := (mesh.Hop{Interface: iface.Index, Address: f.Via.Address}); n.links.LinkOf(hop) != (mesh.Link{}) {
			found = append(found, hop)
		}
	}
	if len(found) != 1 {
		return mesh.Hop{Address: f.Destination}
	}
	return found[0]
}

// findUndrawnClaims names the claimed prefixes that no route draws into the mesh. Their packets would never come past routing.
func (n *Node) findUndrawnClaims() {
	var undrawn []netip.Prefix
	for _, claim := range n.salvage.Claims() {
		if r := n.table.Covering(fib.Scope{}, claim); !r.Prefix.IsValid() || r.Kind == fib.Reject || (r.Kind != fib.Mesh && r.Prefix != claim) {
			undrawn = append(undrawn, claim)
		}
	}
	if early := fib.Cover(undrawn); !slices.Equal(early, n.state.Filter.Early) {
		n.state.Filter.Early, n.restate = early, true
	}
}
