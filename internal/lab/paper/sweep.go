// Package paper repeats the experiments of the ulfra paper (Valera, Tan and
// Seah, §IV) in virtual time, and writes its Figures 4 to 6 as CSV and plots.
package paper

import (
	"context"
	"math"
	"runtime"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/ulfra/ulfra/internal/lab/medium"
	"github.com/ulfra/ulfra/internal/lab/scene"
	"github.com/ulfra/ulfra/internal/lab/sim"
)

// firstSeed is past the seed that the fades and the rules of auto were chosen on.
const firstSeed = 101

// Study says how long and how often each point is run.
type Study struct {
	Duration time.Duration
	Seeds    int // at least 2
}

// point is one setting of the ladder.
type point struct {
	scheme   sim.Scheme
	rate     int
	failures float64
	fades    scene.Fades
}

// runs are a point's results, one for each seed.
type runs []sim.Result

func (s Study) run(ctx context.Context, p point) (runs, error) {
	results := make(runs, s.Seeds)
	var workers errgroup.Group
	workers.SetLimit(runtime.GOMAXPROCS(0))
	for i := range results {
		workers.Go(func() (err error) {
			ladder := scene.Ladder(p.rate, p.failures, s.Duration, uint64(firstSeed+i))
			ladder.Fades = p.fades
			results[i], err = sim.Run(ctx, ladder, p.scheme)
			return err
		})
	}
	return results, workers.Wait()
}

// metric is one figure of a run.
type metric struct {
	column, label string
	of            func(sim.Result) float64
}

func milliseconds(d time.Duration) float64 { return d.Seconds() * 1000 }

var (
	delivered = metric{"delivered_percent", "delivered (%)", func(r sim.Result) float64 { return r.Share(r.Delivered) }}
	delay     = metric{"delay_ms", "mean delay (ms)", func(r sim.Result) float64 { return milliseconds(r.MeanDelay()) }}
	overhead  = metric{"routing_frames", "routing frames", func(r sim.Result) float64 { return float64(r.Frames[medium.Routing]) }}
	alarms    = metric{"false_detections", "false detections", func(r sim.Result) float64 { return float64(r.FalseAlarms) }}
	disorder  = metric{"reordered_percent", "reordered (%)", func(r sim.Result) float64 { return r.Share(r.Reordered) }}
	verdict   = metric{"verdict_ms", "time to declare (ms)", func(r sim.Result) float64 {
		return milliseconds(r.TimeToDeclare) / float64(max(r.TrueAlarms, 1))
	}}
	metrics = []metric{delivered, delay, overhead, alarms, disorder, verdict}
)

// estimate returns the mean over the seeds, and half the width of its 95%
// confidence interval.
func (r runs) estimate(m metric) (mean, margin float64) {
	n := float64(len(r))
	for _, result := range r {
		mean += m.of(result) / n
	}
	var squares float64
	for _, result := range r {
		squares += (m.of(result) - mean) * (m.of(result) - mean)
	}
	return mean, student(len(r)-1) * math.Sqrt(squares/(n-1)/n)
}

func (r runs) mean(m metric) float64 {
	mean, _ := r.estimate(m)
	return mean
}

// student is the 97.5% point of Student's t. Past the table it is the
// Cornish-Fisher expansion, which is then good to three places.
func student(freedom int) float64 {
	if table := []float64{12.706, 4.303, 3.182, 2.776, 2.571, 2.447, 2.365, 2.306, 2.262}; freedom <= len(table) {
		return table[freedom-1]
	}
	v := float64(freedom)
	return 1.95996 + 2.37227/v + 2.8225/(v*v) + 2.5558/(v*v*v)
}
