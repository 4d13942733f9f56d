package lab

import (
	"context"
	"fmt"

	"github.com/ulfra/ulfra/internal/lab/judge"
	"github.com/ulfra/ulfra/internal/lab/scene"
)

// MeasureTCP runs a bulk transfer over the ladder, alone and beside voice, across failures and without any.
func (b Bench) MeasureTCP(ctx context.Context, weathers []Weather, s Series) (figures []Figure, err error) {
	megabits := func(one *series) float64 {
		return float64(one.sum.Bytes) * 8 / 1e6 / s.Duration.Seconds() / float64(one.runs)
	}
	for _, weather := range weathers {
		for _, traffic := range []Traffic{TCP, TCPAndVoice} {
			ladder := func(failures float64) *series {
				return &series{
					scene: func(seed uint64) scene.Scene { return scene.Ladder(1, failures, s.Duration, seed) }, traffic: traffic, calm: weather == Calm,
				}
			}
			failing, steady, at := ladder(4), ladder(0), fmt.Sprintf("%s, %s", traffic, weather)
			b.Note(at)
			if err := b.runSeries(ctx, s, failing, steady); err != nil {
				return figures, err
			}
			o, ratio := failing.sum, megabits(failing)/megabits(steady)
			figures = append(figures,
				Figure{at + ": retransmission timeouts", fmt.Sprintf("%d in %d failures", o.Timeouts, o.Failures), "none", o.Timeouts == 0},
				Figure{
					at + ": goodput, of that with no failures",
					fmt.Sprintf("%.2f (%.2f and %.2f Mbit/s)", ratio, megabits(failing), megabits(steady)), "at least 0.90", ratio >= 0.90,
				},
				Figure{
					Name:     at + ": time in attempts with no ACK",
					Measured: Percent(100 * o.Wasted.Seconds() / s.Duration.Seconds() / float64(failing.runs)),
				})
			if traffic == TCPAndVoice {
				figures = append(figures,
					Figure{at + ": voice lost", fmt.Sprintf("%d of %d", o.Sent-o.Delivered, o.Sent), "none", o.Sent == o.Delivered})
			}
		}
	}
	return figures, nil
}

// MeasureVoice runs a call on redundant paths.
func (b Bench) MeasureVoice(ctx context.Context, s Series) ([]Figure, error) {
	roaming := func(seed uint64) scene.Scene { return scene.Roaming(s.Duration, seed) }
	copied := &series{
		scene: roaming, traffic: Voice, flags: []string{"--multipath", "redundant", "--redundant-class", "EF", "--salvage", "upstream"},
	}
	b.Note("voice")
	if err := b.runSeries(ctx, s, copied); err != nil {
		return nil, err
	}
	o := copied.sum
	return []Figure{
		{
			"voice: lost", fmt.Sprintf("%d of %d, in %d failures and %d handoffs", o.Sent-o.Delivered, o.Sent, o.Failures, o.Handoffs),
			"none", o.Sent == o.Delivered,
		},
		{Name: fmt.Sprint("voice: later than ", judge.Timely), Measured: Percent(o.Share(o.Late))},
		{"voice: so late past the bound", Percent(o.Share(o.PastBound)), "under 1%", o.Share(o.PastBound) < 1},
		{"voice: duplicated", fmt.Sprint(o.Duplicated), "none", o.Duplicated == 0},
	}, nil
}

// MeasureCopying gives what the rules for copies cost a router, with 160-byte packets as in the SMesh paper.
func (b Bench) MeasureCopying(ctx context.Context, flags []string) (figures []Figure, err error) {
	for _, c := range []struct {
		name  string
		flags []string
	}{
		{"redundant", []string{"--multipath", "redundant", "--redundant-class", "0"}},
		{"salvage upstream", []string{"--salvage", "upstream"}},
	} {
		f, err := b.forwardingFigure(ctx, "forwarding rate, "+c.name, append(c.flags, flags...),
			ForwardingTrial{Payload: 160, Handoff: c.name == "redundant"}, 0.9)
		if err != nil {
			return figures, err
		}
		if c.name != "redundant" {
			f.Target, f.Met = "stated", true
		}
		figures = append(figures, f)
	}
	return figures, nil
}
