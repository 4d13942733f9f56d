package lab

import (
	"slices"
	"testing"

	"github.com/ulfra/ulfra/internal/lab/labtest"
	"github.com/ulfra/ulfra/internal/lab/scene"
)

// Some later seeds, such as 254 and 335, do have a flow that does worse. docs/figures.md gives the cause.
func TestNoneOfTheFirstDrawnScenesDoesWorseWithUlfra(t *testing.T) {
	scenes := uint64(120)
	if testing.Short() {
		scenes = 40
	}
	var with, without int
	for seed := uint64(1); seed <= scenes; seed++ {
		v, err := Bench{Tier: Sim}.JudgeHarm(t.Context(), scene.Draw(seed, []scene.Routing{scene.AODV, scene.Babeld, scene.BIRD, scene.FRR}), nil)
		labtest.Check(t, err)
		if slices.ContainsFunc(v.Harms, func(h Harm) bool { return h.Lasting }) {
			t.Errorf("seed %d:\n%s", seed, v.File())
		}
		with, without = with+v.With.OnTime, without+v.Without.OnTime
	}
	if with <= without {
		t.Errorf("%d on time with ulfra, and %d without", with, without)
	}
}
