package e2e

import (
	"slices"
	"testing"
	"time"

	"github.com/ulfra/ulfra/internal/lab"
	"github.com/ulfra/ulfra/internal/lab/labtest"
	"github.com/ulfra/ulfra/internal/lab/scene"
)

func judgeOnAir(t *testing.T, ulfrad string, s scene.Scene) (harmed bool, file string) {
	labtest.Long(t)
	labtest.NeedRoot(t)
	labtest.NeedPrograms(t, lab.Programs(s)...)
	v, err := lab.Bench{Tier: lab.Air, Ulfrad: ulfrad}.JudgeHarm(t.Context(), s, nil)
	check(t, err)
	return slices.ContainsFunc(v.Harms, func(h lab.Harm) bool { return h.Lasting }), v.File()
}

func TestADrawnSceneUnderEachDaemonDoesNoWorseWithUlfra(t *testing.T) {
	t.Parallel()
	for seed, routing := range []scene.Routing{scene.Babeld, scene.BIRD, scene.FRR} {
		t.Run(string(routing), func(t *testing.T) {
			t.Parallel()
			if harmed, file := judgeOnAir(t, binary("ulfrad"), scene.Draw(uint64(1+seed), []scene.Routing{routing})); harmed {
				t.Error(file)
			}
		})
	}
}

// That release told BIRD of every blink. This shows that the judge can find harm.
func TestHarmIsFoundInTheFirstRelease(t *testing.T) {
	t.Parallel()
	s := chain(scene.BIRD, 6*time.Second)
	s.Outages = []scene.Outage{{Node: 2, Peer: 3, At: time.Second, For: 300 * ms}}
	if harmed, file := judgeOnAir(t, released(t, "bin/ulfrad"), s); !harmed {
		t.Error(file)
	}
}
