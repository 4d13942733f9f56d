package history

import (
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/base/timing"
	"github.com/ulfra/ulfra/internal/core/control"
	"github.com/ulfra/ulfra/veto"
)

// unsteadiness is by how much two fades of one length may differ as they are measured. Each is found by the next frame
// or poll that fails, and ends with the next probe that does not.
const unsteadiness = 3 * timing.FrameFails

// advise returns a timeout under which the same fades, if they come again, make no more false alarms than the budget.
// A fixed timeout does not learn from its mistakes as auto does, and so needs this margin.
func advise(sorted []time.Duration) time.Duration {
	advice := veto.Advise(sorted)
	if len(sorted) > 0 {
		allowed := int(veto.Budget * float64(len(sorted)))
		advice = max(advice, sorted[len(sorted)-1-allowed]+unsteadiness)
	}
	return advice.Round(time.Millisecond)
}

// Tune tries a range of timeouts on the fades that the links remember.
func Tune(links []LinkAccount, lfn control.LFN) *control.Tuning {
	t := &control.Tuning{LFN: lfn, Links: []control.LinkFades{}}
	var all []time.Duration
	for _, l := range links {
		var fades []time.Duration
		for _, lasted := range slices.Sorted(slices.Values(l.Lengths)) {
			fades = append(fades, lasted.Duration())
		}
		if len(fades) == 0 {
			continue
		}
		all = append(all, fades...)
		t.Links = append(t.Links, control.LinkFades{
			Neighbour: l.Neighbour, Fades: int(l.Fades), Median: control.InMilliseconds(fades[len(fades)/2]),
			Longest: control.InMilliseconds(fades[len(fades)-1]), Advice: control.InMilliseconds(advise(fades)),
		})
	}
	slices.Sort(all)
	advice := advise(all)
	timeouts := []time.Duration{advice}
	for _, ms := range []int{0, 25, 50, 100, 150, 200, 300, 500, 1000} {
		timeouts = append(timeouts, time.Duration(ms)*time.Millisecond)
	}
	slices.Sort(timeouts)
	for _, lfn := range slices.Compact(timeouts) {
		t.Timeouts = append(t.Timeouts, control.Timeout{LFN: control.InMilliseconds(lfn), FalseAlarms: veto.FalseAlarms(all, lfn)})
	}
	t.Fades, t.Advice = len(all), control.InMilliseconds(advice)
	return t
}
