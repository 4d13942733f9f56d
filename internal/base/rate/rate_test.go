package rate

import (
	"testing"
	"time"
)

func TestABurstIsFollowedByTheRate(t *testing.T) {
	var b Bucket
	start, limit, allowed := time.Unix(1000, 0), Limit{Burst: 5, Interval: 100 * time.Millisecond}, 0
	for ms := range 1000 {
		if b.Allow(start.Add(time.Duration(ms)*time.Millisecond), limit) {
			allowed++
		}
	}
	if allowed != 5+9 || b.IsFull(start.Add(time.Second)) || !b.IsFull(start.Add(1400*time.Millisecond)) {
		t.Errorf("%d were allowed, and the bucket is %+v", allowed, b)
	}
}

func TestReservationsQueueUp(t *testing.T) {
	var b Bucket
	now, limit := time.Unix(1000, 0), Limit{Burst: 2, Interval: time.Second}
	for _, want := range []time.Duration{-time.Second, 0, time.Second, 2 * time.Second} {
		if wait := b.Reserve(now, limit).Sub(now); wait != want {
			t.Errorf("the wait is %v, want %v", wait, want)
		}
	}
}
