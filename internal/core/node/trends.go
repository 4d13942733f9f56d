package node

import (
	"time"

	"github.com/ulfra/ulfra/internal/core/trend"
	"github.com/ulfra/ulfra/monitor"
)

// trends is what the radios have said of the links that work. They are asked only while it could matter.
type trends struct {
	trend.Table
	asked   time.Time
	isFresh bool // a link has been measured since the last step
}

// measureLinks asks the radios, if that is due. It is called when the node is awake anyway.
func (w *watch) measureLinks(now time.Time) {
	const early = 10 // so that a caller with the same interval is never just too soon
	if t := &w.trends; !w.profile.Observes && now.Sub(t.asked) >= t.Interval(now)-t.Interval(now)/early {
		t.asked, w.readings.Qualities = now, true
	}
}

// weighLinks returns an event for each link whose cost has changed, or that has begun or ceased to recede.
func (w *watch) weighLinks(now time.Time) (events []monitor.Event) {
	if !w.trends.isFresh {
		return nil
	}
	w.trends.isFresh = false
	for _, link := range w.trends.Weigh(now) {
		if row, known := w.links.Row(link); known {
			events = append(events, monitor.Event{Row: row})
		}
	}
	return events
}
