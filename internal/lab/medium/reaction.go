package medium

import (
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/lab/scene"
)

// Reaction is what the air shows of the first node to send a packet to a neighbour that has gone silent.
// Its times count from that packet, and are zero for what never happened.
type Reaction struct {
	Reported  time.Duration `json:"reported_ns"`  // its driver gave back a failed frame, of any kind
	Moved     time.Duration `json:"moved_ns"`     // it queued a packet for another neighbour
	Delivered time.Duration `json:"delivered_ns"` // and one got there
}

type reaction struct {
	Reaction
	outage scene.Outage
	sender int
	began  time.Duration
}

// reactions has one for each node's outage.
type reactions []reaction

func (rs reactions) sent(now time.Duration, f Frame) {
	for i := 0; i < len(rs) && f.Class == Data; i++ {
		switch r := &rs[i]; {
		case !r.outage.Covers(now):
		case r.sender == Nobody && f.To == r.outage.Node:
			r.sender, r.began = f.From, now
		case r.sender == f.From && f.To != r.outage.Node && r.Moved == 0:
			r.Moved = max(now-r.began, 1)
		}
	}
}

func (rs reactions) reported(now time.Duration, f Frame, status Status) {
	for i := range rs {
		switch r := &rs[i]; {
		case r.sender != f.From || !r.outage.Covers(now):
		case f.To == r.outage.Node && status.Failed && status.Returned && r.Reported == 0:
			r.Reported = now - r.began
		case f.To != r.outage.Node && f.Class == Data && !status.Failed && r.Moved > 0 && r.Delivered == 0:
			r.Delivered = now - r.began
		}
	}
}

// Reactions returns those to the outages that a packet has met.
func (m *Medium) Reactions() (found []Reaction) {
	for _, r := range slices.DeleteFunc(slices.Clone(m.reactions), func(r reaction) bool { return r.sender == Nobody }) {
		found = append(found, r.Reaction)
	}
	return found
}
