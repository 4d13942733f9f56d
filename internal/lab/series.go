package lab

import (
	"context"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/ulfra/ulfra/internal/lab/scene"
	"github.com/ulfra/ulfra/internal/lab/testbed"
)

// Series says how long each run lasts, and how many failures all together are to have.
type Series struct {
	Duration   time.Duration
	Failures   int
	Seed       uint64
	Flags      []string
	Congestion string // TCP's
	// Jobs is how many meshes run at once on Air. They wait far more than they compute.
	Jobs int
}

// stagger is the time between two of the ladder's failures.
// The meshes start within it, so that theirs do not all need the processors at once.
const stagger = 3750 * time.Millisecond

// series is one scene on as many seeds as the failures take.
type series struct {
	scene         func(seed uint64) scene.Scene
	flags         []string
	traffic       Traffic
	calm          bool // it has no fades but its own; otherwise the fitted ones are added
	sum           Outcome
	runs, outages int
}

func (b Bench) runSeries(ctx context.Context, s Series, all ...*series) error {
	runs, ctx := errgroup.WithContext(ctx)
	runs.SetLimit(s.Jobs)
	if b.Tier == Hwsim {
		runs.SetLimit(1)
	}
	outcomes := make([][]Outcome, len(all))
	for i, one := range all {
		one.runs = 2
		if len(one.scene(s.Seed).Outages) > 0 {
			one.runs = (s.Failures-1)/len(one.scene(s.Seed).Outages) + 1
		}
		one.outages = one.runs * len(one.scene(s.Seed).Outages)
		outcomes[i] = make([]Outcome, one.runs)
		for run := range one.runs {
			runs.Go(func() (err error) {
				t := Trial{
					Scene: one.scene(s.Seed + uint64(run)), Flags: slices.Concat(one.flags, s.Flags),
					Traffic: one.traffic, Congestion: s.Congestion, Recovery: true,
				}
				if !one.calm {
					t.Scene.Fades = scene.Fitted
				}
				if b.Tier == Air && run < s.Jobs {
					testbed.Sleep(ctx, stagger*time.Duration(run)/time.Duration(s.Jobs))
				}
				if err = ctx.Err(); err == nil {
					outcomes[i][run], err = b.Run(ctx, t)
				}
				return err
			})
		}
	}
	err := runs.Wait()
	for i, one := range all {
		for _, o := range outcomes[i] {
			one.sum.add(o)
		}
	}
	return err
}

func (o *Outcome) add(more Outcome) {
	o.Score.Add(more.Score)
	o.Verdicts.Add(more.Verdicts)
	o.Estimate.Add(more.Estimate)
	o.Failures, o.Handoffs = o.Failures+more.Failures, o.Handoffs+more.Handoffs
	o.RoutingFrames, o.HookFrames = o.RoutingFrames+more.RoutingFrames, o.HookFrames+more.HookFrames
	o.FalseAlarms, o.Wasted = o.FalseAlarms+more.FalseAlarms, o.Wasted+more.Wasted
	o.PastBound += more.PastBound
	o.Missing, o.Left = o.Missing+more.Missing, o.Left+more.Left
	o.Reactions = append(o.Reactions, more.Reactions...)
	o.Bytes, o.Timeouts = o.Bytes+more.Bytes, o.Timeouts+more.Timeouts
}
