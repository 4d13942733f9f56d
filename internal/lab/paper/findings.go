package paper

import (
	"context"
	"fmt"
	"time"

	"github.com/ulfra/ulfra/internal/base/command"
	"github.com/ulfra/ulfra/internal/lab/scene"
	"github.com/ulfra/ulfra/internal/lab/sim"
	"github.com/ulfra/ulfra/veto"
)

// otherFades judge auto on models that nothing was tuned on.
var otherFades = []struct {
	name string
	scene.Fades
}{
	{"fitted", scene.Fitted},
	{"short", scene.Fades{Every: time.Second, Median: 20 * time.Millisecond, Spread: 0.4}},
	{"long-tailed", scene.Fades{Every: 2 * time.Second, Median: 30 * time.Millisecond, Spread: 1, Again: 0.3, Pause: 50 * time.Millisecond}},
}

// Findings sets our figures beside the paper's, and then the schemes beside each other.
func (s Study) Findings(ctx context.Context) (t command.Table, err error) {
	measure := func(scheme sim.Scheme, rate int, failures float64, fades scene.Fades) (r runs) {
		if err == nil {
			r, err = s.run(ctx, point{scheme, rate, failures, fades})
		}
		return r
	}
	t = command.Table{
		{"", "PAPER"},
		{"false detections, of unicast frames (fitted)", "2 to 6%"}, {"intervals within 25 ms (fitted)", "60%"},
		{"intervals within 250 ms (fitted)", "over 70%"}, {"intervals within 1 s (fitted)", "over 90%"},
		{"false detections, lfn 0 against 50 ms (fitted)", "20x; 8x"}, {"false detections, raw against hello (fitted)", "over 30x"},
		{"delivered, raw less hello", "below 0"}, {"delivered, passive veto less hello", "15 to 20"},
		{"delivered, gain of salvage under hello", "8"},
	}
	failedShare := metric{of: func(r sim.Result) float64 { return 100 * float64(len(r.FailedFrames)) / float64(max(r.Unicasts, 1)) }}
	short, salvaging := passive, hello
	short.LFN, salvaging.Salvage = veto.Timeout(50*time.Millisecond), true
	for _, rate := range rates {
		calm, calmShort := measure(raw, rate, 0, scene.Fitted), measure(short, rate, 0, scene.Fitted)
		r, h := measure(raw, rate, 4, scene.Fitted), measure(hello, rate, 4, scene.Fitted)
		p, hs := measure(passive, rate, 4, scene.Fitted), measure(salvaging, rate, 4, scene.Fitted)
		if err != nil {
			return nil, err
		}
		percent := func(m metric) string { return fmt.Sprintf("%.1f%%", calm.mean(m)) }
		ratio := func(a, b runs) string { return fmt.Sprintf("%.1fx", a.mean(alarms)/b.mean(alarms)) }
		gain := func(a runs) string { return fmt.Sprintf("%.1f", a.mean(delivered)-h.mean(delivered)) }
		for i, text := range []string{
			fmt.Sprintf("%d PACKETS/S", rate), percent(failedShare), percent(within(25)), percent(within(250)), percent(within(1000)),
			ratio(calm, calmShort), ratio(r, h), gain(r), gain(p), gain(hs),
		} {
			t[i] = append(t[i], text)
		}
	}

	t = append(t, nil, []string{"FADES", "RATE", "SCHEME", "DELIVERED %", "REORDERED %", "FALSE DETECTIONS", "VERDICT MS"})
	for _, model := range otherFades {
		for _, rate := range rates {
			for i, scheme := range []sim.Scheme{hello, raw, passive, ulfra, auto} {
				r := measure(scheme, rate, 4, model.Fades)
				if err != nil {
					return nil, err
				}
				row := []string{model.name, fmt.Sprint(rate), []string{"hello", "raw feedback", "passive veto", "ulfra", "ulfra, lfn auto"}[i]}
				for _, m := range []metric{delivered, disorder, alarms, verdict} {
					mean, margin := r.estimate(m)
					row = append(row, fmt.Sprintf("%.2f ± %.2f", mean, margin))
				}
				if scheme.Hello > 0 {
					row[len(row)-1] = "-" // it sees no failed frame to count from
				}
				t.Add(row...)
			}
		}
	}
	return t, nil
}
