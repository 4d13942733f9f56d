package node

import (
	"time"

	"github.com/ulfra/ulfra/internal/base/deadline"

	"github.com/ulfra/ulfra/internal/core/trend"
	"github.com/ulfra/ulfra/monitor"
)

// trends is what the radios have said of the links that work. They are asked only while it could matter.
type trends struct {
	trend.Table
	asked, weighed time.Time
	lastReceded    time.Time // when a link here last did, or a neighbour said that one of its own did
	isFresh        bool      // a link has been measured since the last step
}

// measureLinks asks the radios, if that is due. It is called when the node is awake anyway.
func (w *watch) measureLinks(now time.Time) {
	const early = 10 // so that a caller with the same interval is never just too soon
	if t := &w.trends; !w.profile.Observes && now.Sub(t.asked) >= t.Interval(now)-t.Interval(now)/early {
		t.asked, w.readings.Qualities = now, true
		t.isFresh = t.isFresh || len(w.faults.avoided) > 0 // a wire tells nothing, and its flows must go on trying to move
	}
}

// weighLinks returns an event for each link whose cost has changed, or that has begun or ceased to recede.
func (w *watch) weighLinks(now time.Time) (events []monitor.Event) {
	if !w.trends.isFresh {
		return nil
	}
	w.trends.isFresh, w.trends.weighed = false, now
	changed := append(w.faults.changed, w.trends.Weigh(now)...)
	w.faults.changed = nil
	for _, link := range changed {
		if w.trends.Of(link).Receding {
			w.trends.lastReceded = now
		}
		if row, known := w.links.Row(link); known {
			events = append(events, monitor.Event{Row: row})
		}
	}
	return events
}

// canWeigh reports whether the links' costs are fresh, as far as the radios tell any.
// If not, they will be by the next of a few quick tries.
func (w *watch) canWeigh(now time.Time) bool {
	isFresh := now.Sub(deadline.Latest(w.trends.asked, w.trends.weighed)) < 2*w.trends.Interval(now)
	w.measureLinks(now)
	return isFresh
}
