package lab

import (
	"context"
	"fmt"
	"slices"
	"strconv"

	"github.com/ulfra/ulfra/internal/lab/chart"
	"github.com/ulfra/ulfra/internal/lab/scene"
)

var balanceFlags = []string{"--multipath", "balance"}

// balancing runs the scenes of MeasureBalance one after another, until one fails.
type balancing struct {
	Bench
	Series
	err error
}

func (b *balancing) run(ctx context.Context, name string, s scene.Scene, bulk Bulk, flags ...string) (o Outcome) {
	bulk.Congestion = b.Congestion
	if b.err == nil {
		b.Note(name)
		o, b.err = b.Run(ctx, Trial{Scene: s, Flags: slices.Concat(flags, b.Flags), Bulk: &bulk})
	}
	if b.err != nil {
		o.Transfers = make([]Transfer, len(s.Flows))
	}
	return o
}

func gain(name string, with, plain Outcome, target float64) Figure {
	a, b := with.Transfers[0].Rate, plain.Transfers[0].Rate
	f := Figure{name, fmt.Sprintf("%.2f (%.2f and %.2f Mbit/s)", a/b, a, b), fmt.Sprintf("at least %.2f", target), a/b >= target}
	if target == 0 {
		f.Target = ""
	}
	return f
}

func noTimeout(name string, o Outcome) Figure {
	return Figure{name + ": timeouts", strconv.Itoa(o.Timeouts), "none", o.Timeouts == 0}
}

func curve(name string, t Transfer) (l chart.Line) {
	l.Name = name
	for second, rate := range t.Seconds {
		l.Add(float64(second+1), rate, 0)
	}
	return l
}

func panel(title string, plain, with Transfer) chart.Panel {
	return chart.Panel{
		X: "seconds: " + title, Y: "Mbit/s", FromZero: true, Lines: []chart.Line{curve("one path", plain), curve("--multipath balance", with)},
	}
}

// MeasureBalance compares iperf3 under multipath balance with the best single path, and plots some of that.
func (b Bench) MeasureBalance(ctx context.Context, s Series) ([]Figure, []chart.Panel, error) {
	r := &balancing{Bench: b, Series: s}
	even := scene.Diamond(s.Duration, s.Seed)
	uneven := scene.UnevenDiamond(s.Duration, s.Seed)
	shared := scene.SharedDiamond(s.Duration, s.Seed)
	dying := scene.Diamond(s.Duration, s.Seed)
	dying.Outages = []scene.Outage{{Node: 2, At: s.Duration / 2, For: scene.MaxDuration}}

	// The path through node 2 is the same in both diamonds, and no worse than the other.
	plain := r.run(ctx, "one path", even.Without(1, 3), Bulk{})
	two := r.run(ctx, "two paths", even, Bulk{}, balanceFlags...)
	unequal := r.run(ctx, "unequal paths", uneven, Bulk{}, balanceFlags...)
	alone := r.run(ctx, "one path, with balance on", even.Without(1, 3), Bulk{}, balanceFlags...)
	sharedPlain := r.run(ctx, "one path on one channel", shared.Without(1, 3), Bulk{})
	contending := r.run(ctx, "two paths on one channel", shared, Bulk{}, balanceFlags...)
	died := r.run(ctx, "a path dies", dying, Bulk{Avoid: 3}, balanceFlags...)
	// iperf3 does not look at its data.
	var checked Outcome
	if r.err == nil {
		b.Note("a path dies, under a stream that is checked")
		checked, r.err = b.Run(ctx, Trial{Scene: dying, Flags: slices.Concat(balanceFlags, s.Flags), Traffic: TCP})
		died.Timeouts += checked.Timeouts
	}
	figures := []Figure{
		gain("two paths of 10 Mbit/s", two, plain, 1.8),
		gain("  the kernel alone, given the shares", r.run(ctx, "two paths, by the kernel", even, Bulk{Spray: [2]int{1, 1}}), plain, 0),
		gain("10 and 5 Mbit/s, 20 ms slower", unequal, plain, 1.35),
		gain("  the kernel alone, given the shares", r.run(ctx, "unequal paths, by the kernel", uneven, Bulk{Spray: [2]int{2, 1}}), plain, 0),
		noTimeout("10 and 5 Mbit/s", unequal),
		gain("one path only", alone, plain, 0.97),
		gain("two paths on one channel", contending, sharedPlain, 0.97),
		{
			"a path dies: the data", fmt.Sprintf("%s compared, intact: %v", Megabytes(int(checked.Bytes)), checked.Intact), "intact", checked.Intact,
		},
		noTimeout("a path dies", died),
	}
	figures = append(figures, r.twoFlows(ctx)...)
	if r.err != nil {
		return nil, nil, r.err
	}
	return figures, []chart.Panel{
		panel("two paths of 10 Mbit/s", plain.Transfers[0], two.Transfers[0]), panel("10 and 5 Mbit/s", plain.Transfers[0], unequal.Transfers[0]),
		panel("one channel", sharedPlain.Transfers[0], contending.Transfers[0]),
		panel("a path dies halfway", plain.Transfers[0], died.Transfers[0]),
	}, nil
}

// twoFlows tries each route that the long flow may be given: they have as many hops.
func (b *balancing) twoFlows(ctx context.Context) (figures []Figure) {
	s := scene.TwoFlows(b.Duration, b.Seed)
	for _, c := range []struct {
		name  string
		avoid int
	}{{"two flows, routed over one link", 3}, {"two flows, routed apart", 2}} {
		plain := b.run(ctx, c.name, s.Without(1, c.avoid), Bulk{}).Transfers
		with := b.run(ctx, c.name+", with balance on", s, Bulk{Avoid: c.avoid}, balanceFlags...).Transfers
		worse, worseBefore := min(with[0].Rate, with[1].Rate), min(plain[0].Rate, plain[1].Rate)
		sum, sumBefore := with[0].Rate+with[1].Rate, plain[0].Rate+plain[1].Rate
		figures = append(figures,
			Figure{c.name + ": the worse", fmt.Sprintf("%.2f against %.2f Mbit/s", worse, worseBefore), "more", worse > worseBefore},
			Figure{c.name + ": the sum", fmt.Sprintf("%.2f against %.2f Mbit/s", sum, sumBefore), "no less", sum >= sumBefore})
	}
	return figures
}
