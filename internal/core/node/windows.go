package node

import (
	"maps"
	"time"

	"github.com/ulfra/ulfra/driverhooks/feedback"
	"github.com/ulfra/ulfra/internal/base/deadline"
	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/monitor"
	"github.com/ulfra/ulfra/salvage/backlog"
	"github.com/ulfra/ulfra/veto"
)

// windows has one for each link that is poor, or is being sent a large backlog.
type windows struct {
	byLink map[mesh.Link]*backlog.Window
	// reporting are the interfaces whose driver has given a failed frame back, and has not since left a window without status.
	reporting map[int]bool
	sampled   map[int]bool // those whose driver is not known to report every frame
	statused  map[int]bool // those that have reported any. Elsewhere every poll is overdue, until an audit has shown why
	wereHeard bool         // the acknowledgements of some link are listened for on their account
}

func (w *windows) feedback(e feedback.Event) {
	if e.Kind == feedback.Chosen {
		w.sampled[e.Interface] = e.Method != feedback.Trusted && e.Method != feedback.Audited
	}
	w.statused[e.Interface] = w.statused[e.Interface] || e.Kind == feedback.Acked || e.Kind == feedback.Failed
	w.reporting[e.Interface] = (w.reporting[e.Interface] || e.Packet != nil) && !w.sampled[e.Interface]
	if window := w.byLink[mesh.Link{Interface: e.Interface, MAC: e.Neighbour}]; window != nil && !e.Probe && (e.Kind == feedback.Acked || e.Kind == feedback.Failed) {
		window.Reported(e.Time, e.Packet)
	}
}

func (w *windows) of(link mesh.Link) *backlog.Window {
	if !w.reporting[link.Interface] {
		return nil
	}
	if w.byLink[link] == nil {
		w.byLink[link] = &backlog.Window{}
	}
	return w.byLink[link]
}

func (n *Node) windowOf(hop mesh.Hop) *backlog.Window { return n.windows.of(n.links.LinkOf(hop)) }

// tick reports whether a link is now to be treated differently.
func (w *windows) tick(now time.Time) (changed bool) {
	for link, window := range w.byLink {
		if window.Tick(now) {
			w.reporting[link.Interface], changed = false, true
		}
		changed = changed || (window.Poor && window.IsReprieved(now))
	}
	maps.DeleteFunc(w.byLink, func(link mesh.Link, window *backlog.Window) bool {
		return !w.reporting[link.Interface] || (!window.Poor && !window.IsCounting() && !window.IsReprieved(now))
	})
	return changed
}

func (w *windows) deadline() (at time.Time) {
	for _, window := range w.byLink {
		at = deadline.Earliest(at, window.Deadline())
	}
	return at
}

// stateFor returns the state by which a link's packets are treated. A poor link is suspect too often to wait for
// each verdict. All its packets are taken and go through its window, or with no window none are.
func (n *Node) stateFor(now time.Time, l monitor.Row) veto.State {
	switch {
	case l.Overdue && n.heedsOverdue(l.Link):
		return veto.Suspect
	case !l.Poor || l.State == veto.Down || !n.salvages():
		return l.State
	case n.windows.of(l.Link) == nil:
		return veto.Up
	case n.windows.of(l.Link).IsReprieved(now):
		return l.State
	}
	n.windows.of(l.Link).Poor = true
	return veto.Suspect
}

func (n *Node) heedsOverdue(link mesh.Link) bool {
	return !n.load.isAside && n.windows.statused[link.Interface] && n.receipts.GivesReceipts(link)
}
