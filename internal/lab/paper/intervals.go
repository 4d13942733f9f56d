package paper

import (
	"context"
	"fmt"
	"path/filepath"
	"slices"
	"sort"

	"github.com/ulfra/ulfra/internal/lab/chart"
	"github.com/ulfra/ulfra/internal/lab/scene"
	"github.com/ulfra/ulfra/internal/lab/sim"
)

// intervals are the times, in ms, between the frames that raw feedback takes
// for failures of a link that is there.
func intervals(r sim.Result) (gaps []float64) {
	for i := 1; i < len(r.FailedFrames); i++ {
		gaps = append(gaps, milliseconds(r.FailedFrames[i]-r.FailedFrames[i-1]))
	}
	return gaps
}

// within is the share of intervals up to a length.
func within(ms float64) metric {
	return metric{of: func(r sim.Result) float64 {
		gaps := slices.Sorted(slices.Values(intervals(r)))
		return 100 * float64(sort.Search(len(gaps), func(i int) bool { return gaps[i] > ms })) / float64(max(len(gaps), 1))
	}}
}

// correlation is the autocorrelation of the intervals at a lag.
func correlation(lag float64) metric {
	return metric{of: func(r sim.Result) float64 {
		gaps := intervals(r)
		var mean, product, variance float64
		for _, gap := range gaps {
			mean += gap / float64(len(gaps))
		}
		for i, gap := range gaps {
			variance += (gap - mean) * (gap - mean)
			if i >= int(lag) {
				product += (gap - mean) * (gaps[i-int(lag)] - mean)
			}
		}
		return product / max(variance, 1e-9)
	}}
}

// Figure4 shows how raw feedback's false detections fall in time, with no node failing.
func (s Study) Figure4(ctx context.Context, directory string) error {
	panels := []chart.Panel{{X: "lag", Y: "autocorrelation of intervals"}, {X: "interval (ms)", Y: "intervals up to it (%)"}}
	xs := [][]float64{{0, 1, 2, 3, 4, 5, 10, 15, 20}, {10, 25, 50, 100, 250, 500, 750, 1000, 1500, 2000}}
	rows := [][]string{{"rate", "quantity", "x", "mean", "ci95"}}
	for _, rate := range rates {
		r, err := s.run(ctx, point{raw, rate, 0, scene.Fitted})
		if err != nil {
			return err
		}
		for i, at := range []func(float64) metric{correlation, within} {
			l := chart.Line{Name: fmt.Sprintf("%d packets/s", rate)}
			for _, x := range xs[i] {
				mean, margin := r.estimate(at(x))
				l.Add(x, mean, margin)
				rows = append(rows, []string{fmt.Sprint(rate), []string{"autocorrelation", "percent_within_ms"}[i], cell(x), cell(mean), cell(margin)})
			}
			panels[i].Lines = append(panels[i].Lines, l)
		}
	}
	if err := writeCSV(directory, "figure4", rows); err != nil {
		return err
	}
	return chart.Curves(filepath.Join(directory, "figure4.png"), panels...)
}
