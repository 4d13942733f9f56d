package lab

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/ulfra/ulfra/internal/lab/scene"
	"github.com/ulfra/ulfra/internal/lab/testbed"
	"github.com/ulfra/ulfra/salvage/backlog"
)

// Measure is something in which a run with ulfra can do worse than one without.
type Measure string

// The measures. The last two are of a whole scene, and the others of a flow.
const (
	OnTime       Measure = "packets on time"
	Goodput      Measure = "goodput"
	Connection   Measure = "connections kept"
	Moved        Measure = "packets moved to another host or NAT"
	Misdelivered Measure = "packets at a private LAN"
	Untranslated Measure = "packets that left untranslated"
)

// Measures lists them.
var Measures = []Measure{OnTime, Goodput, Connection, Moved, Misdelivered, Untranslated}

const (
	// timely is how much longer than usual a packet may take and be on time. What is usual is the median without ulfra.
	timely = 150 * time.Millisecond
	// tolerance is the share by which a flow may be worse, beyond the spread of the runs without ulfra.
	tolerance = 0.02
	// blink is the longest silence for which no flow may move. After a longer one its gateway or server may really be gone.
	blink = 1400 * time.Millisecond
	// Retrials is how often a scene that has shown harm is played again, with ulfra and without. Where links
	// lose frames at random, one run of three is the worst by chance, and often by more than the other two differ.
	Retrials = 4
)

// Harm is a measure that came out worse with ulfra than without.
type Harm struct {
	Flow    int     `json:"flow"` // from 1, in the order of the scene; zero for the whole scene
	Measure Measure `json:"measure"`
	With    []int   `json:"with"`    // the count in each run
	Without []int   `json:"without"` // likewise
	Lasting bool    `json:"lasting"` // it was so over all the runs together, and not just in the first three
}

// Totals are sums over flows, of one run.
type Totals struct{ OnTime, Connections int }

// Verdict is what a scene has shown.
type Verdict struct {
	Scene scene.Scene `json:"-"`
	Flows int
	// Ideal has all that was sent. The others are of the first run with ulfra, and the first without.
	Ideal, With, Without Totals
	Harms                []Harm
}

// Add joins the counts of another verdict.
func (v *Verdict) Add(o Verdict) {
	v.Flows += o.Flows
	for to, from := range map[*Totals]Totals{&v.Ideal: o.Ideal, &v.With: o.With, &v.Without: o.Without} {
		to.OnTime, to.Connections = to.OnTime+from.OnTime, to.Connections+from.Connections
	}
}

// runs are those of one scene.
type runs struct {
	scene         scene.Scene
	with, without []testbed.Result
}

// JudgeHarm plays a scene once with ulfra and twice without. The same things fail in each; the air's own chances differ.
func (b Bench) JudgeHarm(ctx context.Context, s scene.Scene, flags []string) (Verdict, error) {
	v, r := Verdict{Scene: b.Equip(s), Flows: len(s.Flows)}, runs{scene: s}
	if err := b.playBoth(ctx, &r, flags, 1, 2); err != nil {
		return v, err
	}
	for i, f := range s.Flows {
		onTime, kept := r.compare(i+1, OnTime), r.compare(i+1, Connection)
		v.Add(Verdict{
			Ideal: Totals{OnTime: r.with[0].Flows[i].Sent}, With: Totals{onTime.With[0], kept.With[0]},
			Without: Totals{onTime.Without[0], kept.Without[0]},
		})
		if f.TCP {
			v.Ideal.Connections++
		}
	}
	for flow := range len(s.Flows) + 1 {
		for _, measure := range Measures {
			if h := r.compare(flow, measure); h.isWorse() {
				v.Harms = append(v.Harms, h)
			}
		}
	}
	if len(v.Harms) == 0 {
		return v, nil
	}
	for range Retrials { // one pair at a time: several meshes of ulfrads that fail at one moment would wait for the processors
		if err := b.playBoth(ctx, &r, flags, 1, 1); err != nil {
			return v, err
		}
	}
	for i, h := range v.Harms {
		v.Harms[i] = r.compare(h.Flow, h.Measure)
		v.Harms[i].Lasting = v.Harms[i].isWorse()
	}
	return v, nil
}

