package monitor

import (
	"math"
	"time"

	"github.com/ulfra/ulfra/veto"
)

// A link is marginal when fades take MarginalShare of its recent time. It stays
// so for a while, since a link that routes avoid gives no further evidence.
const (
	MarginalShare = 0.12
	MarginalFor   = time.Minute
	qualityMemory = 10 * time.Second
)

type quality struct {
	share         float64 // of time in fades, as of at
	at            time.Time
	marginalUntil time.Time
}

func (q *quality) add(now time.Time, lasted time.Duration) {
	if lasted > veto.LongestFade {
		return
	}
	q.share = q.share*math.Exp(-now.Sub(q.at).Seconds()/qualityMemory.Seconds()) + lasted.Seconds()/qualityMemory.Seconds()
	q.at = now
	if q.share >= MarginalShare {
		q.marginalUntil = now.Add(MarginalFor)
	}
}
