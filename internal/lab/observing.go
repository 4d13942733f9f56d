package lab

import (
	"context"
	"errors"
	"fmt"
	"math"

	"github.com/ulfra/ulfra/internal/lab/scene"
)

// MeasureObserving runs the ladder under each routing daemon alone, with observers, and with ulfra switched on.
func (b Bench) MeasureObserving(ctx context.Context, routings []scene.Routing, s Series) (figures []Figure, err error) {
	for _, routing := range routings {
		if routing == scene.AODV {
			return figures, errors.New("an observer routes nothing, so name another daemon with --routing")
		}
		ladder := func(seed uint64) scene.Scene {
			l := scene.RejoiningLadder(25, s.Duration, seed)
			l.Routing = routing
			return l
		}
		plain := &series{calm: true, scene: func(seed uint64) scene.Scene { return ladder(seed).WithoutUlfra() }}
		observed, on := &series{calm: true, scene: ladder, flags: []string{"--observe"}}, &series{calm: true, scene: ladder}
		b.Note("observing " + string(routing))
		if err := b.runSeries(ctx, s, plain, observed, on); err != nil {
			return figures, err
		}
		at, estimate, saved := string(routing)+": ", observed.sum.Estimate.Saved, on.sum.Delivered-observed.sum.Delivered
		figures = append(figures,
			Figure{at + "estimate of packets saved", fmt.Sprintf("%d; switching on saved %d", estimate, saved), "within 20%", math.Abs(float64(estimate)-float64(saved)) <= 0.2*float64(saved)},
			Figure{Name: at + "lost", Measured: fmt.Sprintf("%d alone, %d while observed and %d with ulfra, of %d in %d failures",
				plain.sum.Sent-plain.sum.Delivered, observed.sum.Sent-observed.sum.Delivered, on.sum.Sent-on.sum.Delivered, on.sum.Sent, on.sum.Failures)})
	}
	return figures, nil
}
