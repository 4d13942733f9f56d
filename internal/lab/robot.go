package lab

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/ulfra/ulfra/internal/lab/chart"
	"github.com/ulfra/ulfra/internal/lab/judge"
	"github.com/ulfra/ulfra/internal/lab/scene"
)

// Robot says what MeasureRobot runs: the patrol at each speed, under each routing daemon.
type Robot struct {
	Speeds   []float64 // metres a second
	Range    float64   // metres
	Routings []scene.Routing
}

// robotTimely is the delay within which 99% of the robot's packets are to arrive.
const robotTimely = 60 * time.Millisecond

// MeasureRobot repeats each patrol until it has had as many handovers as the series has failures. It plays
// the first once more without ulfra, and has a panel with the delays of those two runs.
func (b Bench) MeasureRobot(ctx context.Context, r Robot, s Series) (figures []Figure, panels []chart.Panel, err error) {
	for _, routing := range r.Routings {
		for _, speed := range r.Speeds {
			patrol := scene.Patrolling(speed, r.Range, s.Duration, s.Seed)
			patrol.Routing = routing
			at := fmt.Sprintf("%s, %v m/s", cmp.Or(string(routing), "AODV"), speed)
			b.Note(at)
			with, alone, err := b.patrol(ctx, patrol, s)
			if err != nil {
				return figures, panels, err
			}
			figures = append(figures, robotFigures(at+": ", with, alone, len(with)*patrol.Handovers())...)
			panels = append(panels, chart.Panel{
				X: at + ": time, s", Y: "Longest delay in each second, ms (1000 if lost)", FromZero: true,
				Lines: []chart.Line{delayLine("Without ulfra", patrol, alone), delayLine("With ulfra", patrol, with[0])},
			})
		}
	}
	return figures, panels, nil
}

func (b Bench) patrol(ctx context.Context, patrol scene.Scene, s Series) (with []judge.Score, alone judge.Score, err error) {
	runs, ctx := errgroup.WithContext(ctx)
	runs.SetLimit(s.Jobs)
	if b.Tier == Hwsim {
		runs.SetLimit(1)
	}
	play := func(played scene.Scene, into *judge.Score) {
		runs.Go(func() error {
			o, err := b.Run(ctx, Trial{Scene: played, Flags: s.Flags})
			if err == nil {
				*into = o.Flows[0]
			}
			return err
		})
	}
	play(patrol.WithoutUlfra(), &alone)
	with = make([]judge.Score, (s.Failures-1)/max(patrol.Handovers(), 1)+1)
	for run := range with {
		patrol.Seed = s.Seed + uint64(run)
		play(patrol, &with[run])
	}
	err = runs.Wait()
	return with, alone, err
}

func robotFigures(at string, with []judge.Score, alone judge.Score, handovers int) []Figure {
	var sum judge.Score
	for _, score := range with {
		sum.Add(score)
	}
	timely := sum.Within(robotTimely)
	lost := fmt.Sprintf("%d of %d, in %d handovers; alone %s", sum.Sent-sum.Delivered,
		sum.Sent, handovers, Percent(100-alone.Share(alone.Delivered)))
	inTime := fmt.Sprintf("%s; alone %s", Percent(sum.Share(timely)), Percent(alone.Share(alone.Within(robotTimely))))
	return []Figure{
		{at + "lost", lost, "none", sum.Sent == sum.Delivered},
		{at + "within " + robotTimely.String(), inTime, "at least 99%", sum.Share(timely) >= 99},
		{at + "reordered", Percent(sum.Share(sum.Reordered)), "under 0.2%", sum.Share(sum.Reordered) < 0.2},
		{Name: at + "longest gap", Measured: sum.LongestGap.Round(time.Millisecond).String()},
	}
}

func delayLine(name string, s scene.Scene, score judge.Score) chart.Line {
	line := chart.Line{Name: name}
	for second, delay := range score.WorstDelays(s.Flows[0].Rate, time.Second) {
		line.Add(float64(second), float64(delay)/float64(time.Millisecond), 0)
	}
	return line
}
