package history

import (
	"testing"
	"time"

	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/core/control"
	"github.com/ulfra/ulfra/internal/core/detour"
	"github.com/ulfra/ulfra/internal/core/layer2"
	"github.com/ulfra/ulfra/monitor"
	"github.com/ulfra/ulfra/veto"
)

func TestManyFadesDoNotPushOutAFailure(t *testing.T) {
	h, now, key := New(), time.Unix(1000, 0), mesh.Link{Interface: 1, MAC: mesh.MAC{2}}
	tell := func(verdict veto.Verdict, state veto.State) {
		now = now.Add(100 * time.Millisecond)
		h.Link(now, monitor.Event{Row: monitor.Row{Link: key, State: state}, Verdict: verdict}, control.Neighbour{})
	}
	tell(veto.Suspected, veto.Suspect)
	for range 2 * MaxProbes {
		h.Probe(now, key)
	}
	tell(veto.Declared, veto.Down)
	tell(veto.StillDown, veto.Down)
	tell(veto.Recovered, veto.Up)
	for range 10 * MaxEach {
		tell(veto.Suspected, veto.Suspect)
		tell(veto.Vetoed, veto.Up)
	}
	tell(veto.Suspected, veto.Suspect)
	list := h.List()
	if f := list[0]; len(list) != MaxEach+2 || list[MaxEach+1].Verdict != control.Suspect ||
		f.Verdict != control.Down || f.VerdictAfter != 100 || f.BackAfter != 300 || f.Probes != 2*MaxProbes || len(f.ProbesAfter) != MaxProbes {
		t.Errorf("%d entries, the first %+v", len(list), f)
	}
}

func TestFramesThatAreSteeredAheadOfASilenceCountForIt(t *testing.T) {
	key, neighbour := mesh.Link{Interface: 1, MAC: mesh.MAC{2}}, control.Neighbour{MAC: "02:00:00:00:00:00"}
	path := layer2.Path{Destination: mesh.MAC{4}, Via: key}
	for ahead, want := range map[time.Duration]int{0: 1, 20 * time.Millisecond: 1, time.Second: 0} {
		h, now := New(), time.Unix(1000, 0)
		h.Move(now, layer2.Move{Path: path, Change: detour.Change[mesh.Link]{Via: mesh.Link{Interface: 1, MAC: mesh.MAC{6}}}})
		h.Frames(now, layer2.Outcome{Path: path, Released: 1})
		h.Link(now.Add(ahead), monitor.Event{Row: monitor.Row{Link: key, State: veto.Suspect}, Verdict: veto.Suspected}, neighbour)
		if f := h.List()[0]; f.Saved != want || len(f.Routes) != want || h.Saved(neighbour) != uint64(want) {
			t.Errorf("%v ahead: %+v", ahead, f)
		}
	}
}
