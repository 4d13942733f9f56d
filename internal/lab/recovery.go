package lab

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/lab/chart"
	"github.com/ulfra/ulfra/internal/lab/judge"
	"github.com/ulfra/ulfra/internal/lab/medium"
	"github.com/ulfra/ulfra/internal/lab/scene"
	"github.com/ulfra/ulfra/internal/lab/testbed"
)

const (
	// A recovery is to be quick, or so near its bound where that is higher.
	quick, nearBound = 50 * time.Millisecond, 15 * time.Millisecond
	longestGap       = 300 * time.Millisecond
	// timelyDelay is that within which 99% of the packets are to arrive.
	timelyDelay = 100 * time.Millisecond
)

// A Weather is what the air does besides the failures.
type Weather string

// The weathers.
const (
	Calm  Weather = "calm"
	Rough Weather = "rough" // the fitted fades, and collisions
)

// Detours says what MeasureDetours runs: the ladder at each rate, under each routing daemon, in each weather.
type Detours struct {
	Rates    []int
	Routings []scene.Routing
	Weathers []Weather
	// Off adds a run of each with no detours, to show what they gain and cost.
	Off bool
}

// MeasureDetours has a panel for each rate and weather.
func (b Bench) MeasureDetours(ctx context.Context, d Detours, s Series) (figures []Figure, panels []chart.Panel, err error) {
	for _, rate := range d.Rates {
		for _, weather := range d.Weathers {
			panel := chart.Panel{X: fmt.Sprintf("Recovery at %d packets/s in %s air, ms", rate, weather), Y: "Failures, %", FromZero: true}
			for _, routing := range d.Routings {
				name := cmp.Or(string(routing), "AODV")
				at := fmt.Sprintf("%s, %d packets/s, %s", name, rate, weather)
				b.Note(at)
				on, off, err := b.runLadders(ctx, s, d.Off, weather, func(seed uint64) scene.Scene {
					ladder := scene.Ladder(rate, 4, s.Duration, seed)
					ladder.Routing, ladder.Collisions = routing, weather == Rough
					return ladder
				})
				if err != nil {
					return figures, panels, err
				}
				if len(panel.Lines) == 0 {
					panel.Lines = append(panel.Lines, distribution("Bound", on.Bounds))
				}
				percent := map[Weather]int{Calm: 99, Rough: 95}[weather]
				figures, panel.Lines = append(figures, recoveryFigures(at+": ", on, percent)...), append(panel.Lines,
					distribution(name, on.Recoveries))
				if d.Off {
					figures = slices.Concat(figures, untargeted(recoveryFigures(at+", off: ", off, percent)),
						costFigures(at+", against off: ", on, off))
					panel.Lines = append(panel.Lines, distribution(name+", off", off.Recoveries))
				}
			}
			panels = append(panels, panel)
		}
	}
	return figures, panels, nil
}

func (b Bench) runLadders(ctx context.Context, s Series, alsoOff bool, weather Weather,
	ladder func(seed uint64) scene.Scene) (on, off Outcome, err error) {
	all := []*series{{scene: ladder, calm: weather == Calm}, {scene: ladder, calm: weather == Calm, flags: []string{"--multipath", "off"}}}
	if alsoOff {
		b.Tell = func(testbed.Line) {} // so that false alarms are counted
		err = b.runSeries(ctx, s, all...)
	} else {
		err = b.runSeries(ctx, s, all[0])
	}
	return all[0].sum, all[1].sum, err
}

func costFigures(at string, on, off Outcome) []Figure {
	frames := float64(on.RoutingFrames+on.HookFrames) / float64(off.RoutingFrames+off.HookFrames)
	return []Figure{
		{at + "control frames", fmt.Sprintf("%.2f", frames), "at most 1.5", frames <= 1.5},
		{at + "false detections", fmt.Sprintf("%d and %d", on.FalseAlarms, off.FalseAlarms), "no more", on.FalseAlarms <= off.FalseAlarms},
	}
}

// MeasureKills runs the ladder among fades, and kills each silent relay's daemon too.
func (b Bench) MeasureKills(ctx context.Context, rates []int, s Series) (figures []Figure, err error) {
	for _, rate := range rates {
		dying := &series{scene: func(seed uint64) scene.Scene { return scene.KillingLadder(rate, s.Duration, seed) }}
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
	target := max(quick, judge.Quantile(o.Bounds, percent)+nearBound)
	return []Figure{
		{at + "lost", fmt.Sprintf("%d of %d, in %d failures", o.Sent-o.Delivered, o.Sent, o.Failures), "none", o.Sent == o.Delivered},
		{
			at + "recovery", spread(o.Recoveries), fmt.Sprintf("%d%% within %v", percent, target),
			o.Failures > 0 && judge.Quantile(o.Recoveries, percent) <= target,
		},
		{at + "longest gap", o.LongestGap.Round(time.Millisecond).String(), "at most " + longestGap.String(), o.LongestGap <= longestGap},
		{at + "delay of 99%", o.DelayOf(99).String(), "at most " + timelyDelay.String(), o.DelayOf(99) <= timelyDelay},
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
