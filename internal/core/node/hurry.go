package node

import (
	"net/netip"
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/base/deadline"
	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/core/fib"
	"github.com/ulfra/ulfra/veto"
)

// The frames for a dead neighbour block the queue that a radio's ordinary frames share, for all
// their retries. So the flows that were on a suspect link go in the video queue for a while, by whichever other link they take.

const (
	// hurryFor outlasts the retries of the aggregates that a driver may have taken. Each packet that is stuck adds to it.
	hurryFor, hurryPerPacket, longestHurry = 800 * time.Millisecond, 40 * time.Millisecond, 4 * time.Second
	// maxHurried is how many destinations are hurried at once.
	maxHurried = 64
	// videoClass is the least traffic class that makes a packet video by itself.
	videoClass = 4 << 5
)

// hurry is a destination that has frames stuck on a link.
type hurry struct {
	fib.Hurried
	link mesh.Link
}

func (n *Node) followHurries(now time.Time, troubled []mesh.Link) {
	if !n.profile.Multipath.Detours() {
		return
	}
	n.hurries = slices.DeleteFunc(n.hurries, func(h hurry) bool { return !now.Before(h.Until) || n.links.IsCalm(h.link) })
	for _, link := range troubled {
		destinations, packets := n.receipts.Awaited(now, link)
		until := now.Add(min(hurryFor+time.Duration(packets)*hurryPerPacket, longestHurry))
		for _, destination := range destinations {
			known := slices.ContainsFunc(n.hurries, func(h hurry) bool { return h.Destination == destination && h.link == link })
			if !known && len(n.hurries) < maxHurried {
				n.hurries = append(n.hurries, hurry{fib.Hurried{Destination: destination, Until: until}, link})
			}
		}
	}
	var hurried []fib.Hurried
	for _, h := range n.hurries {
		// Where a second link has failed under it, its video queue is blocked, and the ordinary one has had longer to clear.
		if i := slices.IndexFunc(hurried, func(o fib.Hurried) bool { return o.Destination == h.Destination }); i < 0 {
			hurried = append(hurried, h.Hurried)
		} else if n.links.State(h.link) != veto.Up {
			hurried = slices.Delete(hurried, i, i+1)
		}
	}
	if !slices.Equal(hurried, n.state.Hurried) {
		n.state.Hurried, n.restate, n.out.Queries.Logs = hurried, true, true
	}
}

func isHurried(hurried []fib.Hurried, destination netip.Addr) bool {
	return slices.ContainsFunc(hurried, func(h fib.Hurried) bool { return h.Destination == destination })
}

func (n *Node) nextHurryEnd() (at time.Time) {
	for _, h := range n.hurries {
		at = deadline.Earliest(at, h.Until)
	}
	return at
}
