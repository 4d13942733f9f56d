package lab

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/ulfra/ulfra/driverhooks/feedback"
	"github.com/ulfra/ulfra/internal/lab/hwsim"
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
		gap := s.Flows[0].Interval() + veto.DefaultLFN + 100*time.Millisecond
		disorder := o.Share(o.Duplicated + o.Reordered)
		figures = append(figures,
			Figure{
				at + "delivered", fmt.Sprintf("%s (%d of %d)", Percent(o.Share(o.Delivered)), o.Delivered, o.Sent),
				"at least 99.9%", o.Share(o.Delivered) >= 99.9,
			},
			Figure{at + "longest gap", o.LongestGap.Round(time.Millisecond).String(), "at most " + gap.String(), o.LongestGap <= gap},
			Figure{
				at + "duplicated or reordered", fmt.Sprintf("%s (%d and %d)", Percent(disorder), o.Duplicated, o.Reordered),
				"under 0.1%", disorder < 0.1,
			},
			Figure{at + "frames sent when idle", fmt.Sprint(o.IdleFrames), "none", o.IdleFrames == 0},
			memoryFigure(at, o))
	}
	return figures, nil
}

func memoryFigure(at string, o Outcome) Figure {
	if slices.Contains(o.Feedback, string(feedback.EBPF)) {
		return Figure{
			at + "resident memory, with eBPF", fmt.Sprintf("%s (peak %s)", Megabytes(o.Memory), Megabytes(o.PeakMemory)),
			"at most 24 MB", o.Memory <= 24e6,
		}
	}
	return Figure{at + "peak resident memory", Megabytes(o.PeakMemory), "at most 16 MB", o.PeakMemory <= 16e6}
}

// MeasureSources runs the ladder at 25 packets/s with each source of feedback in turn.
func (b Bench) MeasureSources(ctx context.Context, duration time.Duration, seed uint64, flags []string) (figures []Figure, err error) {
	for _, source := range []feedback.Source{feedback.EBPF, feedback.Monitor, feedback.NL80211, feedback.Probe, feedback.Hello} {
		b.Note("the ladder with feedback " + string(source))
		o, err := b.Run(ctx, Trial{Scene: scene.Ladder(25, 4, duration, seed), Flags: append([]string{"--feedback", string(source)}, flags...)})
		if err != nil {
			return figures, err
		}
		f := Figure{Name: string(source) + ": delivered", Measured: fmt.Sprintf("%d of %d, %d twice", o.Delivered, o.Sent, o.Duplicated)}
		switch perFrame := source == feedback.EBPF || source == feedback.Monitor; {
		case source == feedback.Hello:
			f.Target, f.Met = "finds failures", o.DeclaredDown > 0 && o.Delivered > 0
		case perFrame && b.Mode != hwsim.SAE:
			f.Target, f.Met = "at least 99.9%", o.Share(o.Delivered) >= 99.9
		default:
			f.Target, f.Met = "at least 99%", o.Share(o.Delivered) >= 99
		}
		figures = append(figures, f)
		if source == feedback.EBPF {
			figures = append(figures, memoryFigure("", o))
		}
	}
	return figures, nil
}

// MeasureForwarding compares a router's rate with and without its ulfrad.
func (b Bench) MeasureForwarding(ctx context.Context, flags []string) ([]Figure, error) {
	f, err := b.forwardingFigure(ctx, "forwarding rate, 60-byte frames", flags, ForwardingTrial{Payload: 18}, 0.95)
	if err != nil {
		return nil, err
	}
	return []Figure{f}, nil
}

func (b Bench) forwardingFigure(ctx context.Context, name string, flags []string, t ForwardingTrial, target float64) (Figure, error) {
	b.Note("the " + name)
	t.Rounds, t.Round = 25, time.Second
	if b.Tier == Hwsim {
		t.Rounds = 5 // the guest's clock makes them alike, and each takes the host about a minute
	}
	s := scene.Line(3)
	if t.Batman {
		s.Routing = scene.BatmanIV
	}
	o, err := b.Run(ctx, Trial{Scene: s, Flags: flags, Forwarding: &t})
	if err != nil {
		return Figure{}, err
	}
	f := o.Forwarding
	return Figure{
		name, fmt.Sprintf("%.3f (%.0f and %.0f packets/s)", f.Ratio, f.WithUlfrad, f.Plain),
		fmt.Sprintf("at least %.2f", target), f.Ratio >= target,
	}, nil
}
