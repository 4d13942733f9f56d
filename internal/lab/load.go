package lab

import (
	"cmp"
	"context"
	"fmt"
	"math"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/ulfra/ulfra/internal/lab/scene"
	"github.com/ulfra/ulfra/internal/lab/testbed"
)

// bulkTCP offers more than any of the lab's radios carry over three hops.
const bulkTCP = 1000

// loadedScenes have no failure: the ladder at each rate and under TCP, and a row with hidden nodes,
// which carries commands one way and a video or TCP the other.
func loadedScenes(rates []int, duration time.Duration) (scenes []scene.Scene) {
	add := func(s scene.Scene, name string, tcp bool) {
		s.Name, s.Collisions, s.Flows[0].TCP = name, true, tcp
		scenes = append(scenes, s)
	}
	for _, rate := range rates {
		add(scene.Ladder(rate, 0, duration, 0), fmt.Sprintf("the ladder at %d packets/s", rate), false)
		add(scene.HiddenRow(rate, duration), fmt.Sprintf("the row at %d packets/s", rate), false)
	}
	add(scene.Ladder(bulkTCP, 0, duration, 0), "the ladder under TCP", true)
	add(scene.HiddenRow(bulkTCP, duration), "the row under TCP", true)
	return scenes
}

// MeasureLoad gives what ulfra costs the flows of a healthy mesh whose frames collide, in the mean of
// some runs with it and as many without.
func (b Bench) MeasureLoad(ctx context.Context, routings []scene.Routing, rates []int, count int, s Series) (figures []Figure, err error) {
	for _, routing := range routings {
		for _, loaded := range loadedScenes(rates, s.Duration) {
			loaded.Routing, loaded.Name = routing, fmt.Sprintf("%s, %s", cmp.Or(routing, "aodv"), loaded.Name)
			b.Note(loaded.Name)
			r := runs{loaded, make([]testbed.Result, count), make([]testbed.Result, count)}
			jobs, ctx := errgroup.WithContext(ctx)
			jobs.SetLimit(s.Jobs)
			for run := range count {
				loaded.Seed = s.Seed + uint64(run)
				for result, played := range map[*testbed.Result]scene.Scene{&r.with[run]: loaded, &r.without[run]: loaded.WithoutUlfra()} {
					jobs.Go(func() error {
						o, err := b.Run(ctx, Trial{Scene: played, Flags: s.Flags})
						*result = o.Result
						return err
					})
				}
			}
			if err := jobs.Wait(); err != nil {
				return figures, err
			}
			figures = append(figures, r.loadFigures()...)
		}
	}
	return figures, nil
}

func (r runs) loadFigures() (figures []Figure) {
	for i, f := range r.scene.Flows {
		name, measure := fmt.Sprintf("%s: flow %d, ", r.scene.Name, i+1), OnTime
		if f.TCP {
			measure = Goodput
		}
		h, offered := r.compare(i+1, measure), float64(f.Rate)*r.scene.Duration.Seconds()
		with, withError := meanOf(h.With)
		without, withoutError := meanOf(h.Without)
		if f.TCP {
			measured := fmt.Sprintf("%.3f (%.0f ±%.0f and %.0f ±%.0f messages)", with/without, with, withError, without, withoutError)
			figures = append(figures, Figure{name + string(measure), measured, "at least 0.97", with >= 0.97*without})
			continue
		}
		percent := 100 / offered
		measured := fmt.Sprintf("%.1f%% ±%.1f; alone %.1f%% ±%.1f", percent*with, percent*withError, percent*without, percent*withoutError)
		figures = append(figures, Figure{name + string(measure), measured, "within 1 point", percent*(without-with) <= 1})
	}
	return figures
}

// meanOf also returns the mean's standard error.
func meanOf(counts []int) (mean, standardError float64) {
	n, squares := float64(len(counts)), 0.0
	for _, c := range counts {
		mean += float64(c) / n
	}
	for _, c := range counts {
		squares += (float64(c) - mean) * (float64(c) - mean)
	}
	return mean, math.Sqrt(squares / (n * (n - 1)))
}
