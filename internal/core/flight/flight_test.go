package flight

import (
	"encoding/json"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/ulfra/ulfra/driverhooks/feedback"
	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/lab/labtest"
	"github.com/ulfra/ulfra/veto"
)

// fly gives a recorder random inputs of every kind, for several times as long as it can keep.
func fly(seed uint64) *Recorder {
	random, now, routed := rand.New(rand.NewPCG(seed, 1)), time.Unix(1000, 0), map[mesh.Hop]bool{}
	r := New([]veto.Timeout{veto.Auto, veto.Timeout(veto.DefaultLFN)}[seed%2], func(hop mesh.Hop) bool { return routed[hop] })
	r.SpareIdleLinks()
	r.SetHeadStart(10 * time.Millisecond)
	r.Start(now)
	r.Feedback(feedback.Event{Interface: 1, Kind: feedback.Chosen, Time: now, Method: feedback.Method(seed / 2 % 6)})
	for range 12 * StretchInputs {
		n := byte(1 + random.IntN(4))
		link, hop := mesh.Link{Interface: 1, MAC: mesh.MAC{2, 0, 0, 0, 0, n}}, mesh.Hop{Interface: 1, Address: netip.AddrFrom4([4]byte{10, 0, 0, n})}
		switch random.IntN(24) {
		case 0, 1, 2, 3:
			r.Feedback(feedback.Event{Interface: 1, Neighbour: link.MAC, Kind: feedback.Kind(1 + random.IntN(6)), Time: now, Probe: random.IntN(2) == 0})
		case 4:
			r.Feedback(feedback.Event{Interface: 1, Neighbour: link.MAC, Kind: feedback.Heard, Time: now, Interval: 100 * time.Millisecond})
		case 5:
			r.Resolved(now, hop, link.MAC, random.IntN(2) == 0)
		case 6:
			routed[hop] = !routed[hop]
			r.Routed(now, hop)
		case 7, 8, 9:
			r.Active(now, hop)
			r.Follow(now, link)
		case 10:
			r.Wanted(now, hop)
		case 11:
			r.Stalled(now, time.Duration(random.IntN(60))*time.Millisecond)
		case 12:
			_ = r.Watch(now, hop, random.IntN(2) == 0, time.Second)
		default:
			now = now.Add(time.Duration(random.IntN(20_000_000)))
			r.Step(now)
		}
	}
	return r
}

func TestEveryStretchReplaysExactlyFromItsText(t *testing.T) {
	for seed := range uint64(24) {
		r := fly(seed)
		text, err := json.Marshal(r.Stretches())
		var read []Stretch
		labtest.Check(t, err, json.Unmarshal(text, &read))
		for i, events := range Replay(read, nil) {
			if want := r.Stretches()[i].Events; !slices.Equal(events, want) || (len(want) == 0 && i < len(read)-1) {
				t.Fatalf("seed %d, stretch %d:\n%v\n%v", seed, i, events, want)
			}
		}
		if len(read) < 3 || size(r.past) > MaxBytes {
			t.Errorf("seed %d: %d stretches in %d bytes", seed, len(read), size(r.past))
		}
	}
}

func TestAFailureOutlastsManyFadesAndAnotherLFNChangesIt(t *testing.T) {
	now, r := time.Unix(1000, 0), New(veto.Timeout(veto.DefaultLFN), func(mesh.Hop) bool { return false })
	r.Start(now)
	for silence := range 40 {
		for i := range StretchInputs {
			if kind, due := map[int]feedback.Kind{0: feedback.Failed, map[bool]int{true: 30, false: 5}[silence == 1]: feedback.Acked}[i]; due {
				r.Feedback(feedback.Event{Interface: 1, Neighbour: mesh.MAC{2}, Kind: kind, Time: now})
			}
			r.Step(now)
			now = now.Add(10 * time.Millisecond)
		}
	}
	goesDown := func(lfn *veto.Timeout) bool {
		return Stretch{Events: slices.Concat(Replay(r.Stretches(), lfn)...)}.has(Down)
	}
	if !goesDown(nil) || goesDown(new(veto.Timeout(400*time.Millisecond))) {
		t.Errorf("%v", Replay(r.Stretches(), nil))
	}
}
