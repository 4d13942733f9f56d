package node

import (
	"cmp"
	"time"

	"github.com/ulfra/ulfra/internal/base/deadline"
)

// A healthy node's time goes on the bells of its logs, and the polls that follow them. So those are spaced out until it takes no more than its share of the processor.

const (
	// The logs may wake the node so many times a second, for all its links together.
	leastBells, mostBells = 8, 55
	// The pause between one link's bells is within these. The least lets each packet of a flow of 50 a second ring.
	leastPause, longestPause = 19 * time.Millisecond, time.Second

	// calmShare is the share of the machine that a healthy node aims at. Under a quota it is at most a third of that.
	calmShare, ofQuota = 0.015, 1.0 / 3
	// A log that the daemon keeps rests when the node takes restShare. Each rest is twice the last, within these.
	restShare              = 0.04
	leastRest, longestRest = 8 * time.Second, 2 * time.Minute
)

// budget is what the node has spent since a time.
type budget struct {
	since          time.Time
	bells, packets int
	wasCalm        bool // ever since the processor was last read
	readAt         time.Time
	processor      Processor
	allowedBells   float64

	rest      time.Duration // the last
	restUntil time.Time
	rests     uint64
}

// keepBudget sets the pause by the bells of the last second, or sooner if they come far too fast.
func (n *Node) keepBudget(now time.Time) {
	b := &n.budget
	b.wasCalm = b.wasCalm && len(n.troubled) == 0 && !n.isWatching(now)
	if n.state.Log.Resting && deadline.Due(b.restUntil, now) {
		n.state.Log.Resting, n.restate, n.out.Queries.Logs = false, true, true
	}
	lasted := now.Sub(b.since)
	if lasted < time.Second && b.bells < 2*mostBells {
		return
	}
	pause := time.Duration(float64(n.state.Log.Pause) * float64(b.bells) / (b.allowedBells * max(lasted.Seconds(), 0.01)))
	pause = min(max(pause.Round(time.Millisecond), leastPause), longestPause)
	n.restate = n.restate || pause != n.state.Log.Pause
	n.out.Queries.Processor = b.bells > 0 || b.readAt.IsZero() || b.processor.KeepsLogs
	if !n.state.Log.Resting { // a log that rests counts nothing
		n.load.rate = float64(b.packets) / lasted.Seconds()
	}
	n.state.Log.Pause, b.since, b.bells, b.packets = pause, now, 0, 0
}

// takeProcessor judges only a stretch with no trouble in it. A failure is worth what it costs.
func (n *Node) takeProcessor(now time.Time, p Processor) {
	b := &n.budget
	lasted := now.Sub(b.readAt)
	if b.wasCalm && lasted > 0 && lasted < 2*time.Second && !n.state.Log.Resting {
		cores := float64(p.Used-b.processor.Used) / float64(lasted)
		aim := min(calmShare*float64(p.Cores), cmp.Or(p.Quota*ofQuota, 1))
		b.allowedBells = min(max(b.allowedBells*min(max(aim/max(cores, 1e-6), 0.5), 1.2), leastBells), mostBells)
		if p.KeepsLogs && cores > aim*restShare/calmShare {
			n.restLogs(now)
		}
	}
	b.processor, b.readAt, b.wasCalm = p, now, true
}

func (n *Node) restLogs(now time.Time) {
	b := &n.budget
	if now.Sub(b.restUntil) > leastRest {
		b.rest = 0
	}
	b.rest = min(max(2*b.rest, leastRest), longestRest)
	b.restUntil, b.rests = now.Add(b.rest), b.rests+1
	n.state.Log.Resting, n.restate = true, true
}
