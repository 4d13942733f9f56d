package lab

import (
	"slices"
	"testing"
	"time"

	"github.com/ulfra/ulfra/internal/lab/judge"
	"github.com/ulfra/ulfra/internal/lab/labtest"
	"github.com/ulfra/ulfra/internal/lab/medium"
	"github.com/ulfra/ulfra/internal/lab/scene"
)

// The times are sim's, and so the same on any machine. An aggregate for the dead relay takes 70 to 300 ms to fail.
func TestOnAth9kADetourWaitsNeitherForTheVerdictNorForTheStuckFrames(t *testing.T) {
	s := scene.Ladder(100, 4, 2*time.Minute, 1)
	s.Driver = scene.Ath9k
	o, err := Bench{Tier: Sim}.Run(t.Context(), Trial{Scene: s, Recovery: true})
	labtest.Check(t, err)
	if o.Delivered != o.Sent || o.Duplicated+o.Reordered > 0 || len(o.Recoveries) != o.Failures || len(o.Reactions) < o.Failures/2 {
		t.Fatalf("%+v", o)
	}
	if recovery := judge.Quantile(o.Recoveries, 90); recovery > 50*time.Millisecond || recovery < judge.Quantile(o.Bounds, 90) {
		t.Errorf("recoveries %v\nbounds %v", o.Recoveries, o.Bounds)
	}
	if slices.ContainsFunc(o.Reactions, func(r medium.Reaction) bool { return r.Reported > 60*time.Millisecond || r.Delivered < r.Moved }) {
		t.Errorf("%v", o.Reactions)
	}
}

func TestUnderEachDaemonABypassComesBeforeTheVerdict(t *testing.T) {
	for _, routing := range []scene.Routing{scene.Babeld, scene.BIRD, scene.FRR} {
		s := scene.Ladder(25, 4, time.Minute, 1)
		s.Driver, s.Routing = scene.MT7915, routing
		o, err := Bench{Tier: Sim}.Run(t.Context(), Trial{Scene: s, Recovery: true})
		labtest.Check(t, err)
		if o.Delivered != o.Sent || o.Duplicated+o.Reordered > 0 || judge.Quantile(o.Recoveries, 100) > 100*time.Millisecond {
			t.Errorf("%s: %+v", routing, o.Score)
		}
	}
}

// A flow's other gateway has heard none of its packets, and would translate them to another address.
func TestAFadeMovesNoFlowToAnotherGateway(t *testing.T) {
	s := scene.Line(4)
	s.Driver, s.Routing, s.Gateways, s.Fades, s.Duration = scene.Ath9k, scene.Babeld, []int{1, 4}, scene.Fitted, 30*time.Second
	s.Flows = []scene.Flow{{From: 2, To: scene.Internet, Rate: 25, Size: 100}}
	o, err := Bench{Tier: Sim}.Run(t.Context(), Trial{Scene: s})
	labtest.Check(t, err)
	if o.Vetoed < 10 || o.Delivered != o.Sent || o.Duplicated > 0 {
		t.Errorf("%+v", o.Result)
	}
}
