package salvage_test

import (
	"testing"
	"time"

	"github.com/ulfra/ulfra/salvage"
)

// seeking returns a manager that has asked once for a route to far.
func seeking(t *testing.T) *rig {
	r := newRig(t)
	r.delete(via(far, left))
	if err := r.Claim(subnet); err != nil {
		t.Fatal(err)
	}
	r.take(salvage.Local, 1)
	r.wantAsked(1)
	return r
}

func (r *rig) wantAsked(times int) {
	asked := 0
	for _, need := range r.needs {
		if !need.Ended {
			asked++
		}
	}
	if asked != times {
		r.t.Fatalf("a route was asked for %d times, want %d: %+v", asked, times, r.needs)
	}
}

func TestAPacketInTheSameBatchAsAPurgeAsksAgain(t *testing.T) {
	r := seeking(t)
	r.Purge(subnet)
	r.take(salvage.Local, 2)
	r.wantAsked(2)
}

func TestANeedIsRepeatedUntilItIsMet(t *testing.T) {
	r := seeking(t)
	// Routing believes that it has answered, but its route has come and gone between two steps.
	r.add(via(far, left))
	r.delete(via(far, left))
	r.wait(2500 * ms)
	r.wantAsked(3)
	r.add(via(far, left))
	r.step()
	r.wait(time.Minute)
	r.wantAsked(3)
	r.wantReleased(1)
}
