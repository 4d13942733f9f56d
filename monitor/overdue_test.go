package monitor_test

import (
	"testing"
	"time"

	"github.com/ulfra/ulfra/driverhooks/feedback"
	"github.com/ulfra/ulfra/internal/base/mesh"
)

var link = mesh.Link{Interface: 1, MAC: mac}

// polled returns a link whose first poll has been quick, and whose second has just left, at 40 ms.
func polled() *rig {
	r := newRig(200*ms, 0)
	r.choose(feedback.Polled)
	r.Carried(r.now, link)
	r.step()
	r.until(ms)
	r.feed(feedback.Acked)
	r.until(40 * ms)
	return r
}

func TestAnOverduePollIsNoVerdictAndStartsNoTimer(t *testing.T) {
	r := polled()
	r.until(47 * ms)
	early := !r.IsCalm(link)
	r.until(49 * ms)
	if early || r.IsCalm(link) {
		t.Fatalf("overdue after 7 ms: %v; after 9 ms: %v", early, !r.IsCalm(link))
	}
	r.until(60 * ms)
	r.Feedback(feedback.Event{Interface: 1, Neighbour: mac, Kind: feedback.Failed, Time: r.now, Probe: true})
	r.step()
	r.until(time.Second)
	r.want(t, "60ms suspect", "260ms down")
}

func TestALinkWhosePollsAreAlwaysSlowIsSoonLeftAlone(t *testing.T) {
	r, overdue := polled(), 0
	for range 200 {
		polls := len(r.probes)
		r.until(r.now.Sub(epoch) + 15*ms)
		if !r.IsCalm(link) {
			overdue++
		}
		r.feed(feedback.Acked)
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

func TestAReceiptStandsInForAnAuditsAnswer(t *testing.T) {
	r := polled()
	r.feed(feedback.Answered)
	for range 50 {
		r.until(r.now.Sub(epoch) + 100*ms)
		r.Carried(r.now, link)
		r.Confirmed(r.now, link)
	}
	r.want(t)
	if len(r.trust) > 0 {
		t.Errorf("%+v", r.trust)
	}
}

func TestADriverThatReportsOnlyPollsCanWinTrustBack(t *testing.T) {
	r := polled()
	r.feed(feedback.Answered)
	for len(r.trust) == 0 && r.now.Sub(epoch) < 5*time.Second {
		r.until(r.now.Sub(epoch) + ms)
		r.Carried(r.now, link)
	}
	r.feed(feedback.Answered)
	polls := 0
	for end := r.now.Add(2 * time.Second); r.now.Before(end); r.now = r.now.Add(ms) {
		for _, p := range r.Step(r.now).Probes {
			if !p.Echo {
				polls++
			}
		}
	}
	if len(r.trust) != 1 || polls != 1 {
		t.Errorf("%d polls, after %+v", polls, r.trust)
	}
}
