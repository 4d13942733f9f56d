package node

import (
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/deadline"
	"github.com/ulfra/ulfra/internal/fib"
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

// hurry is a destination whose packets go ahead of a link's stuck frames.
type hurry struct {
	fib.Hurried
	link monitor.Key
}

func (n *Node) followHurries(now time.Time, events []monitor.Event) {
	n.hurries = slices.DeleteFunc(n.hurries, func(h hurry) bool { return !now.Before(h.Until) || n.links.State(h.link) == veto.Up })
	for _, e := range events {
		if e.Verdict == veto.Suspected && !e.Poor && n.profile.Multipath.Detours() && n.isLogged(e.Interface) {
			n.hurryFlowsOf(now, e.Key)
		}
	}
	if slices.EqualFunc(n.hurries, n.state.Hurried, func(h hurry, stated fib.Hurried) bool { return h.Hurried == stated }) {
		return
	}
	n.state.Hurried, n.restate = nil, true
	for _, h := range n.hurries {
		n.state.Hurried = append(n.state.Hurried, h.Hurried)
	}
}

func (n *Node) hurryFlowsOf(now time.Time, link monitor.Key) {
	for _, destination := range n.receipts.Awaited(link) {
		if len(n.hurries) < maxHurried && !slices.ContainsFunc(n.hurries, func(h hurry) bool { return h.Destination == destination }) {
			n.hurries = append(n.hurries, hurry{fib.Hurried{Destination: destination, Until: now.Add(hurryFor)}, link})
		}
	}
}

func (n *Node) nextHurryEnd() (at time.Time) {
	for _, h := range n.hurries {
		at = deadline.Earliest(at, h.Until)
	}
	return at
}
