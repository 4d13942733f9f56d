package monitor_test

import (
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/ulfra/ulfra/driverhooks/feedback"
	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/monitor"
)

func TestAWatchedLinkIsProbedOnlyWhileItIsDownOrIdle(t *testing.T) {
	for name, c := range map[string]struct {
		down, idle  bool
		least, most int
	}{"up": {false, false, 0, 0}, "idle": {false, true, 20, 20}, "down": {true, false, 15, 35}} {
		r := newRig(0, 0)
		if c.down {
			r.feed(feedback.Failed)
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

func TestWatchedLinksThatWaitForTheBudgetLeaveNoDeadlineInThePast(t *testing.T) {
	now := time.Unix(1000, 0)
	m := monitor.New(0, func(mesh.Hop) bool { return true })
	for i := range byte(4 * monitor.ProbeBudget) {
		hop, mac := mesh.Hop{Interface: 1, Address: netip.AddrFrom4([4]byte{10, 0, 0, i})}, mesh.MAC{2, 0, 0, 0, 0, i}
		m.Resolved(now, hop, mac, true)
		m.Feedback(feedback.Event{Interface: 1, Neighbour: mac, Kind: feedback.Failed, Time: now})
		if err := m.Watch(now, hop, false, time.Minute); err != nil {
			t.Fatal(err)
		}
	}
	for end, turns := now.Add(10*time.Second), 0; now.Before(end); turns++ {
		if turns > 10_000 {
			t.Fatalf("it spins at %v", now)
		}
		m.Step(now)
		now = m.Deadline()
	}
}

func TestAWatchHasItsNeighbourLookedUp(t *testing.T) {
	r, stranger := newRig(0, 0), mesh.Hop{Interface: 1, Address: hop.Address.Next()}
	if r.Watch(r.now, stranger, false, time.Hour) == nil || r.Watch(r.now, stranger, false, time.Minute) != nil {
		t.Error("the limit is a minute")
	}
	if first, second := r.Step(r.now).Unknown, r.Step(r.now).Unknown; !slices.Equal(first, []mesh.Hop{stranger}) || second != nil {
		t.Errorf("it looked up %v, and then %v", first, second)
	}
}
