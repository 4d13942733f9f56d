package monitor_test

import (
	"testing"
	"time"

	"github.com/ulfra/ulfra/driverhooks"
	"github.com/ulfra/ulfra/monitor"
)

var link = monitor.Key{Interface: 1, MAC: mac}

func polled() *rig {
	r := newRig(200*ms, 0)
	r.choose(driverhooks.Polled)
	r.Carried(r.now, link)
	r.step()
	return r
}

func TestAnOverduePollIsNoVerdictAndStartsNoTimer(t *testing.T) {
	r := polled()
	r.until(7 * ms)
	early := !r.IsCalm(link)
	r.until(9 * ms)
	if early || r.IsCalm(link) {
		t.Fatalf("overdue at 7 ms: %v; at 9 ms: %v", early, !r.IsCalm(link))
	}
	r.until(20 * ms)
	r.Feedback(driverhooks.Event{Interface: 1, Neighbour: mac, Kind: driverhooks.Failed, Time: r.now, Probe: true})
	r.step()
	r.until(time.Second)
	r.want(t, "20ms suspect", "220ms down")
}

func TestALinkWhosePollsAreAlwaysSlowIsSoonLeftAlone(t *testing.T) {
	r, overdue := polled(), 0
	for range 200 {
		polls := len(r.probes)
		r.until(r.now.Sub(epoch) + 15*ms)
		if !r.IsCalm(link) {
			overdue++
		}
		r.feed(driverhooks.Acked)
		if !r.IsCalm(link) {
			t.Fatal("it is overdue after its status")
		}
		r.Carried(r.now, link)
		for waited := 0; len(r.probes) == polls && waited < 1000; waited++ {
			r.until(r.now.Sub(epoch) + ms)
		}
	}
	r.want(t)
	if overdue == 0 || overdue > 20 {
		t.Errorf("%d of 200 were overdue", overdue)
	}
}
