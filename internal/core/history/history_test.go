package history

import (
	"encoding/json"
	"testing"
	"time"

	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/core/control"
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
	list := h.Book().Records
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
		h.Move(now, key, path.Destination.String(), "06:00:00:00:00:00")
		h.Frames(now, layer2.Outcome{Path: path, Released: 1})
		h.Link(now.Add(ahead), monitor.Event{Row: monitor.Row{Link: key, State: veto.Suspect}, Verdict: veto.Suspected}, neighbour)
		if f := h.Book().Records[0]; f.Saved != want || len(f.Routes) != want {
			t.Errorf("%v ahead: %+v", ahead, f)
		}
	}
}

func TestTheSumsOutlastTheRecordsAndARestart(t *testing.T) {
	h, now := New(), time.Unix(1000, 0)
	silence := func(mac byte, lasts time.Duration) {
		key := mesh.Link{Interface: 1, MAC: mesh.MAC{mac}}
		tell := func(after time.Duration, verdict veto.Verdict, state veto.State) *control.Failure {
			return h.Link(now.Add(after), monitor.Event{Row: monitor.Row{Link: key, State: state}, Verdict: verdict}, control.Neighbour{MAC: key.MAC.String()})
		}
		tell(0, veto.Suspected, veto.Suspect).Saved = 3
		if lasts < veto.DefaultLFN {
			tell(lasts, veto.Vetoed, veto.Up)
		} else {
			tell(veto.DefaultLFN, veto.Declared, veto.Down)
			tell(lasts, veto.Recovered, veto.Up)
		}
		now = now.Add(time.Minute)
	}
	for range 300 {
		silence(2, 50*time.Millisecond)
		silence(2, 600*time.Millisecond)
		silence(4, 2*time.Second)
		text, err := json.Marshal(h.Book())
		var b Book
		if err != nil || json.Unmarshal(text, &b) != nil {
			t.Fatal(err)
		}
		h = Restore(b)
	}
	total, links := h.Book().Sums(now)
	if want := (control.Outcome{Fades: 600, Failures: 300, Silent: 300 * 2650, Saved: 2700}); total.Outcome != want || total.DeclaredDown != 600 {
		t.Errorf("%+v", total)
	}
	if len(links) != 2 || links[0].Fades != 600 || len(links[0].Lengths) != veto.MaxFades || links[1].Failures != 300 {
		t.Errorf("%+v", links)
	}
	if advice := Tune(links, control.LFN{}); advice.Advice <= 600 || advice.Links[0].Fades != 600 || advice.Links[0].Longest != 600 {
		t.Errorf("%+v", advice)
	}
}
