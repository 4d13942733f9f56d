package e2e

import (
	"slices"
	"testing"

	"github.com/ulfra/ulfra/internal/lab"
	"github.com/ulfra/ulfra/internal/lab/labtest"
	"github.com/ulfra/ulfra/internal/lab/scene"
)

func judgeOnAir(t *testing.T, ulfrad string, s scene.Scene) lab.Verdict {
	labtest.Long(t)
	labtest.NeedRoot(t)
	labtest.NeedPrograms(t, lab.Programs(s)...)
	v, err := lab.Bench{Tier: lab.Air, Ulfrad: ulfrad}.JudgeHarm(t.Context(), s, nil)
	check(t, err)
	return v
}

func TestADrawnSceneUnderEachDaemonDoesNoWorseWithUlfra(t *testing.T) {
	t.Parallel()
	for seed, routing := range []scene.Routing{scene.Babeld, scene.BIRD, scene.FRR} {
		t.Run(string(routing), func(t *testing.T) {
			t.Parallel()
			awaitLane(t)
			v := judgeOnAir(t, binary("ulfrad"), scene.DrawQuiet(uint64(1+seed), []scene.Routing{routing}))
			if slices.ContainsFunc(v.Harms, func(h lab.Harm) bool { return h.Lasting }) {
				t.Error(v.File())
			}
		})
	}
}

// The release moves both flows to the other gateway. This shows that the judge can find harm.
func TestHarmIsFoundInTheRelease(t *testing.T) {
	t.Parallel()
	awaitLane(t)
	v := judgeOnAir(t, released(t, "bin/ulfrad"), loadScene(t, "two-gateways", scene.AODV))
	for _, measure := range []lab.Measure{lab.OnTime, lab.Goodput, lab.Connection, lab.Moved} {
		if !slices.ContainsFunc(v.Harms, func(h lab.Harm) bool { return h.Measure == measure && h.Lasting }) {
			t.Errorf("no harm in %s:\n%s", measure, v.File())
		}
	}
}
