package monitor

import (
	"math"
	"time"

	"github.com/ulfra/ulfra/internal/base/rate"
	"github.com/ulfra/ulfra/veto"
)

// A link is marginal when fades take MarginalShare of its recent time.
const MarginalShare = 0.12

// A link is poor while it turns suspect more often than this, and for poorFor after. Fades come at most half as often.
// A silence that was too short for a fade counts twice.
// Where the driver reports each frame, one that closely follows the last counts three times.
var suspicionLimit = rate.Limit{Burst: 9, Interval: time.Second / 8}

func (q *quality) suspected(now time.Time) (poor bool) {
	if !q.suspicions.Allow(now, suspicionLimit) || (!q.poorUntil.IsZero() && !q.suspicions.IsFull(now.Add(poorFor/4))) {
		q.poorUntil = now.Add(poorFor)
	}
	return !q.poorUntil.IsZero()
}

type quality struct {
	suspicions    rate.Bucket
	poorUntil     time.Time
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
