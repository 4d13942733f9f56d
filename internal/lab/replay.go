package lab

import (
	"bytes"
	"encoding/json"
	"errors"
	"slices"
	"time"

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

// SceneOf returns a report's silences as a scene. Node 1 is the report's, and sends to each neighbour that has had one.
func SceneOf(r report.Report) (scene.Scene, error) {
	const mostNeighbours, mostSilences = 16, 256
	s := scene.Scene{Name: "report", Nodes: 1, Seed: 1, PHY: scene.OFDM}
	var links []string
	var silences []scene.Silence
	for _, f := range r.History[:min(len(r.History), mostSilences)] {
		link := f.Interface + " " + f.MAC
		if !slices.Contains(links, link) && len(links) < mostNeighbours {
			links, s.Nodes = append(links, link), s.Nodes+1
			s.Links = append(s.Links, scene.Link{A: 1, B: s.Nodes})
			s.Flows = append(s.Flows, scene.Flow{From: 1, To: s.Nodes, Rate: 25, Size: 1400})
			if i := slices.IndexFunc(scene.Drivers, func(d scene.Driver) bool { return d.KernelName() == r.Drivers[f.Interface] }); i >= 0 {
				s.Driver = scene.Drivers[i]
			}
		}
		if neighbour := slices.Index(links, link); neighbour >= 0 && (f.IsFade() || f.IsFailure(r.Taken)) {
			lasted, _ := f.Length()
			silences = append(silences, scene.Silence{A: 1, B: neighbour + 2, Began: f.Time, Lasted: lasted.Duration()})
		}
	}
	if len(silences) == 0 {
		return s, errors.New("the report has no fade and no failure to make a scene of")
	}
	s.Reenact(silences)
	return s, nil
}
