package node

import "time"

// A held flow passes through the daemon packet by packet. If the daemon is slower than the flow, the hold never ends, and every packet is late.
// So past a rate the node stands aside: it still finds failures and tells routing, but leaves the packets to the kernel.

const (
	// packetsPerCore is a rate that is safe under a quota. A router's core holds about so many packets a second, and a server's ten times as many.
	packetsPerCore = 10_000
	// A daemon is swamped if it has had a full batch of held packets in nearly every step for so long.
	swampedAfter = 50 * time.Millisecond
	// It then takes on half of that rate at most, for a while. Below leastRate something other than the flows must have swamped it.
	swampMemory = 10 * time.Minute
	leastRate   = 200
)

// load is the rate of the node's traffic, and what the daemon has shown that it cannot hold.
type load struct {
	rate         float64 // packets a second that the logged links were last sent
	held         int     // since the last step
	behindSince  time.Time
	hadLightStep bool
	limit        float64
	limitUntil   time.Time
	isAside      bool
}

// salvages reports whether the node holds and resends packets just now.
func (n *Node) salvages() bool { return n.profile.Salvage && !n.load.isAside }

// rateLimit returns the most packets a second that the node takes on, or zero for any number.
func (n *Node) rateLimit(now time.Time) float64 {
	limit := n.budget.processor.Quota * packetsPerCore
	if now.Before(n.load.limitUntil) && (limit == 0 || n.load.limit < limit) {
		return n.load.limit
	}
	return limit
}

// noteStep reports whether the daemon is swamped. One light step is no sign that it has caught up: its reader may just have been waiting for room.
func (l *load) noteStep(now time.Time) (swamped bool) {
	isLight := l.held < MaxBatch/2
	if isLight && l.hadLightStep {
		l.behindSince = time.Time{}
	} else if !isLight && l.behindSince.IsZero() {
		l.behindSince = now
	}
	l.held, l.hadLightStep = 0, isLight
	return !isLight && now.Sub(l.behindSince) >= swampedAfter
}

func (n *Node) weighLoad(now time.Time) {
	l := &n.load
	rate := max(l.rate, float64(n.budget.packets)/max(now.Sub(n.budget.since).Seconds(), 0.25))
	if l.noteStep(now) && rate >= leastRate && !l.isAside {
		l.limit, l.limitUntil = rate/2, now.Add(swampMemory)
	}
	limit := n.rateLimit(now)
	if l.isAside {
		limit *= 0.8 // so that a rate near the limit does not switch it each second
	}
	if isAside := n.profile.Salvage && limit > 0 && rate > limit; isAside != l.isAside {
		l.isAside = isAside
		if n.profile.Layer == IP {
			n.salvage.StandAside(isAside)
		}
		n.receipts.SetGuarding(!isAside)
		for _, k := range n.keepers {
			k.StandAside(isAside)
		}
		n.shareLinkStates(now)
	}
}
