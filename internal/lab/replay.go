package lab

import (
	"bytes"
	"encoding/json"
	"errors"
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/core/control"
	"github.com/ulfra/ulfra/internal/core/flight"
	"github.com/ulfra/ulfra/internal/ctl/report"
	"github.com/ulfra/ulfra/internal/lab/scene"
	"github.com/ulfra/ulfra/veto"
)

// Replayed is what a report's recording has come to.
type Replayed struct {
	Recorded, Events []TimedEvent
}

// TimedEvent is a verdict at the node's own time of day.
type TimedEvent struct {
	Time time.Time `json:"time"`
	flight.Event
}

// Replay gives the recorded inputs to today's monitor. With an lfn, that stands in for the node's.
func Replay(r report.Report, lfn *veto.Timeout) (played Replayed) {
	for i, events := range flight.Replay(r.Recording, lfn) {
		timed := func(all []TimedEvent, events []flight.Event) []TimedEvent {
			for _, e := range events {
				all = append(all, TimedEvent{r.Recording[i].Start.Time().Add(e.At), e})
			}
			return all
		}
		played.Recorded, played.Events = timed(played.Recorded, r.Recording[i].Events), timed(played.Events, events)
	}
	return played
}

// IsSame reports whether the events are those that the node had, byte for byte.
func (r Replayed) IsSame() bool {
	recorded, err := json.Marshal(r.Recorded)
	events, err2 := json.Marshal(r.Events)
	return err == nil && err2 == nil && bytes.Equal(recorded, events)
}

// SceneOf returns a report's silences as a scene.
// Node 1 is the report's, and sends to each neighbour that has had one. Long pauses between them are cut short.
func SceneOf(r report.Report) (scene.Scene, error) {
	const longestPause, longestSilence, mostNeighbours = 2 * time.Second, 10 * time.Second, 16
	s := scene.Scene{Name: "report", Nodes: 1, Seed: 1, PHY: scene.OFDM}
	var links []string
	var at, quiet time.Duration // in the scene: when the last silence began, and when all had ended
	var last time.Time
	for _, f := range r.History[:min(len(r.History), 1024)] {
		link := f.Interface + " " + f.MAC
		if !slices.Contains(links, link) && len(links) < mostNeighbours {
			links, s.Nodes = append(links, link), s.Nodes+1
			s.Links = append(s.Links, scene.Link{A: 1, B: s.Nodes})
			s.Flows = append(s.Flows, scene.Flow{From: 1, To: s.Nodes, Rate: 25, Size: 1400})
			if i := slices.IndexFunc(scene.Drivers, func(d scene.Driver) bool { return d.KernelName() == r.Drivers[f.Interface] }); i >= 0 {
				s.Driver = scene.Drivers[i]
			}
		}
		lasted := min(f.BackAfter.Duration(), longestSilence)
		if f.Verdict == control.Veto {
			lasted = min(f.VerdictAfter.Duration(), longestSilence)
		} else if lasted == 0 {
			lasted = longestSilence
		}
		if neighbour := slices.Index(links, link); neighbour >= 0 && f.Verdict != control.Suspect {
			at, last = (at + min(max(f.Time.Sub(last), 0), quiet+longestPause-at)).Round(time.Millisecond), f.Time
			s.Outages = append(s.Outages,
				scene.Outage{Node: 1, Peer: neighbour + 2, At: at, For: max(lasted.Round(time.Millisecond), time.Millisecond)})
			quiet = max(quiet, at+lasted)
		}
	}
	if len(s.Outages) == 0 {
		return s, errors.New("the report has no fade and no failure to make a scene of")
	}
	s.Duration = (quiet + longestPause).Round(time.Second)
	return s, nil
}
