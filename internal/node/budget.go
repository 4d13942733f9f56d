package node

import "time"

const (
	// bellBudget is how often the logs may wake the node in a second, for all its links together. Each poll follows a bell, so that bounds them too.
	bellBudget = 55
	// The pause between one link's bells is within these. The least lets each packet of a flow of 50 a second ring.
	leastPause, longestPause = 19 * time.Millisecond, time.Second
)

// budget spaces the bells out.
type budget struct {
	since time.Time
	bells int
}

func (b *budget) noteBell() { b.bells++ }

// keepBudget sets the pause by the bells of the last second, or sooner if they come far too fast.
func (n *Node) keepBudget(now time.Time) {
	b := &n.budget
	lasted := now.Sub(b.since)
	if lasted < time.Second && b.bells < 2*bellBudget {
		return
	}
	pause := time.Duration(float64(n.state.Log.Pause) * float64(b.bells) / (bellBudget * max(lasted.Seconds(), 0.01)))
	pause = min(max(pause.Round(time.Millisecond), leastPause), longestPause)
	n.restate = n.restate || pause != n.state.Log.Pause
	n.state.Log.Pause, *b = pause, budget{since: now}
}
