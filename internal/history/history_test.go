package history

import (
	"testing"
	"time"

	"github.com/ulfra/ulfra/driverhooks"
	"github.com/ulfra/ulfra/internal/control"
	"github.com/ulfra/ulfra/monitor"
	"github.com/ulfra/ulfra/veto"
)

func TestManyFadesDoNotPushOutAFailure(t *testing.T) {
	h, now, key := New(), time.Unix(1000, 0), monitor.Key{Interface: 1, MAC: driverhooks.MAC{2}}
	tell := func(verdict veto.Verdict, state veto.State) {
		now = now.Add(100 * time.Millisecond)
		h.Link(now, monitor.Event{Link: monitor.Link{Key: key, State: state}, Verdict: verdict}, control.Neighbour{})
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
