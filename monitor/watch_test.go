package monitor_test

import (
	"slices"
	"testing"
	"time"

	"github.com/ulfra/ulfra/driverhooks"
	"github.com/ulfra/ulfra/monitor"
)

func TestAWatchedLinkIsProbedOnlyWhileItIsDownOrIdle(t *testing.T) {
	for name, c := range map[string]struct {
		down, idle  bool
		least, most int
	}{"up": {false, false, 0, 0}, "idle": {false, true, 20, 20}, "down": {true, false, 15, 35}} {
		r := newRig(0, 0)
		if c.down {
			r.feed(driverhooks.Failed)
		}
		if err := r.Watch(r.now, hop, c.idle, 20*time.Second); err != nil {
			t.Fatal(err)
		}
		r.step()
		r.until(time.Minute)
		if len(r.probes) < c.least || len(r.probes) > c.most || slices.ContainsFunc(r.probes, func(at time.Duration) bool { return at > 20*time.Second }) {
			t.Errorf("%s: probes at %v", name, r.probes)
		}
	}
}

func TestAWatchHasItsNeighbourLookedUp(t *testing.T) {
	r, stranger := newRig(0, 0), monitor.Hop{Interface: 1, Address: hop.Address.Next()}
	if r.Watch(r.now, stranger, false, time.Hour) == nil || r.Watch(r.now, stranger, false, time.Minute) != nil {
		t.Error("the limit is a minute")
	}
	if first, second := r.Step(r.now).Unknown, r.Step(r.now).Unknown; !slices.Equal(first, []monitor.Hop{stranger}) || second != nil {
		t.Errorf("it looked up %v, and then %v", first, second)
	}
}
