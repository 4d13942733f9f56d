package judge

import (
	"reflect"
	"testing"
	"time"
)

func TestScore(t *testing.T) {
	j := New(6, []time.Duration{125, 150})
	for _, arrival := range [][2]int{{0, 100}, {2, 110}, {1, 120}, {2, 130}, {9, 135}, {4, 150}} {
		j.Receive(time.Duration(arrival[1]), Payload(arrival[0], 100, 20))
	}
	j.Receive(151, []byte("short"))
	if got, want := j.Score(160), (Score{Sent: 6, Delivered: 4, Duplicated: 1, Reordered: 1, LongestGap: 40, TotalDelay: 80, LongestDelay: 50, DelayCounts: []int{4}, Delays: map[int]time.Duration{0: 0, 1: 20, 2: 10, 4: 50}, FailureGaps: []time.Duration{40, 10}, Gaps: []Span{{110, 150}, {150, 160}}}); !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v, want %+v", got, want)
	}
	if gap := j.Score(1150).LongestGap; gap != 1000 {
		t.Errorf("a flow that never resumed has a gap of %v", gap)
	}
}

func TestRecoveryLeavesOutTheIntervalAndTheTimeWithNoPath(t *testing.T) {
	const ms = time.Millisecond
	s := Score{Gaps: []Span{{990 * ms, 1100 * ms}, {1200 * ms, 1400 * ms}, {5000 * ms, 5008 * ms}}}
	got := s.Recover([]time.Duration{time.Second, 5 * time.Second}, 10*ms, []Span{{900 * ms, 1010 * ms}, {1210 * ms, 1390 * ms}})
	if want := []time.Duration{80 * ms, 0}; !reflect.DeepEqual(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}
