package balance

import (
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/base/mesh"
)

// Status describes a flow.
type Status struct {
	mesh.Flow
	Stage  Stage
	Reason Reason // why it rests
	Price  Price  // this node's
	Held   int
	// Rate is what arrives, and Plain what did over one path, in bytes a second.
	Rate, Plain float64
	Paths       []PathStatus
}

// PathStatus describes one of its next hops.
type PathStatus struct {
	mesh.Hop
	Share float64 // of the flow's packets, lately
	Price Price   // the neighbour's, and the packets that are on their way to it
	Delay time.Duration
}

// Counts returns the counters.
func (b *Balancer) Counts() Counts { return b.counts }

// Active reports whether any flow is being measured or carried.
func (b *Balancer) Active() bool { return len(b.flows) > 0 }

// Flows returns them all, and then those that rest.
func (b *Balancer) Flows(now time.Time) (flows []Status) {
	for _, f := range b.flows {
		s := Status{Flow: f.Flow, Stage: Relaying, Price: b.quote(now, f, Message{}).Price, Held: f.packets(), Rate: f.rate}
		if f.trial != nil {
			s.Stage, s.Plain = f.trial.stage, f.trial.plain
		} else if f.sorter != nil {
			s.Stage = Sorting
		}
		var all float64
		for _, p := range f.paths {
			row := PathStatus{Hop: p.Hop.Hop, Price: Infinite}
			if f.works(now, p) {
				row.Share, row.Price, row.Delay = p.rate, offer{price: p.price}.priceAt(len(p.custody)), p.delay()
			}
			s.Paths, all = append(s.Paths, row), all+row.Share
		}
		for i := range s.Paths {
			if f.carrying && all > 0 {
				s.Paths[i].Share /= all
			} else if i == 0 {
				s.Paths[i].Share = 1
			} else {
				s.Paths[i].Share = 0
			}
		}
		flows = append(flows, s)
	}
	active := len(flows)
	for key, r := range b.rests {
		if now.Before(r.until) && b.flow(key) == nil {
			flows = append(flows, Status{Flow: key, Stage: Resting, Reason: r.reason, Price: Infinite})
		}
	}
	slices.SortFunc(flows[active:], func(a, b Status) int { return compareFlows(a.Flow, b.Flow) })
	return flows
}
