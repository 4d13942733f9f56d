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
}

func newWindows() windows {
	return windows{byLink: map[mesh.Link]*backlog.Window{}, reporting: map[int]bool{}, sampled: map[int]bool{}}
}

func (w *windows) takeFeedback(e Feedback) {
	if e.Kind == feedback.Chosen {
		w.sampled[e.Interface] = e.Method != feedback.Trusted && e.Method != feedback.Audited
	}
	w.reporting[e.Interface] = (w.reporting[e.Interface] || e.Packet != nil) && !w.sampled[e.Interface]
	isStatus := !e.Probe && (e.Kind == feedback.Acked || e.Kind == feedback.Failed)
	if window := w.byLink[e.link()]; window != nil && isStatus {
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

// counted returns the links whose windows count the radio's reports.
func (w *windows) counted() (links []mesh.Link) {
	for link, window := range w.byLink {
		if window.Poor || window.IsCounting() {
			links = append(links, link)
		}
	}
	return links
}

func (w *windows) clearPoor() {
	for _, window := range w.byLink {
		window.Poor = false
	}
}

// stateWithWindow has all the packets of a poor link taken, and sent through its window, if it can have one.
func (p *ipPlane) stateWithWindow(now time.Time, l monitor.Row) veto.State {
	if !l.Poor || l.State == veto.Down || !p.salvages() || (l.Overdue && p.heedsOverdue(l.Link)) {
		return p.stateOf(l)
	}
	window := p.windows.of(l.Link)
	switch {
	case window == nil:
		return p.stateOf(l)
	case window.IsReprieved(now):
		return l.State
	}
	window.Poor = true
	return veto.Suspect
}
