package judge

import (
	"slices"
	"time"
)

// Span is a stretch of time.
type Span struct{ From, Until time.Duration }

func (s Span) overlap(o Span) time.Duration { return max(min(s.Until, o.Until)-max(s.From, o.From), 0) }

func (s Span) follows(failure time.Duration) bool {
	return s.Until > failure && s.From < failure+Aftermath
}

// Recover returns the recovery from each failure: the most by which a gap in its Aftermath
// is longer than the flow's interval, not counting the time in which the scene had no working path.
func (s Score) Recover(failures []time.Duration, interval time.Duration, pathless []Span) []time.Duration {
	recoveries := make([]time.Duration, len(failures))
	for _, gap := range s.Gaps {
		recovery := gap.Until - gap.From - interval
		if recovery <= 0 {
			continue
		}
		for _, span := range pathless {
			recovery -= gap.overlap(span)
		}
		for i, at := range failures {
			if gap.follows(at) {
				recoveries[i] = max(recoveries[i], recovery)
			}
		}
	}
	return recoveries
}

// Quantile returns the least of the times that so many percent of them do not pass, to the millisecond.
func Quantile(times []time.Duration, percent int) time.Duration {
	if len(times) == 0 {
		return 0
	}
	return slices.Sorted(slices.Values(times))[(len(times)*percent+99)/100-1].Round(time.Millisecond)
}
