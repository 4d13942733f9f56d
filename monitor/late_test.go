package monitor_test

import (
	"testing"
	"time"

	"github.com/ulfra/ulfra/driverhooks/feedback"
)

// The reader stamps a failure when it comes, and the loop gets to it later.
func TestNoLinkGoesDownBeforeAProbeHasHadItsChance(t *testing.T) {
	for _, lfn := range []time.Duration{30 * ms, 200 * ms} {
		for _, late := range []time.Duration{lfn - ms, lfn, 5 * time.Second} {
			for _, alive := range []bool{true, false} {
				r := newRig(lfn, 0)
				r.Feedback(feedback.Event{Interface: 1, Neighbour: mac, Kind: feedback.Failed, Time: r.now})
				r.now = r.now.Add(late)
				r.step()
				r.until(late + 5*ms)
				if len(r.probes) != 1 || len(r.verdicts) != 1 {
					t.Fatalf("lfn %v, %v late: probes at %v, and %v", lfn, late, r.probes, r.verdicts)
				}
				if alive {
					r.feed(feedback.Acked)
				}
				r.until(late + lfn)
				if c := r.Counts(); (c.Vetoed == 1) != alive || (c.DeclaredDown == 1) == alive {
					t.Errorf("lfn %v, %v late, alive %v: %v", lfn, late, alive, r.verdicts)
				}
			}
		}
	}
}
