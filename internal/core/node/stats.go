package node

import (
	"github.com/ulfra/ulfra/internal/core/control"
	"github.com/ulfra/ulfra/salvage"
)

// accounts are those of every packet that the node has taken. One that the host could not send counts as refused.
func (n *Node) accounts() salvage.Accounts {
	a := n.salvage.Accounts()
	for _, k := range n.keepers {
		a.Add(k.Accounts())
	}
	a.Released -= n.unsent.released
	a.Dropped[salvage.Refused] += n.unsent.released
	return a
}

// Stats returns the node's counters. The host, the bus and routing have others.
func (n *Node) Stats() *control.Stats {
	a, b := n.accounts(), n.balancer.Counts()
	s := &control.Stats{
		Verdicts: control.Verdicts(n.links.Counts()), Detours: n.paths.Detours() + n.batman.Detours(),
		Taken: a.Taken, Released: a.Released, Held: a.Held, HeldBytes: a.HeldBytes, DroppedBy: map[string]uint64{}, FailedFrames: a.FailedFrames,
		Estimate: n.observer.Total(), LinksRefused: n.links.Refused(), RoutesIgnored: n.table.Ignored(), MalformedFrames: n.malformed,
		Balance: control.BalanceStats{
			Packets: b.Packets, Rescued: b.Rescued, Unsent: n.unsent.balanced, Marked: b.Marked, Dropped: b.Dropped, Reordered: b.Reordered,
			GapsLost: b.GapsLost, GapsExpired: b.GapsExpired, Trials: b.Trials, Fallbacks: b.Fallbacks, Refused: b.Refused, Malformed: b.Malformed,
		},
	}
	r := n.receipts.Counts()
	s.Receipts = control.ReceiptStats{Sent: r.Sent, Missing: r.Missing, Left: r.Left, Repeated: r.Repeated, LogRests: n.budget.rests}
	s.BypassesFound, s.BypassesFailed = n.bypasses.Counts()
	s.TrialsFailed = n.failedTrials
	for why, count := range a.Dropped {
		s.Dropped += count
		s.DroppedBy[why.String()] = count
	}
	for _, m := range n.meshPoints {
		s.PathsRepaired += m.Repairs()
	}
	return s
}