func (r runs) compare(flow int, measure Measure) Harm {
	h := Harm{Flow: flow, Measure: measure}
	for _, result := range r.with {
		h.With = append(h.With, r.count(result, flow, measure))
	}
	for _, result := range r.without {
		h.Without = append(h.Without, r.count(result, flow, measure))
	}
	return h
}

// count is zero where a measure does not apply. A packet of UDP that is over a second old is no goodput.
func (r runs) count(result testbed.Result, flow int, measure Measure) int {
	if flow == 0 {
		return map[Measure]int{Misdelivered: result.Misdelivered, Untranslated: result.Untranslated}[measure]
	}
	score, isTCP := result.Flows[flow-1], r.scene.Flows[flow-1].TCP
	switch {
	case measure == OnTime:
		return score.Within(min(r.without[0].Flows[flow-1].UsualDelay(), r.without[1].Flows[flow-1].UsualDelay()) + timely)
	case measure == Goodput && isTCP:
		return score.Delivered
	case measure == Goodput:
		return score.Within(backlog.DefaultMaxAge)
	case measure == Connection && isTCP && !score.Broken && !score.Stalled:
		return 1
	case measure == Moved && r.scene.Silence() <= blink:
		return score.Moved
	}
	return 0
}

// isWorse takes the mean with ulfra against the worst run without, less the spread of the first two and the tolerance.
// A broken connection or a stray packet is harm if most runs with ulfra have more of them than any without.
func (h Harm) isWorse() bool {
	sum, worse := 0, 0
	for _, count := range h.With {
		sum += count
		if (h.Measure == Connection && count < slices.Min(h.Without)) || (h.Measure != Connection && count > slices.Max(h.Without)) {
			worse++
		}
	}
	if (h.Measure == Misdelivered || h.Measure == Moved) && slices.Min(h.Without) > 0 {
		return false // the daemon's own routes lead there, so each packet that is saved goes there too
	}
	if h.Measure != OnTime && h.Measure != Goodput {
		return 2*worse > len(h.With)
	}
	spread := max(h.Without[0]-h.Without[1], h.Without[1]-h.Without[0])
	return float64(sum)/float64(len(h.With)) < (1-tolerance)*float64(slices.Min(h.Without)-spread)
}

// playBoth adds runs. Real processes run side by side, and so under one load.
func (b Bench) playBoth(ctx context.Context, r *runs, flags []string, runsWith, runsWithout int) error {
	var playing errgroup.Group
	playing.SetLimit(map[Tier]int{Sim: 1, Air: runsWith + runsWithout, Hwsim: 1}[b.Tier])
	play := func(s scene.Scene, results *[]testbed.Result, times int) {
		first := len(*results)
		*results = append(*results, make([]testbed.Result, times)...)
		for run := first; run < first+times; run++ {
			again := s
			again.Draw = uint64(run)
			playing.Go(func() error {
				o, err := b.Run(ctx, Trial{Scene: again, Flags: flags})
				(*results)[run] = o.Result
				return err
			})
		}
	}
	play(r.scene, &r.with, runsWith)
	play(r.scene.WithoutUlfra(), &r.without, runsWithout)
	if err := playing.Wait(); err != nil {
		return fmt.Errorf("%s: %w", r.scene.Name, err)
	}
	return ctx.Err()
}

// File returns the scene's file, with a comment on each harm.
func (v Verdict) File() string {
	var b strings.Builder
	for _, h := range v.Harms {
		who, lasting := fmt.Sprint("Flow ", h.Flow), "did worse"
		if h.Flow == 0 {
			who = "The scene"
		}
		if !h.Lasting {
			lasting += " once, but not over all the runs,"
		}
		fmt.Fprintf(&b, "# %s %s in %s: %v with ulfra, and %v without.\n", who, lasting, h.Measure, h.With, h.Without)
	}
	return b.String() + v.Scene.TOML()
}
