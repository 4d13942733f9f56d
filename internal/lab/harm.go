package lab

import (
	"context"
	"fmt"
	"strings"

	"golang.org/x/sync/errgroup"

	"github.com/ulfra/ulfra/internal/lab/scene"
)

// Harm is a flow that delivered fewer packets with ulfra than without, by more than two runs without it differed.
type Harm struct {
	Flow    int   `json:"flow"` // from 1, in the order of the scene
	Sent    int   `json:"sent"`
	With    []int `json:"with"`    // delivered, in each run
	Without []int `json:"without"` // likewise
	Lasting bool  `json:"lasting"` // it was so over all the runs together, and not just in the first three
}

// Verdict is what a scene has shown.
type Verdict struct {
	Scene scene.Scene `json:"-"`
	Flows int
	// Sent and the packets delivered are sums over the flows, of the first run with ulfra and the first without.
	Sent, With, Without int
	Harms               []Harm
}

// Retrials is how often a scene that has shown harm is played again, with ulfra and without. Where links
// lose frames at random, one run of three is the worst by chance, and often by more than the other two differ.
const Retrials = 4

// JudgeHarm plays a scene once with ulfra and twice without. The same things fail in each; the air's own chances differ.
func (b Bench) JudgeHarm(ctx context.Context, s scene.Scene, flags []string) (Verdict, error) {
	v := Verdict{Scene: b.Equip(s), Flows: len(s.Flows)}
	with, without, err := b.playBoth(ctx, s, flags, 0, 1, 2)
	if err != nil {
		return v, err
	}
	for i, f := range s.Flows {
		sent := int(s.Duration / f.Interval())
		v.Sent, v.With, v.Without = v.Sent+sent, v.With+with[i][0], v.Without+without[i][0]
		if h := (Harm{Flow: i + 1, Sent: sent, With: with[i], Without: without[i]}); h.isWorse() {
			v.Harms = append(v.Harms, h)
		}
	}
	if len(v.Harms) == 0 {
		return v, nil
	}
	with, without, err = b.playBoth(ctx, s, flags, 2, Retrials, Retrials)
	for i := 0; i < len(v.Harms) && err == nil; i++ {
		h := &v.Harms[i]
		h.With, h.Without = append(h.With, with[h.Flow-1]...), append(h.Without, without[h.Flow-1]...)
		h.Lasting = h.isWorse()
	}
	return v, err
}

// isWorse compares the mean with ulfra to the worst run without, less the spread of the first two.
func (h Harm) isWorse() bool {
	sum, worst := 0, h.Without[0]
	for _, delivered := range h.With {
		sum += delivered
	}
	for _, delivered := range h.Without {
		worst = min(worst, delivered)
	}
	spread := max(h.Without[0]-h.Without[1], h.Without[1]-h.Without[0])
	return sum < (worst-spread)*len(h.With)
}

// playBoth returns the packets delivered, by flow and then by run. Real processes run side by side, and so under one load.
func (b Bench) playBoth(ctx context.Context, s scene.Scene, flags []string, firstDraw uint64, runsWith, runsWithout int) (with, without [][]int, err error) {
	var runs errgroup.Group
	runs.SetLimit(map[Tier]int{Sim: 1, Air: 4, Hwsim: 1}[b.Tier])
	play := func(s scene.Scene, times int) [][]int {
		delivered := make([][]int, len(s.Flows))
		for i := range delivered {
			delivered[i] = make([]int, times)
		}
		for run := range times {
			again := s
			again.Draw = firstDraw + uint64(run)
			runs.Go(func() error {
				o, err := b.Run(ctx, Trial{Scene: again, Flags: flags})
				for i, score := range o.Flows {
					delivered[i][run] = score.Delivered
				}
				return err
			})
		}
		return delivered
	}
	with, without = play(s, runsWith), play(s.WithoutUlfra(), runsWithout)
	if err := runs.Wait(); err != nil {
		return nil, nil, fmt.Errorf("%s: %w", s.Name, err)
	}
	return with, without, ctx.Err()
}

// File returns the scene's file, with a comment on each flow that did worse.
func (v Verdict) File() string {
	var b strings.Builder
	for _, h := range v.Harms {
		lasting := "did worse"
		if !h.Lasting {
			lasting += " once, but not over all the runs"
		}
		fmt.Fprintf(&b, "# Flow %d %s. Of %d packets it delivered %v with ulfra, and %v without.\n", h.Flow, lasting, h.Sent, h.With, h.Without)
	}
	return b.String() + v.Scene.TOML()
}
