package node

import (
	"testing"
	"time"

	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/core/control"
	"github.com/ulfra/ulfra/internal/core/history"
	"github.com/ulfra/ulfra/internal/core/tally"
	"github.com/ulfra/ulfra/monitor"
	"github.com/ulfra/ulfra/veto"
)

func TestAWayRoundSavesOnlyWhatItCarriesOnTopOfItsOwnTraffic(t *testing.T) {
	failed, other := mesh.Link{Interface: 1, MAC: mesh.MAC{2}}, mesh.Link{Interface: 1, MAC: mesh.MAC{4}}
	// Each stage has the packets that the two links are sent every 50 ms.
	for name, c := range map[string]struct {
		earlier, before, after [2]int
		want                   int
	}{
		"the other link was idle":                {[2]int{1, 0}, [2]int{1, 0}, [2]int{0, 1}, 20},
		"it has a flow of its own":               {[2]int{1, 2}, [2]int{1, 2}, [2]int{0, 3}, 20},
		"routing has just moved the flow off it": {[2]int{0, 1}, [2]int{1, 0}, [2]int{0, 1}, 20},
		"the flow has ended":                     {[2]int{1, 2}, [2]int{1, 2}, [2]int{0, 2}, 0},
	} {
		now := time.Unix(1000, 0)
		w := &watch{history: history.New(), profile: Profile{RoutingTakes: 5 * time.Second}}
		w.uses = []*use{{Link: failed}, {Link: other}}
		send := func(packets [2]int, turns int) {
			for range turns {
				now = now.Add(50 * time.Millisecond)
				for i, u := range w.uses {
					if packets[i] > 0 {
						counts := tally.Counts{Packets: u.Packets + uint32(packets[i]), Sent: now}
						u.pace.note(u.Counts, counts)
						u.Counts = counts
						w.countSaved(now, u.Link, packets[i])
					}
				}
			}
		}
		send(c.earlier, 20)
		send(c.before, 10)
		record := &control.Failure{Routes: make([]control.NewRoute, 1)}
		w.followSilence(now, monitor.Event{Row: monitor.Row{Link: failed, State: veto.Suspect}, Was: veto.Up}, record)
		send(c.after, 20)
		if record.Saved < c.want-2 || record.Saved > c.want+1 {
			t.Errorf("%s: %d saved, want about %d", name, record.Saved, c.want)
		}
	}
}
