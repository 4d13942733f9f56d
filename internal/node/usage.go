package node

import (
	"net/netip"
	"time"

	"github.com/ulfra/ulfra/internal/deadline"
	"github.com/ulfra/ulfra/plugin"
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

// usage is the state of the polls that ask the filter which destinations have had packets.
type usage struct {
	polled, sampleEnds time.Time
	sawTraffic         bool
}

func (n *Node) nextUsagePoll() time.Time {
	interval := idleUsageInterval
	switch {
	case !n.profile.Filters:
		return time.Time{}
	case n.usage.polled.IsZero():
		return n.profile.Origin
	case n.table.HasNextHops() || n.usage.sawTraffic:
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

func (n *Node) takeUsage(now time.Time, destinations []netip.Addr) {
	used := n.salvage.Census(destinations)
	n.paths.SetUsed(used)
	for _, destination := range used {
		n.markActive(now, destination)
	}
	n.usage.sawTraffic = len(used) > 0
	if n.usage.sawTraffic {
		n.usage.sampleEnds = now.Add(sampleFor)
		n.out.News.Bus = append(n.out.News.Bus, plugin.Used{Destinations: used})
	}
	n.state.Filter.FastPath = false
	n.track()
}

// track has the filter note the use of every destination that leads into the mesh.
func (n *Node) track() { n.state.Filter.Tracked, n.restate = n.salvage.Reach(), true }

func (n *Node) markActive(now time.Time, destination netip.Addr) {
	if hop, ok := n.salvage.NextHop(destination); ok {
		n.links.Active(now, hop)
	}
}
