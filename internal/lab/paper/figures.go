package paper

import (
	"context"
	"fmt"
	"path/filepath"
	"time"

	"github.com/ulfra/ulfra/driverhooks/feedback"
	"github.com/ulfra/ulfra/internal/lab/chart"
	"github.com/ulfra/ulfra/internal/lab/scene"
	"github.com/ulfra/ulfra/internal/lab/sim"
	"github.com/ulfra/ulfra/veto"
)

const lfn = veto.Timeout(veto.DefaultLFN)

// The paper's schemes, and ours.
var (
	hello   = sim.Scheme{Passive: true, Feedback: feedback.Hello}
	raw     = sim.Scheme{Passive: true}
	passive = sim.Scheme{Passive: true, LFN: lfn}
	ulfra   = sim.Scheme{Feedback: feedback.Auto, Salvage: true, LFN: lfn}
	auto    = sim.Scheme{Feedback: feedback.Auto, Salvage: true, LFN: veto.Auto}
)

var rates = []int{25, 100}

// sweep is curves over one axis.
type sweep struct {
	axis, label string
	xs          []float64
	curves      []curve
}

type curve struct {
	name   string
	at     func(x float64) point
	points []runs
}

func (s Study) fill(ctx context.Context, w *sweep) error {
	for i := range w.curves {
		for _, x := range w.xs {
			r, err := s.run(ctx, w.curves[i].at(x))
			if err != nil {
				return err
			}
			w.curves[i].points = append(w.curves[i].points, r)
		}
	}
	return nil
}

// Figure5 varies the lfn, at 4 failures per relay per minute.
func (s Study) Figure5(ctx context.Context, directory string) error {
	w := sweep{axis: "lfn_ms", label: "lfn (ms)", xs: []float64{0, 25, 50, 100, 150, 200, 250}}
	for _, rate := range rates {
		for i, scheme := range []sim.Scheme{passive, ulfra} {
			name := fmt.Sprintf("%s at %d packets/s", []string{"passive veto", "ulfra"}[i], rate)
			w.curves = append(w.curves, curve{name: name, at: func(x float64) point {
				scheme.LFN = veto.Timeout(x * float64(time.Millisecond))
				return point{scheme, rate, 4, scene.Fitted}
			}})
		}
	}
	if err := s.fill(ctx, &w); err != nil {
		return err
	}
	if err := w.writeCSV(directory, "figure5"); err != nil {
		return err
	}
	return chart.Curves(filepath.Join(directory, "figure5.png"), w.panel(delivered), w.panel(delay), w.panel(overhead), w.panel(alarms))
}

// Figure6 compares the schemes: by failures at 25 packets/s, and by rate at one failure a minute.
func (s Study) Figure6(ctx context.Context, directory string) error {
	failures := sweep{axis: "failures", label: "failures per relay per minute", xs: []float64{0, 1, 2, 3, 4}}
	load := sweep{axis: "rate", label: "packets/s", xs: []float64{25, 50, 100, 150, 200}}
	add := func(name string, scheme sim.Scheme) {
		failures.curves = append(failures.curves, curve{name: name, at: func(x float64) point { return point{scheme, 25, x, scene.Fitted} }})
		load.curves = append(load.curves, curve{name: name, at: func(x float64) point { return point{scheme, int(x), 1, scene.Fitted} }})
	}
	for i, scheme := range []sim.Scheme{hello, raw, passive} {
		name := []string{"hello", "raw feedback", "passive veto"}[i]
		add(name, scheme)
		scheme.Salvage = true
		add(name+" + salvage", scheme)
	}
	add("ulfra", ulfra)
	for _, w := range []*sweep{&failures, &load} {
		if err := s.fill(ctx, w); err != nil {
			return err
		}
		if err := w.writeCSV(directory, "figure6-"+w.axis); err != nil {
			return err
		}
	}
	return chart.Curves(filepath.Join(directory, "figure6.png"), failures.panel(delivered),
		failures.panel(delay), load.panel(delivered), load.panel(delay))
}
