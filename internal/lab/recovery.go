package lab

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/lab/chart"
	"github.com/ulfra/ulfra/internal/lab/judge"
	"github.com/ulfra/ulfra/internal/lab/medium"
	"github.com/ulfra/ulfra/internal/lab/scene"
)

var detourFlags = []string{"--multipath", "detour"}

// A recovery is to be so quick, or so near its bound where that is higher.
const quickRecovery, nearBound = 50 * time.Millisecond, 15 * time.Millisecond

// MeasureDetours runs the ladder with detours and without, and with them among fades. It has a panel for each rate.
func (b Bench) MeasureDetours(ctx context.Context, rates []int, s Series) (figures []Figure, panels []chart.Panel, err error) {
	for _, rate := range rates {
		ladder := func(seed uint64) scene.Scene { return scene.Ladder(rate, 4, s.Duration, seed) }
		with, without := &series{scene: ladder, flags: detourFlags, calm: true}, &series{scene: ladder, flags: []string{"--multipath", "off"}, calm: true}
		fading := &series{scene: ladder, flags: detourFlags}
		at := fmt.Sprintf("%d packets/s", rate)
		b.Note("detours at " + at)
		if err := b.runSeries(ctx, s, with, without, fading); err != nil {
			return figures, panels, err
		}
		on, off := with.sum, without.sum
		frames := float64(on.RoutingFrames+on.HookFrames) / float64(off.RoutingFrames+off.HookFrames)
		figures = slices.Concat(figures, recoveryFigures(at+": ", on, 99), recoveryFigures(at+", among fades: ", fading.sum, 95), untargeted(recoveryFigures(at+", off: ", off, 99)), []Figure{
			{at + ", against off: control frames", fmt.Sprintf("%.2f", frames), "at most 1.5", frames <= 1.5},
		})
		panels = append(panels, chart.Panel{X: "Recovery at " + at + ", ms", Y: "Failures, %", FromZero: true, Lines: []chart.Line{
			distribution("Bound", on.Bounds), distribution("Detours", on.Recoveries), distribution("No detours", off.Recoveries),
		}})
	}
	return figures, panels, nil
}

// MeasureKills runs the ladder among fades, with detours, and kills each silent relay's daemon too.
func (b Bench) MeasureKills(ctx context.Context, rates []int, s Series) (figures []Figure, err error) {
	for _, rate := range rates {
		dying := &series{scene: func(seed uint64) scene.Scene { return scene.KillingLadder(rate, s.Duration, seed) }, flags: detourFlags}
		if err := b.runSeries(ctx, s, dying); err != nil {
			return figures, err
		}
		figures = append(figures, recoveryFigures(fmt.Sprintf("%d packets/s, killed: ", rate), dying.sum, 95)...)
	}
	return figures, nil
}

func recoveryFigures(at string, o Outcome, percent int) []Figure {
	spread := func(times []time.Duration) string {
		return fmt.Sprintf("median %v, %d%% within %v", judge.Quantile(times, 50), percent, judge.Quantile(times, percent))
	}
	median := func(of func(medium.Reaction) time.Duration) time.Duration {
		var times []time.Duration
		for _, r := range o.Reactions {
			if of(r) > 0 {
				times = append(times, of(r))
			}
		}
		return judge.Quantile(times, 50)
	}
	target := max(quickRecovery, judge.Quantile(o.Bounds, percent)+nearBound)
	return []Figure{
		{at + "lost", fmt.Sprintf("%d of %d, in %d failures", o.Sent-o.Delivered, o.Sent, o.Failures), "none", o.Sent == o.Delivered},
		{at + "recovery", spread(o.Recoveries), fmt.Sprintf("%d%% within %v", percent, target), o.Failures > 0 && judge.Quantile(o.Recoveries, percent) <= target},
		{Name: at + "its bound", Measured: spread(o.Bounds)},
		{Name: at + "reported, moved, delivered", Measured: fmt.Sprintf("%v, %v, %v",
			median(func(r medium.Reaction) time.Duration { return r.Reported }),
			median(func(r medium.Reaction) time.Duration { return r.Moved }),
			median(func(r medium.Reaction) time.Duration { return r.Delivered }))},
		{at + "duplicated", Percent(o.Share(o.Duplicated)), "under 0.1%", o.Share(o.Duplicated) < 0.1},
		{at + "reordered", Percent(o.Share(o.Reordered)), "under 0.1%", o.Share(o.Reordered) < 0.1},
	}
}

func untargeted(figures []Figure) []Figure {
	for i := range figures {
		figures[i].Target, figures[i].Met = "", false
	}
	return figures
}

func distribution(name string, times []time.Duration) chart.Line {
	line := chart.Line{Name: name}
	for _, percent := range []int{1, 10, 20, 30, 40, 50, 60, 70, 80, 90, 95, 99} {
		line.Add(float64(judge.Quantile(times, percent).Milliseconds()), float64(percent), 0)
	}
	return line
}
