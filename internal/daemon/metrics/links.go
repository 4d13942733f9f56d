package metrics

import (
	"cmp"
	"slices"

	"github.com/ulfra/ulfra/internal/core/control"
)

// MaxLinks is how many links have series of their own.
const MaxLinks = 64

// accountGauges are of the node, and of each link. They are no counters, since after a power cut they go back to what was last saved.
var accountGauges = []struct {
	name, help string
	of         func(control.Outcome, control.Estimate) float64
}{
	{"fades", "Silences of up to a second.", func(o control.Outcome, _ control.Estimate) float64 { return float64(o.Fades) }},
	{"failures", "Longer silences.", func(o control.Outcome, _ control.Estimate) float64 { return float64(o.Failures) }},
	{"silent_seconds", "The length of those that have ended.", func(o control.Outcome, _ control.Estimate) float64 {
		return o.Silent.Duration().Seconds()
	}},
	{"ways_round", "Those in which packets took another way.", func(o control.Outcome, _ control.Estimate) float64 {
		return float64(o.WaysRound)
	}},
	{"packets_saved", "Packets that would have been lost without ulfra.", func(o control.Outcome, _ control.Estimate) float64 {
		return float64(o.Saved)
	}},
	{"packets_lost", "Packets that were held, and lost all the same.", func(o control.Outcome, _ control.Estimate) float64 {
		return float64(o.Lost)
	}},
	{"packets_would_save", "Packets that ulfra would have saved while it only observed.", func(_ control.Outcome, e control.Estimate) float64 {
		return float64(e.Saved)
	}},
}

// Links returns the series of those that have had the most failures, fades and packets. The past ones are no longer in the link table.
func Links(links, past []control.Link) []byte {
	all := slices.Concat(links, past)
	slices.SortStableFunc(all, func(a, b control.Link) int {
		return cmp.Or(cmp.Compare(b.Failures, a.Failures), cmp.Compare(b.Fades, a.Fades), cmp.Compare(b.Packets, a.Packets))
	})
	var p page
	p.family("links_left_out", "gauge", "Links that have no series of their own.")(float64(max(len(all)-MaxLinks, 0)))
	all = all[:min(len(all), MaxLinks)]
	each := func(name, help string, of func(control.Link) (value float64, known bool)) {
		sample := p.family("link_"+name, "gauge", help)
		for _, l := range all {
			if value, known := of(l); known {
				sample(value, "interface", l.Interface, "mac", l.MAC, "neighbour", l.Who())
			}
		}
	}
	each("up", "Whether the link is not down.", func(l control.Link) (float64, bool) { return bit(l.State != "down"), l.State != "" })
	each("signal_dbm", "The neighbour's signal.", func(l control.Link) (float64, bool) { return float64(l.Signal), l.Signal != 0 })
	for _, g := range accountGauges {
		each(g.name, g.help, func(l control.Link) (float64, bool) {
			return g.of(l.Outcome, cmp.Or(l.Observed, &control.Observed{}).Estimate), true
		})
	}
	return p.Bytes()
}
