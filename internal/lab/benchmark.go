package lab

import (
	"context"
	"fmt"
	"time"

	"github.com/ulfra/ulfra/internal/lab/scene"
	"github.com/ulfra/ulfra/veto"
)

// Figure is one measurement, beside its target.
type Figure struct {
	Name     string `json:"name"`
	Measured string `json:"measured"`
	Target   string `json:"target"`
	Met      bool   `json:"met"`
}

// Percent formats a share, without rounding a loss away.
func Percent(share float64) string { return fmt.Sprintf("%.3f%%", share) }

// Megabytes formats a size.
func Megabytes(bytes int) string { return fmt.Sprintf("%.1f MB", float64(bytes)/1e6) }

// MeasureLadder runs the ladder at each rate, with 4 failures per relay per
// minute. The targets are those of the default lfn, whatever ulfrad's flags.
func (b Bench) MeasureLadder(ctx context.Context, rates []int, duration time.Duration, seed uint64, flags []string) ([]Figure, error) {
	var figures []Figure
	for _, rate := range rates {
		s := scene.Ladder(rate, 4, duration, seed)
		b.Note(fmt.Sprintf("the ladder at %d packets/s for %v, with %d failures", rate, duration, len(s.Outages)))
		o, err := b.Run(ctx, Trial{Scene: s, Flags: flags, Idle: 10 * time.Second})
		if err != nil {
			return nil, err
		}
		at := fmt.Sprintf("%d packets/s: ", rate)
		gap, disorder := s.Flows[0].Interval()+veto.DefaultLFN+100*time.Millisecond, o.Share(o.Duplicated+o.Reordered)
		figures = append(figures,
			Figure{at + "delivered", fmt.Sprintf("%s (%d of %d)", Percent(o.Share(o.Delivered)), o.Delivered, o.Sent), "at least 99.9%", o.Share(o.Delivered) >= 99.9},
			Figure{at + "longest gap", o.LongestGap.Round(time.Millisecond).String(), "at most " + gap.String(), o.LongestGap <= gap},
			Figure{at + "duplicated or reordered", fmt.Sprintf("%s (%d and %d)", Percent(disorder), o.Duplicated, o.Reordered), "under 0.1%", disorder < 0.1},
			Figure{at + "frames sent when idle", fmt.Sprint(o.IdleFrames), "none", o.IdleFrames == 0},
			Figure{at + "peak resident memory", Megabytes(o.PeakMemory), "at most 16 MB", o.PeakMemory <= 16e6})
	}
	return figures, nil
}

// MeasureForwarding compares a router's rate with and without its ulfrad.
func (b Bench) MeasureForwarding(ctx context.Context, flags []string) ([]Figure, error) {
	b.Note("the forwarding rate")
	o, err := b.Run(ctx, Trial{Scene: scene.Line(3), Flags: flags, Forwarding: &ForwardingTrial{Rounds: 25, Round: 500 * time.Millisecond}})
	if err != nil {
		return nil, err
	}
	f := o.Forwarding
	return []Figure{{
		"forwarding rate, 60-byte frames", fmt.Sprintf("%.3f (%.0f and %.0f packets/s)", f.Ratio, f.WithUlfrad, f.Plain), "at least 0.90", f.Ratio >= 0.9,
	}}, nil
}
