package node

import (
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/core/control"
	"github.com/ulfra/ulfra/veto"
)

// Tuning replays the fades that the links remember against a range of timeouts.
func (n *Node) Tuning() *control.Tuning {
	t := &control.Tuning{LFN: *n.LFN(), Links: []control.LinkFades{}}
	var all []time.Duration
	for _, l := range n.watch.links.Rows() {
		fades := n.watch.links.Fades(l.Link)
		if len(fades) == 0 {
			continue
		}
		slices.Sort(fades)
		all = append(all, fades...)
		t.Links = append(t.Links, control.LinkFades{
			Neighbour: n.watch.describeRow(l), Fades: len(fades), Median: control.InMilliseconds(fades[len(fades)/2]),
			Longest: control.InMilliseconds(fades[len(fades)-1]), Advice: control.InMilliseconds(veto.Advise(fades)),
		})
	}
	advice := veto.Advise(all).Round(time.Millisecond)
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
