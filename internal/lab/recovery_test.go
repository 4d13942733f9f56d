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
	if o.Delivered != o.Sent || o.Duplicated > 0 || len(o.Recoveries) != o.Failures || len(o.Reactions) < o.Failures/2 {
		t.Fatalf("%+v", o)
	}
	if recovery := judge.Quantile(o.Recoveries, 90); recovery > 90*time.Millisecond || recovery < judge.Quantile(o.Bounds, 90) {
		t.Errorf("recoveries %v\nbounds %v", o.Recoveries, o.Bounds)
	}
	if slices.ContainsFunc(o.Reactions, func(r medium.Reaction) bool { return r.Reported > 60*time.Millisecond || r.Delivered < r.Moved }) {
		t.Errorf("%v", o.Reactions)
	}
}
