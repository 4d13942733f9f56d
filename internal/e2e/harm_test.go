package e2e

import (
	"slices"
	"testing"
	"time"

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
			v := judgeOnAir(t, binary("ulfrad"), scene.Draw(uint64(1+seed), []scene.Routing{routing}))
			if slices.ContainsFunc(v.Harms, func(h lab.Harm) bool { return h.Lasting }) {
				t.Error(v.File())
			}
		})
	}
}

// That release told BIRD of every blink. This shows that the judge can find harm.
func TestHarmIsFoundInTheFirstRelease(t *testing.T) {
	t.Parallel()
	s := chain(scene.BIRD, 6*time.Second)
	s.Outages = []scene.Outage{{Node: 2, Peer: 3, At: time.Second, For: 300 * ms}}
	// On a busy machine BIRD now and then drops the link by itself, and one such run hides the harm.
	var v lab.Verdict
	for try := 0; try < 2 && len(v.Harms) == 0; try++ {
		v = judgeOnAir(t, released(t, "bin/ulfrad"), s)
	}
	median := func(runs []int) int { return slices.Sorted(slices.Values(runs))[len(runs)/2] }
	if len(v.Harms) == 0 || 2*median(v.Harms[0].With) > median(v.Harms[0].Without) {
		t.Error(v.File())
	}
}
