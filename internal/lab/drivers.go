package lab

import (
	"context"
	"fmt"
	"time"

	"github.com/ulfra/ulfra/internal/lab/scene"
)

// MeasureDriver runs failures, fades and lost ACKs on the bench's driver, with no flags but the series' own.
func (b Bench) MeasureDriver(ctx context.Context, rates []int, s Series) (figures []Figure, err error) {
	acks := &series{scene: scene.LostAcks, calm: true}
	all := []*series{acks}
	for _, rate := range rates {
		fading := func(seed uint64) scene.Scene { return scene.Fading(rate, s.Duration, seed) }
		all = append(all,
			&series{scene: func(seed uint64) scene.Scene { return scene.Ladder(rate, 4, s.Duration, seed) }},
			&series{scene: fading, calm: true},
			&series{calm: true, scene: func(seed uint64) scene.Scene {
				half := fading(seed)
				half.Plain = []int{3}
				return half
			}})
	}
	if err := b.runSeries(ctx, s, all...); err != nil {
		return nil, err
	}
	for i, rate := range rates {
		at := fmt.Sprintf("%d packets/s, ", rate)
		ladder := all[1+3*i].sum
		fades := all[2+3*i].sum
		half := all[3+3*i].sum
		figures = append(figures,
			b.lostFigure(fmt.Sprintf("%s%d failures among fades", at, ladder.Failures), ladder), twiceFigure(at+"those failures", ladder, 0.1),
			b.lostFigure(fmt.Sprintf("%s%d fades under the lfn", at, all[2+3*i].outages), fades), twiceFigure(at+"those fades", fades, 0.1),
			Figure{at + "those fades: links down", fmt.Sprint(fades.DeclaredDown), "none", fades.DeclaredDown == 0},
			twiceFigure(at+"the last node without ulfra", half, 2),
			Figure{Name: at + "the last node without ulfra: lost", Measured: fmt.Sprintf("%d of %d", half.Sent-half.Delivered, half.Sent)})
	}
	lost := acks.sum.Sent - acks.sum.Delivered
	return append(figures, Figure{"lost ACKs: lost", fmt.Sprintf("%d of %d", lost, acks.sum.Sent), "none", lost == 0},
		twiceFigure("lost ACKs", acks.sum, 1)), nil
}

func (b Bench) lostFigure(name string, o Outcome) Figure {
	lost := o.Sent - o.Delivered
	f := Figure{name + ": lost", fmt.Sprintf("%d of %d", lost, o.Sent), "none", lost == 0}
	if b.Equip(scene.Scene{}).Driver == scene.FullMAC {
		f.Target, f.Met = "at most 0.1%", o.Share(lost) <= 0.1
	}
	return f
}

func twiceFigure(name string, o Outcome, percent float64) Figure {
	share := o.Share(o.Duplicated)
	return Figure{
		name + ": duplicated", fmt.Sprintf("%s (%d)", Percent(share), o.Duplicated), fmt.Sprintf("under %v%%", percent), share < percent,
	}
}

// MeasureHealthyLink fills one link with TCP, with ulfrad at both ends and with none.
func (b Bench) MeasureHealthyLink(ctx context.Context, s Series) ([]Figure, error) {
	link := scene.Line(2)
	link.Seed = s.Seed
	link.Duration = s.Duration
	link.Flows = []scene.Flow{{From: 1, To: 2, Rate: 400, Size: 1400}}
	var o [3]Outcome
	for i, t := range []Trial{{Traffic: PlainTCP}, {Traffic: TCP}, {Idle: 5 * time.Second}} {
		var err error
		t.Scene, t.Flags, t.Congestion = link, s.Flags, s.Congestion
		if o[i], err = b.Run(ctx, t); err != nil {
			return nil, err
		}
	}
	plain, with, udp := o[0], o[1], o[2]
	goodput := float64(with.Bytes) / float64(max(plain.Bytes, 1))
	roundTrip := float64(with.RoundTrip) / float64(max(plain.RoundTrip, 1))
	megabits := func(o Outcome) float64 { return 8 * float64(o.Bytes) / s.Duration.Seconds() / 1e6 }
	airtime := func(name string, o Outcome) Figure {
		share := 100 * float64(o.HookAirtime) / float64(s.Duration)
		return Figure{"our frames under " + name, fmt.Sprintf("%.2f%% of the airtime", share), "at most 2%", share <= 2}
	}
	return []Figure{
		{"TCP's goodput", fmt.Sprintf("%.3f (%.2f and %.2f Mbit/s)", goodput, megabits(with), megabits(plain)), "at least 0.97", goodput >= 0.97},
		{"its round trip", fmt.Sprintf("%.3f (%v and %v)", roundTrip, with.RoundTrip.Round(100*time.Microsecond),
			plain.RoundTrip.Round(100*time.Microsecond)), "at most 1.1", roundTrip <= 1.1},
		airtime("TCP", with), airtime("400 packets/s of UDP", udp),
		{"our frames when idle", fmt.Sprint(udp.IdleFrames), "none", udp.IdleFrames == 0},
	}, nil
}

// MeasureHWMP runs the ladder among fades under 802.11s: alone, with ulfra, and with observers.
func (b Bench) MeasureHWMP(ctx context.Context, s Series) ([]Figure, error) {
	ladder := scene.Ladder(25, 4, s.Duration, s.Seed)
	ladder.Fades = scene.Fitted
	var o [3]Outcome
	const alongside = "802.11s + ulfra"
	for i, t := range []Trial{{Contender: "802.11s"}, {Contender: alongside, Flags: s.Flags},
		{Contender: alongside, Flags: []string{"--observe"}}} {
		var err error
		b.Mode, t.Scene = contender(t.Contender).Mode, ladder
		if o[i], err = b.Run(ctx, t); err != nil {
			return nil, err
		}
	}
	alone, with := o[0].Sent-o[0].Delivered, o[1].Sent-o[1].Delivered
	return []Figure{
		{"802.11s: lost", fmt.Sprintf("%d of %d; alone %d", with, o[1].Sent, alone), "a twentieth of that", 20*with <= alone},
		twiceFigure("802.11s", o[1], 0.1),
		{Name: "802.11s: found missing", Measured: fmt.Sprintf("%d, of which %d were left so", o[1].Missing, o[1].Left)},
		{Name: "802.11s: lost while observed", Measured: fmt.Sprint(o[2].Sent - o[2].Delivered)}, estimateFigure("802.11s: ", o[2], o[1]),
	}, nil
}

// MeasureLog gives a router's rate with the log of packets wanted, as it is on a radio.
func (b Bench) MeasureLog(ctx context.Context, flags []string) (figures []Figure, err error) {
	for _, c := range []struct {
		payload int
		target  float64
	}{{18, 0.90}, {1472, 0.95}} {
		name := fmt.Sprintf("forwarding rate with the log, %d-byte frames", c.payload+42)
		f, err := b.forwardingFigure(ctx, name, append([]string{"--feedback", "probe"}, flags...), ForwardingTrial{Payload: c.payload}, c.target)
		if err != nil {
			return figures, err
		}
		figures = append(figures, f)
	}
	return figures, nil
}
