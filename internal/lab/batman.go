package lab

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/lab/judge"
	"github.com/ulfra/ulfra/internal/lab/scene"
)

// Batman says what MeasureBatman runs: each of the scenes, under each algorithm, at each interval.
type Batman struct {
	Routings  []scene.Routing
	Intervals []time.Duration
	Scenes    []BatmanScene
}

// BatmanScene is one of those.
type BatmanScene string

// The scenes.
const (
	BatmanLadder BatmanScene = "ladder" // with a relay silent every 3.75 s
	BatmanSome   BatmanScene = "some"   // the same, with ulfrad on every other node
	BatmanOnly   BatmanScene = "only"   // three nodes in a row, and silences from 50 ms to 5 s
	BatmanFades  BatmanScene = "fades"  // the ladder among fades, with no failure
	BatmanDrawn  BatmanScene = "drawn"  // a dense mesh with stock nodes, and failures that overlap
)

// BatmanScenes are all of them.
var BatmanScenes = []BatmanScene{BatmanLadder, BatmanSome, BatmanOnly, BatmanFades, BatmanDrawn}

func (which BatmanScene) scene(s Series) scene.Scene {
	ladder := scene.Ladder(25, 4, s.Duration, s.Seed)
	switch which {
	case BatmanSome:
		ladder.Plain = []int{1, 3, 5}
		if s.Seed%2 == 1 {
			ladder.Plain = []int{2, 4, 6}
		}
	case BatmanOnly:
		return scene.Blinking(25, s.Duration, s.Seed)
	case BatmanFades:
		ladder.Outages, ladder.Fades = nil, scene.Fitted
	case BatmanDrawn:
		return scene.Overlapping(s.Duration, s.Seed)
	case BatmanLadder:
	}
	return ladder
}

// MeasureBatman plays each scene with ulfra and without.
func (b Bench) MeasureBatman(ctx context.Context, m Batman, s Series) (figures []Figure, err error) {
	for _, routing := range m.Routings {
		for _, interval := range m.Intervals {
			for _, which := range m.Scenes {
				at, played := fmt.Sprintf("%s, %v, %s: ", routing, interval, which), which.scene(s)
				played.Routing, played.Interval = routing, interval
				b.Note(at + "with ulfra, and without")
				with, err := b.Run(ctx,
					Trial{Scene: played, Flags: s.Flags, Recovery: true, Idle: map[BatmanScene]time.Duration{BatmanFades: IdleWindow}[which]})
				if err != nil {
					return figures, err
				}
				alone, err := b.Run(ctx, Trial{Scene: played.WithoutUlfra()})
				if err != nil {
					return figures, err
				}
				figures = append(figures, which.figures(at, with, alone)...)
			}
		}
	}
	return figures, nil
}

func (which BatmanScene) figures(at string, with, alone Outcome) []Figure {
	const quick, longest = 100 * time.Millisecond, 300 * time.Millisecond
	lost, lostAlone := with.Sent-with.Delivered, alone.Sent-alone.Delivered
	loss := Figure{
		Name: at + "lost", Measured: fmt.Sprintf("%d of %d; alone %d", lost, with.Sent, lostAlone), Target: "no flow more than alone", Met: true,
	}
	for i, f := range with.Flows {
		loss.Met = loss.Met && f.Delivered >= alone.Flows[i].Delivered
	}
	figures := []Figure{{Name: at + "duplicated and reordered", Measured: fmt.Sprintf("%d and %d", with.Duplicated, with.Reordered)}}
	switch which {
	case BatmanLadder:
		loss.Target, loss.Met = "0.1%, and a hundredth of that", with.Share(lost) <= 0.1 && 100*lost <= lostAlone
		tail := judge.Quantile(with.Recoveries, 95)
		figures = append(figures,
			Figure{
				at + "recovery", fmt.Sprintf("median %v, 95%% of %d within %v", judge.Quantile(with.Recoveries, 50), with.Failures, tail),
				"95% within " + quick.String(), tail <= quick,
			},
			Figure{at + "longest gap", with.LongestGap.Round(time.Millisecond).String(), "at most " + longest.String(), with.LongestGap <= longest})
	case BatmanFades:
		loss.Target, loss.Met = "none", lost == 0
		figures = append(figures,
			Figure{at + "links down", fmt.Sprint(with.DeclaredDown), "none", with.DeclaredDown == 0},
			Figure{at + "our frames when idle", fmt.Sprint(with.IdleFrames), "none", with.IdleFrames == 0})
	case BatmanDrawn:
		figures = append(figures,
			Figure{
				at + "frames that circled", fmt.Sprintf("%d; alone %d", with.Loops, alone.Loops), "no more than alone", with.Loops <= alone.Loops,
			})
	case BatmanSome, BatmanOnly:
	}
	return slices.Insert(figures, 0, loss)
}

// MeasureBatmanForwarding compares the rate at which batman-adv relays, with ulfrad and without.
func (b Bench) MeasureBatmanForwarding(ctx context.Context, flags []string) ([]Figure, error) {
	f, err := b.forwardingFigure(ctx, "batman-adv's forwarding rate, 60-byte frames",
		append([]string{"--routing", "batman"}, flags...), ForwardingTrial{Payload: 18, Batman: true}, 0.95)
	if err != nil {
		return nil, err
	}
	return []Figure{f}, nil
}
