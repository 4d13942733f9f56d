package node

import (
	"net/netip"
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/deadline"
	"github.com/ulfra/ulfra/internal/fib"
	"github.com/ulfra/ulfra/internal/receipt"
	"github.com/ulfra/ulfra/monitor"
	"github.com/ulfra/ulfra/veto"
)

// The frames for a dead neighbour block the queue that a radio's ordinary frames share, for all
// their retries. So the flows that were on a suspect link go in the video queue for a while, by whichever other link they take.

const (
	// hurryFor outlasts the retries of the aggregates that a driver may have taken.
	hurryFor = 800 * time.Millisecond
	// maxHurried is how many destinations are hurried at once.
	maxHurried = 64
)

// hurry is a destination that has frames stuck on a link.
type hurry struct {
	fib.Hurried
	link monitor.Key
}

func (n *Node) followHurries(now time.Time, troubled []monitor.Key) {
	n.hurries = slices.DeleteFunc(n.hurries, func(h hurry) bool { return !now.Before(h.Until) || n.links.IsCalm(h.link) })
	for _, link := range troubled {
		for _, destination := range n.receipts.Awaited(link) {
			known := slices.ContainsFunc(n.hurries, func(h hurry) bool { return h.Destination == destination && h.link == link })
			if n.profile.Multipath.Detours() && !known && len(n.hurries) < maxHurried {
				n.hurries = append(n.hurries, hurry{fib.Hurried{Destination: destination, Until: now.Add(hurryFor)}, link})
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
		n.state.Hurried, n.restate = hurried, true
	}
}

func (n *Node) isHurried(destination netip.Addr) bool {
	return slices.ContainsFunc(n.state.Hurried, func(h fib.Hurried) bool { return h.Destination == destination })
}

// takesVideo is true of a message about hurried packets. An ask is to follow them, and a trace must not wait for a poll that is failing.
func (n *Node) takesVideo(m receipt.Outgoing) bool {
	if m.Queues() {
		return len(n.state.Hurried) > 0 && slices.ContainsFunc(n.receipts.Awaited(m.To), n.isHurried)
	}
	return m.Kind == receipt.Trace && n.isHurried(m.Destination)
}

func (n *Node) nextHurryEnd() (at time.Time) {
	for _, h := range n.hurries {
		at = deadline.Earliest(at, h.Until)
	}
	return at
}
