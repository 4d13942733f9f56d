package balance

import (
	"math"
	"time"
)

const (
	// k and leastWindow are those of §5.3.2.
	k           = 90
	leastWindow = 5
	packetSize  = 1500
	// The paper's rule alone would keep any flow's window under k packets, which cannot fill a
	// fast or long path. So packets must also have waited for standingDelay, all through a signalPause.
	standingDelay = 50 * time.Millisecond
	signalPause   = 200 * time.Millisecond
)

// congestion decides when a flow's first node tells TCP to slow down (§4.1, §5.3.3).
type congestion struct {
	leastDelay time.Duration
	due        time.Time
	signals    int // in a row
}

// signal takes the flow's price, delay and rate in bytes a second, as a packet arrives.
func (c *congestion) signal(now time.Time, price Price, delay time.Duration, rate float64) bool {
	if c.leastDelay == 0 || delay < c.leastDelay {
		c.leastDelay = delay
	}
	window := rate / packetSize * delay.Seconds()
	switch {
	case window < leastWindow || window <= k/math.Sqrt(float64(price)) || delay-c.leastDelay < standingDelay:
		c.due, c.signals = time.Time{}, 0
	case c.due.IsZero():
		c.due = now.Add(signalPause)
	case !now.Before(c.due):
		// A signal slows one connection, so a flow of many needs them sooner.
		c.signals++
		c.due = now.Add(time.Duration(float64(signalPause+delay) / math.Sqrt(float64(c.signals))))
		return true
	}
	return false
}
