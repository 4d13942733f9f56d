package lab

import (
	"context"
	"errors"
	"fmt"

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
		observed := &series{calm: true, scene: ladder, flags: []string{"--observe"}}
		on := &series{calm: true, scene: ladder}
		b.Note("observing " + string(routing))
		if err := b.runSeries(ctx, s, plain, observed, on); err != nil {
			return figures, err
		}
		at := string(routing) + ": "
		figures = append(figures, estimateFigure(at, observed.sum, on.sum),
			Figure{Name: at + "lost", Measured: fmt.Sprintf("%d alone, %d while observed and %d with ulfra, of %d in %d failures",
				plain.sum.Sent-plain.sum.Delivered, observed.sum.Sent-observed.sum.Delivered, on.sum.Sent-on.sum.Delivered, on.sum.Sent, on.sum.Failures)})
	}
	return figures, nil
}

func estimateFigure(at string, observed, on Outcome) Figure {
	estimate, saved := int(observed.Estimate.Saved), on.Delivered-observed.Delivered
	return Figure{
		at + "estimate of packets saved", fmt.Sprintf("%d; switching on saved %d", estimate, saved),
		"within 20%", 5*max(estimate-saved, saved-estimate) <= saved,
	}
}
