package ideal

import (
	"testing"
	"time"

	"github.com/ulfra/ulfra/internal/lab/judge"
	"github.com/ulfra/ulfra/internal/lab/scene"
)

const ms = time.Millisecond

func TestWithAnotherPathJustTheFrameOnTheAirCostsTime(t *testing.T) {
	s := scene.Ladder(100, 4, time.Minute, 1)
	s.Driver = scene.Ath9k
	scores := []judge.Score{{}}
	Rate(s, time.Second, scores)
	// One frame takes up to about 35 ms to fail.
	if bounds := scores[0].Bounds; len(bounds) != 16 || judge.Quantile(bounds, 50) > 2*ms || judge.Quantile(bounds, 100) < 10*ms || judge.Quantile(bounds, 100) > 40*ms {
		t.Errorf("%v", bounds)
	}
}

func TestTheTimeWithNoPathCountsAgainstNobody(t *testing.T) {
	s := scene.Line(3)
	s.Duration, s.Flows = 3*time.Second, []scene.Flow{{From: 1, To: 3, Rate: 25, Size: 100}}
	s.Outages = []scene.Outage{{Node: 2, At: 1010 * ms, For: time.Second}}
	scores := []judge.Score{{Gaps: []judge.Span{{From: 1000 * ms, Until: 2100 * ms}}}}
	Rate(s, 0, scores)
	if got := scores[0]; got.Recoveries[0] != 60*ms || got.Bounds[0] != 0 {
		t.Errorf("%+v", got)
	}
}

func TestFadesLeaveNoPathNowAndThen(t *testing.T) {
	s := scene.Ladder(25, 0, time.Minute, 1)
	pathless := func() (sum time.Duration) {
		for _, span := range play(s, 0)[0].pathless {
			sum += span.Until - span.From
		}
		return sum
	}
	calm := pathless()
	s.Fades = scene.Fitted
	// Each link is out for a tenth of the time, and so both of the first or of the last for two hundredths.
	if fading := pathless(); calm != 0 || fading < s.Duration/100 || fading > s.Duration/25 {
		t.Errorf("%v, and %v among fades", calm, fading)
	}
}
