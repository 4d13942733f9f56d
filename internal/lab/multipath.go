package lab

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/lab/judge"
	"github.com/ulfra/ulfra/internal/lab/scene"
)

var detourFlags = []string{"--multipath", "detour", "--salvage", "upstream"}

// MeasureDetours runs the ladder with relays silenced, and killed, and then without detours.
func (b Bench) MeasureDetours(ctx context.Context, rates []int, s Series) (figures []Figure, err error) {
	for _, rate := range rates {
		silenced := func(seed uint64) scene.Scene { return scene.Ladder(rate, 4, s.Duration, seed) }
		killed := func(seed uint64) scene.Scene { return scene.KillingLadder(rate, s.Duration, seed) }
		with, dying := &series{scene: silenced, flags: detourFlags}, &series{scene: killed, flags: detourFlags}
		without := &series{scene: silenced, flags: []string{"--multipath", "off"}}
		b.Note(fmt.Sprintf("detours at %d packets/s", rate))
		if err := b.runSeries(ctx, s, with, without, dying); err != nil {
			return figures, err
		}
		at, gap := fmt.Sprintf("%d packets/s", rate), time.Second/time.Duration(rate)+50*time.Millisecond
		on, off := with.sum, without.sum
		frames := float64(on.RoutingFrames+on.HookFrames) / float64(off.RoutingFrames+off.HookFrames)
		figures = slices.Concat(figures, detourFigures(at+", silenced: ", on, gap), detourFigures(at+", killed: ", dying.sum, gap), []Figure{
			{at + ", against off: links down", fmt.Sprintf("%d and %d", on.DeclaredDown, off.DeclaredDown), "no more", on.DeclaredDown <= off.DeclaredDown},
			{at + ", against off: control frames", fmt.Sprintf("%.2f (AODV's alone %.2f)", frames, float64(on.RoutingFrames)/float64(off.RoutingFrames)), "at most 1.5", frames <= 1.5},
			{at + ", against off: median gap", fmt.Sprint(judge.Quantile(on.FailureGaps, 50), " and ", judge.Quantile(off.FailureGaps, 50)), "shorter", judge.Quantile(on.FailureGaps, 50) < judge.Quantile(off.FailureGaps, 50)},
		})
	}
	return figures, nil
}

func detourFigures(at string, o Outcome, gap time.Duration) []Figure {
	short := len(slices.DeleteFunc(slices.Clone(o.FailureGaps), func(g time.Duration) bool { return g > gap }))
	return []Figure{
		{at + "lost", fmt.Sprintf("%d of %d", o.Sent-o.Delivered, o.Sent), "none", o.Sent == o.Delivered},
		{
			fmt.Sprint(at, "gap within ", gap), fmt.Sprintf("%d of %d; median %v, 99%% within %v", short, o.Failures, judge.Quantile(o.FailureGaps, 50), judge.Quantile(o.FailureGaps, 99)),
			"99% of failures", o.Failures > 0 && 100*short >= 99*o.Failures,
		},
		{at + "duplicated", fmt.Sprintf("%s (%s reordered)", Percent(o.Share(o.Duplicated)), Percent(o.Share(o.Reordered))), "under 0.1%", o.Share(o.Duplicated) < 0.1},
	}
}

// MeasureTCP runs a bulk transfer over the ladder, with detours, across failures and without any.
func (b Bench) MeasureTCP(ctx context.Context, s Series) ([]Figure, error) {
	ladder := func(failures float64) *series {
		return &series{scene: func(seed uint64) scene.Scene { return scene.Ladder(1, failures, s.Duration, seed) }, flags: detourFlags, traffic: TCP}
	}
	failing, calm := ladder(4), ladder(0)
	b.Note("TCP")
	if err := b.runSeries(ctx, s, failing, calm); err != nil {
		return nil, err
	}
	megabits := func(one *series) float64 {
		return float64(one.sum.Bytes) * 8 / 1e6 / s.Duration.Seconds() / float64(one.runs)
	}
	ratio := megabits(failing) / megabits(calm)
	return []Figure{
		{"TCP: retransmission timeouts", fmt.Sprintf("%d in %d failures", failing.sum.Timeouts, failing.sum.Failures), "none", failing.sum.Timeouts == 0},
		{"TCP: goodput, of that with no failures", fmt.Sprintf("%.2f (%.2f and %.2f Mbit/s)", ratio, megabits(failing), megabits(calm)), "at least 0.9", ratio >= 0.9},
	}, nil
}

// MeasureVoice runs a call on redundant paths.
func (b Bench) MeasureVoice(ctx context.Context, s Series) ([]Figure, error) {
	roaming := func(seed uint64) scene.Scene { return scene.Roaming(s.Duration, seed) }
	copied := &series{scene: roaming, traffic: Voice, flags: []string{"--multipath", "redundant", "--redundant-class", "EF", "--salvage", "upstream"}}
	b.Note("voice")
	if err := b.runSeries(ctx, s, copied); err != nil {
		return nil, err
	}
	o := copied.sum
	return []Figure{
		{"voice: lost", fmt.Sprintf("%d of %d, in %d failures and %d handoffs", o.Sent-o.Delivered, o.Sent, o.Failures, o.Handoffs), "none", o.Sent == o.Delivered},
		{fmt.Sprint("voice: later than ", judge.Timely), Percent(o.Share(o.Late)), "none", o.Late == 0},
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
		f, err := b.forwardingFigure(ctx, "forwarding rate, "+c.name, append(c.flags, flags...), ForwardingTrial{Payload: 160, Handoff: c.name == "redundant"}, 0.9)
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
