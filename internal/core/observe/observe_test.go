package observe

import (
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/core/control"
	"github.com/ulfra/ulfra/monitor"
	"github.com/ulfra/ulfra/veto"
)

// Each letter is 100 ms: a packet on link a or b, one that is heard and not sent (h), or none.
// Link a falls silent just after an A, and is back at a +.
func TestTheEstimate(t *testing.T) {
	repeat := strings.Repeat
	for name, c := range map[string]struct {
		story    string
		relayed  bool
		others   int
		want     control.Estimate
		rerouted control.Milliseconds
	}{
		"a fade":                      {"A+a", false, 0, control.Estimate{Lost: 1, Saved: 1}, 0},
		"routing finds another way":   {"A" + repeat("a", 49) + "b", false, 0, control.Estimate{Lost: 50, Saved: 50}, 4990},
		"it first withdraws the way":  {"Aaaaa.....b", false, 0, control.Estimate{Lost: 10, Saved: 10}, 990},
		"an only path, for too long":  {"A" + repeat("a", 49) + "+a", false, 0, control.Estimate{Lost: 50, Saved: 10}, 0},
		"the same, with another link": {"A" + repeat("a", 49) + "+a", false, 1, control.Estimate{Lost: 50, Saved: 50}, 0},
		"a relay drops them unseen":   {"Aaaaahhhhh+a", true, 1, control.Estimate{Lost: 10, Saved: 10}, 0},
		"upstream goes round a relay": {"Aaaaa" + repeat(".", 50) + "+a", true, 1, control.Estimate{Lost: 5, Saved: 5}, 0},
	} {
		o, now, record := New(), time.Unix(1000, 0), &control.Failure{}
		a, b := mesh.Link{Interface: 1, MAC: mesh.MAC{2}}, mesh.Link{Interface: 1, MAC: mesh.MAC{4}}
		for _, letter := range "aaaaaaaaa" + c.story {
			if link, sends := map[rune]mesh.Link{'a': a, 'A': a, 'b': b}[letter]; sends {
				o.Sent(now, link, netip.IPv6Loopback(), c.relayed)
			}
			if c.relayed && strings.ContainsRune("aAbh", letter) {
				o.Heard(now, netip.IPv6Loopback())
			}
			if state, changes := map[rune]veto.State{'A': veto.Down, '+': veto.Up}[letter]; changes {
				o.Link(now.Add(10*time.Millisecond), monitor.Event{Row: monitor.Row{Link: a, State: state}}, record, c.others)
			}
			now = now.Add(100 * time.Millisecond)
		}
		if o.Total() != c.want || record.Estimate != c.want || record.ReroutedAfter != c.rerouted {
			t.Errorf("%s: %+v, %+v", name, o.Total(), record)
		}
	}
}

func TestFramesThatAreKnownOnlyByTheirRate(t *testing.T) {
	// The link is given 100 frames a second, and has lost those of failTime when its silence begins.
	for name, c := range map[string]struct {
		silent   time.Duration
		goesDown bool
		moves    bool // the frames stop coming
		want     control.Estimate
	}{
		"a fade":                     {100 * time.Millisecond, false, false, control.Estimate{Lost: 13, Saved: 13}},
		"an only path, for too long": {5 * time.Second, true, false, control.Estimate{Lost: 503, Saved: 83}},
		"upstream finds another way": {5 * time.Second, true, true, control.Estimate{Lost: 503, Saved: 503}},
	} {
		o, now, record, link := New(), time.Unix(1000, 0), &control.Failure{}, mesh.Link{Interface: 1, MAC: mesh.MAC{2}}
		o.Relaying(now, link, 100)
		now = now.Add(time.Second)
		state := map[bool]veto.State{false: veto.Suspect, true: veto.Down}[c.goesDown]
		o.Link(now, monitor.Event{Row: monitor.Row{Link: link, State: state}}, record, 1)
		for range c.silent / (100 * time.Millisecond) {
			now = now.Add(100 * time.Millisecond)
			o.Relaying(now, link, 100)
		}
		if c.moves {
			o.Relaying(now, link, 0)
		}
		o.Link(now, monitor.Event{Row: monitor.Row{Link: link, State: veto.Up}}, record, 1)
		o.Relaying(now.Add(time.Second), link, 100)
		if o.Total() != c.want || record.Estimate != c.want {
			t.Errorf("%s: %+v, %+v", name, o.Total(), record)
		}
	}
}
