package medium

import (
	"slices"
	"testing"
	"time"

	"github.com/ulfra/ulfra/internal/lab/scene"
)

// tally counts what becomes of frames, by their receiver.
type tally struct {
	medium                               *Medium
	delivered, failed, dropped, returned [5]int
	retries                              int
}

func (t *tally) Deliver(to int, _ Frame) { t.delivered[to]++ }

func (t *tally) Report(f Frame, s Status) {
	for counter, counts := range map[*int]bool{&t.failed[f.To]: s.Failed, &t.dropped[f.To]: s.Dropped, &t.returned[f.To]: s.Returned} {
		if counts {
			*counter++
		}
	}
	t.retries += s.Retries
}

func newTally(s scene.Scene, driver scene.Driver) *tally {
	t := &tally{}
	s.Driver = driver
	t.medium = New(s, t)
	return t
}

// play sends the frames at an interval for a second, and lets the queues drain.
func (t *tally) play(interval time.Duration, frames ...Frame) {
	for now := time.Duration(0); now < time.Second; now += interval {
		t.medium.Advance(now)
		for _, f := range frames {
			t.medium.Send(now, f)
		}
	}
	t.medium.Advance(time.Minute)
}

func TestEachDriverGivesBackItsOwnShareOfFrames(t *testing.T) {
	for driver, want := range map[scene.Driver][2]int{scene.Hwsim: {100, 100}, scene.Ath10k: {100, 100}, scene.Ath9k: {0, 100}, scene.MT7915: {4, 100}, scene.FullMAC: {0, 0}} {
		got := newTally(scene.Line(3), driver)
		got.play(10*time.Millisecond, Frame{From: 2, To: 1}, Frame{From: 2, To: 3, Asks: true})
		if returned := [2]int{got.returned[1], got.returned[3]}; returned != want {
			t.Errorf("%v gives back %v of 100 that do not ask and 100 that do", driver, returned)
		}
	}
}

func TestCoDelDropsInSilenceAndOnlyFromTheFlowThatFillsTheQueue(t *testing.T) {
	got := newTally(scene.Line(3), scene.Ath9k)
	for now := time.Duration(0); now < 2*time.Second; now += 400 * time.Microsecond {
		got.medium.Advance(now)
		got.medium.Send(now, Frame{From: 2, To: 1, Size: 1400})
		if now%(20*time.Millisecond) == 0 {
			got.medium.Send(now, Frame{From: 2, To: 3, Size: 1400})
		}
	}
	got.medium.Advance(time.Minute)
	if got.dropped[1] == 0 || got.dropped[1]+got.delivered[1] != 5000 || got.delivered[3] != 100 || slices.Max(got.failed[:]) > 0 {
		t.Errorf("%+v", got)
	}
}

func TestADeadNeighboursBacklogStarvesAnotherOnlyInOneSharedQueue(t *testing.T) {
	for driver, starves := range map[scene.Driver]bool{scene.Hwsim: true, scene.Ath9k: false} {
		got := newTally(scene.Line(3), driver)
		got.medium.Add(scene.Outage{Node: 3, For: time.Hour})
		for range 100 {
			got.medium.Send(0, Frame{From: 2, To: 3, Size: 1400})
		}
		got.medium.Send(0, Frame{From: 2, To: 1, Size: 1400})
		got.medium.Advance(time.Second)
		if (got.delivered[1] == 0) != starves {
			t.Errorf("%v: %+v", driver, got)
		}
	}
}

func TestAnAggregateOutlastsAFadeThatEndsAFrame(t *testing.T) {
	got := newTally(scene.Line(2), scene.Ath9k)
	got.medium.Add(scene.Outage{Node: 2, For: 100 * time.Millisecond})
	for range 6 {
		got.medium.Send(0, Frame{From: 1, To: 2, Size: 1400})
	}
	got.medium.Advance(time.Second)
	// The first two have gone to the hardware alone.
	if got.failed[2] != 2 || got.delivered[2] != 4 {
		t.Errorf("%+v", got)
	}
}

func TestHiddenNodesCollideOnlyIfTheSceneSaysSo(t *testing.T) {
	retries := func(collisions, hidden bool) int {
		s := scene.Line(3)
		s.Collisions = collisions
		if !hidden {
			s.Links = append(s.Links, scene.Link{A: 1, B: 3})
		}
		got := newTally(s, scene.Hwsim)
		got.play(10*time.Millisecond, Frame{From: 1, To: 2, Size: 1400}, Frame{From: 3, To: 2, Size: 1400})
		return got.retries
	}
	if none, slots, hidden := retries(false, true), retries(true, false), retries(true, true); none > 0 || slots == 0 || hidden < 5*slots {
		t.Errorf("%d retries with no collisions, %d in one cell, and %d between hidden nodes", none, slots, hidden)
	}
}
