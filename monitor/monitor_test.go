package monitor_test

import (
	"fmt"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/ulfra/ulfra/driverhooks/feedback"
	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/monitor"
	"github.com/ulfra/ulfra/veto"
)

const ms = time.Millisecond

var (
	epoch = time.Unix(1000, 0)
	mac   = mesh.MAC{2, 0, 0, 0, 0, 2}
	hop   = mesh.Hop{Interface: 1, Address: netip.MustParseAddr("10.0.0.2")}
)

func Example() {
	m := monitor.New(veto.Timeout(veto.DefaultLFN), func(mesh.Hop) bool { return true })
	m.Resolved(epoch, hop, mac, true)
	m.Feedback(feedback.Event{Interface: 1, Neighbour: mac, Kind: feedback.Failed, Time: epoch})
	fmt.Println(len(m.Step(epoch).Probes), "probe")
	for _, e := range m.Step(epoch.Add(veto.DefaultLFN)).Events {
		fmt.Println(e.Addresses, e.State)
	}
	// Output:
	// 1 probe
	// [10.0.0.2] down
}

// rig runs a monitor by its own deadlines, and writes down what it does.
type rig struct {
	*monitor.Monitor
	now        time.Time
	routed     bool
	verdicts   []string
	trust      []monitor.TrustChange
	doubts     []monitor.Doubt
	unverified []mesh.Hop
	probes     []time.Duration
	// failAfter, if set, makes each probe fail after that long.
	failAfter time.Duration
	failing   []time.Time
	anonymous bool // as in a counter, a failed probe looks like any frame
}

func newRig(lfn time.Duration, helloInterval time.Duration) *rig {
	r := &rig{now: epoch, routed: true}
	r.Monitor = monitor.New(veto.Timeout(lfn), func(h mesh.Hop) bool { return r.routed && h == hop })
	if helloInterval > 0 {
		r.SetHelloInterval(1, helloInterval)
		r.choose(feedback.ByHellos)
	}
	r.Resolved(r.now, hop, mac, false)
	r.step()
	return r
}

func (r *rig) choose(method feedback.Method) {
	r.Feedback(feedback.Event{Interface: 1, Kind: feedback.Chosen, Time: r.now, Method: method})
}

func (r *rig) step() {
	work := r.Step(r.now)
	r.unverified = append(r.unverified, work.Unverified...)
	r.trust, r.doubts = append(r.trust, work.Trust...), append(r.doubts, work.Doubts...)
	names := map[veto.Verdict]string{veto.Suspected: "suspect", veto.Vetoed: "veto", veto.Declared: "down", veto.StillDown: "still down", veto.Recovered: "up"}
	for _, e := range work.Events {
		if name, ok := names[e.Verdict]; ok {
			r.verdicts = append(r.verdicts, fmt.Sprint(r.now.Sub(epoch), " ", name))
		}
	}
	for range work.Probes {
		r.probes = append(r.probes, r.now.Sub(epoch))
		if r.failAfter > 0 {
			r.failing = append(r.failing, r.now.Add(r.failAfter))
		}
	}
}

func (r *rig) feed(kind feedback.Kind) {
	r.Feedback(feedback.Event{Interface: 1, Neighbour: mac, Kind: kind, Time: r.now, Interval: time.Second})
	r.step()
}

func (r *rig) until(at time.Duration) {
	for end := epoch.Add(at); r.now.Before(end); {
		r.now = r.now.Add(ms)
		if len(r.failing) > 0 && !r.failing[0].After(r.now) {
			r.failing = r.failing[1:]
			r.Feedback(feedback.Event{Interface: 1, Neighbour: mac, Kind: feedback.Failed, Time: r.now, Probe: !r.anonymous})
			r.step()
		}
		if due := r.Deadline(); !due.IsZero() && !due.After(r.now) {
			r.step()
		}
	}
}

func (r *rig) want(t *testing.T, verdicts ...string) {
	t.Helper()
	if diff := cmp.Diff(verdicts, r.verdicts); diff != "" {
		t.Errorf("verdicts (-want +got):\n%s", diff)
	}
}

func TestAHealthyLinkIsLeftAlone(t *testing.T) {
	if r := newRig(200*ms, 0); !r.Deadline().IsZero() {
		t.Errorf("a timer runs, until %v", r.Deadline())
	}
}

func TestProbesGoOneAtATimeAndEndWithTheTimer(t *testing.T) {
	r := newRig(200*ms, 0)
	r.failAfter = 35 * ms
	r.feed(feedback.Failed)
	r.until(20 * ms)
	r.feed(feedback.Failed) // a data frame that was already queued
	r.until(time.Minute)
	r.want(t, "0s suspect", "200ms down")
	if want := []time.Duration{0, 45 * ms, 90 * ms, 135 * ms, 300 * ms, 450 * ms, 675 * ms}; !slices.Equal(r.probes, want) {
		t.Errorf("probes at %v, want %v", r.probes, want)
	}
}

func TestAFalseAlarmIsLearntFrom(t *testing.T) {
	r := newRig(time.Duration(veto.Auto), 0)
	for _, start := range []time.Duration{0, 5 * time.Second} {
		r.until(start)
		r.feed(feedback.Failed)
		r.until(start + 150*ms - start/100)
		r.feed(feedback.Acked)
	}
	r.want(t, "0s suspect", "95ms down", "150ms up", "5s suspect", "5.1s veto")
}

func TestAVetoEndsTheProbes(t *testing.T) {
	r := newRig(200*ms, 0)
	r.feed(feedback.Failed)
	r.until(70 * ms)
	r.feed(feedback.Acked)
	r.until(time.Second)
	r.want(t, "0s suspect", "70ms veto")
	if len(r.probes) != 2 || r.Counts() != (monitor.Counts{Suspected: 1, Vetoed: 1}) {
		t.Errorf("probes at %v, counts %+v", r.probes, r.Counts())
	}
}

func TestALateFailureOfOurOwnProbeStartsNoMore(t *testing.T) {
	r := newRig(200*ms, 0)
	r.failAfter, r.anonymous = 300*ms, true
	r.feed(feedback.Failed)
	r.until(time.Minute)
	r.want(t, "0s suspect", "200ms down")
}

func TestARouteThroughADownLinkGetsAVerdict(t *testing.T) {
	r := newRig(0, 0)
	r.feed(feedback.Failed)
	r.Wanted(r.now, hop) // routing has had no time to move yet
	r.until(time.Second)
	r.Routed(r.now, hop)
	r.until(2 * time.Second)
	r.Wanted(r.now, hop)
	r.until(2010 * ms)
	r.feed(feedback.Acked)
	r.want(t, "0s down", "1.1s still down", "2.01s up")
	if r.Counts().DeclaredDown != 1 {
		t.Errorf("counts %+v: one failure must count once", r.Counts())
	}
}

func TestTwoMissedHellosAreDown(t *testing.T) {
	r := newRig(200*ms, time.Second)
	r.feed(feedback.Heard)
	r.until(2 * time.Second) // one is missed
	r.feed(feedback.Heard)
	r.until(9 * time.Second)
	r.feed(feedback.Heard)
	r.want(t, "4.1s down", "9s up")
}

func TestANextHopWithoutHellosLivesByItsAnswers(t *testing.T) {
	r := newRig(200*ms, time.Second)
	r.until(1500 * ms)
	r.feed(feedback.Answered)
	r.until(time.Minute)
	r.want(t, "3.6s down")

	bystander := newRig(200*ms, time.Second)
	bystander.routed = false
	bystander.until(time.Minute)
	bystander.want(t)
	if len(bystander.probes) > 0 {
		t.Errorf("a neighbour that carries no route was probed at %v", bystander.probes)
	}
}

func TestOtherEvidence(t *testing.T) {
	left := newRig(200*ms, 0)
	left.feed(feedback.Left)
	left.until(time.Second)
	left.want(t, "0s suspect", "200ms down")

	arp := newRig(200*ms, 0)
	arp.Unresolved(arp.now, hop)
	arp.step()
	arp.want(t, "0s suspect")

	carrier := newRig(200*ms, 0)
	carrier.InterfaceDown(carrier.now, 2)
	carrier.until(ms)
	carrier.InterfaceDown(carrier.now, 1)
	carrier.step()
	carrier.want(t, "1ms down")
}

func TestANextHopThatNeverResolvedIsDown(t *testing.T) {
	m := monitor.New(veto.Auto, func(h mesh.Hop) bool { return h == hop })
	m.Unresolved(epoch, mesh.Hop{Interface: 1, Address: netip.MustParseAddr("10.0.0.99")})
	m.Unresolved(epoch, hop)
	events := m.Step(epoch).Events
	if len(events) != 1 || events[0].State != veto.Down || events[0].Addresses[0] != hop.Address || len(m.Rows()) != 0 {
		t.Errorf("events %+v, links %+v", events, m.Rows())
	}
}

func TestAnAddressFollowsItsMAC(t *testing.T) {
	r := newRig(200*ms, 0)
	r.Resolved(r.now, hop, mesh.MAC{2, 0, 0, 0, 0, 3}, false)
	if links := r.Rows(); len(links[0].Addresses) != 0 || len(links[1].Addresses) != 1 {
		t.Errorf("links %+v", links)
	}
}

func TestLimitsSpareWhatRoutesUse(t *testing.T) {
	r := newRig(200*ms, 0)
	for i := range 2 * monitor.MaxLinks {
		r.now = r.now.Add(ms)
		r.Feedback(feedback.Event{Interface: 1, Neighbour: mesh.MAC{6, 0, 0, 0, byte(i >> 8), byte(i)}, Kind: feedback.Joined, Time: r.now})
	}
	for i := range 20 {
		r.Resolved(epoch, mesh.Hop{Interface: 1, Address: netip.AddrFrom4([4]byte{10, 9, 0, byte(i)})}, mac, false)
	}
	links := r.Rows()
	if first := links[0]; len(links) != monitor.MaxLinks || first.MAC != mac || len(first.Addresses) != monitor.MaxAddresses || first.Addresses[0] != hop.Address {
		t.Errorf("%d links, the first %+v", len(links), first)
	}
}

func TestADeadLinkIsForgotten(t *testing.T) {
	r := newRig(0, 0)
	r.feed(feedback.Failed)
	r.until(time.Second)
	events := r.Step(r.Deadline()).Events
	if len(events) != 1 || !events[0].Forgotten || len(r.Rows()) != 0 {
		t.Errorf("events %+v", events)
	}
}

func (r *rig) busyUntil(at time.Duration, answering bool) {
	for r.now.Sub(epoch) < at {
		r.Active(r.now, hop)
		before := len(r.probes)
		r.until(r.now.Sub(epoch) + ms)
		if answering && len(r.probes) > before {
			r.feed(feedback.Answered)
		}
	}
}

func TestAnAuditCostsAnEchoASecondAndOnlyUnderTraffic(t *testing.T) {
	r := newRig(200*ms, 0)
	r.choose(feedback.Audited)
	r.busyUntil(10*time.Second, true)
	busy := len(r.probes)
	r.now = r.now.Add(time.Minute)
	r.step()
	r.want(t)
	if busy != 10 || len(r.probes) != busy || !r.Deadline().IsZero() {
		t.Errorf("echoes at %v", r.probes)
	}
}

func TestADriverThatMissesAFailureIsNotBelievedUntilItReportsOne(t *testing.T) {
	r := newRig(200*ms, 0)
	r.choose(feedback.Audited)
	r.busyUntil(500*ms, true)
	r.busyUntil(2100*ms, false)
	r.feed(feedback.Acked) // a lie
	r.until(3 * time.Second)
	r.want(t, "2.001s suspect", "2.201s down")
	if len(r.trust) != 1 {
		t.Error("the driver is still trusted")
	}
	r.Feedback(feedback.Event{Interface: 1, Neighbour: mac, Kind: feedback.Failed, Probe: true, Time: r.now})
	if work := r.Step(r.now); !slices.Equal(work.Trust, []monitor.TrustChange{{Interface: 1, Trusted: true}}) {
		t.Errorf("trust %v", work.Trust)
	}
}

func TestANeighbourThatNeverAnswersEchoesAccusesNobody(t *testing.T) {
	r := newRig(200*ms, 0)
	r.choose(feedback.Audited)
	r.busyUntil(10*time.Second, false)
	r.want(t)
	if len(r.trust) > 0 {
		t.Error("the driver is distrusted")
	}
}

func TestWhereEchoesAreAllThereIsTheKernelChecksANeighbourThatHasNeverAnswered(t *testing.T) {
	r := newRig(200*ms, 0)
	r.choose(feedback.Echoed)
	r.busyUntil(time.Second, false)
	if !slices.Equal(r.unverified, []mesh.Hop{hop}) {
		t.Errorf("the kernel is to check %v", r.unverified)
	}
	r.Unresolved(r.now, hop)
	r.step()
	r.until(2 * time.Second)
	r.Resolved(r.now, hop, mac, true)
	r.step()
	r.want(t, "1s suspect", "1.2s down", "2s up")
}

// Some drivers count every retry as a failure.
func TestACounterThatCriesWolfTakesNoLinkDown(t *testing.T) {
	r := newRig(200*ms, 0)
	for poll := range 500 {
		r.until(time.Duration(poll*40) * ms)
		before := len(r.probes)
		r.feed(feedback.Failed)
		if len(r.probes) > before {
			r.feed(feedback.Acked)
		}
	}
	r.until(time.Minute)
	if r.Counts() != (monitor.Counts{Suspected: 500, Vetoed: 500}) {
		t.Errorf("counts %+v", r.Counts())
	}
}

func TestAFailedPollMakesItsLinkSuspectAndDoubtsWhatFollowedTheLastAck(t *testing.T) {
	r := newRig(200*ms, 0)
	r.choose(feedback.Polled)
	r.busyUntil(100*ms, false)
	r.feed(feedback.Acked)
	r.failAfter = 10 * ms
	r.busyUntil(400*ms, false)
	r.want(t, "131ms suspect", "331ms down")
	if len(r.doubts) != 1 || r.doubts[0].Since.Sub(epoch) != 50*ms {
		t.Errorf("doubts %v", r.doubts)
	}
}

func TestAFrameInHandLeavesNoDoubt(t *testing.T) {
	r := newRig(200*ms, 0)
	r.Feedback(feedback.Event{Interface: 1, Neighbour: mac, Kind: feedback.Failed, Time: r.now, Packet: []byte{1}})
	r.feed(feedback.Acked)
	r.until(time.Second)
	r.Feedback(feedback.Event{Interface: 1, Neighbour: mac, Kind: feedback.Failed, Time: r.now, Late: 40 * ms})
	r.step()
	if len(r.doubts) != 1 || r.doubts[0].Since.Sub(epoch) != 860*ms {
		t.Errorf("doubts %v", r.doubts)
	}
}

func TestALinkThatFadesMuchIsMarginalForAMinute(t *testing.T) {
	for lasted, want := range map[time.Duration]bool{50 * ms: false, 190 * ms: true} {
		r := newRig(veto.DefaultLFN, 0)
		for at := time.Duration(0); at < 30*time.Second; at += time.Second {
			r.until(at)
			r.feed(feedback.Failed)
			r.until(at + lasted)
			r.feed(feedback.Acked)
		}
		was := r.Rows()[0].Marginal
		r.until(30*time.Second + monitor.MarginalFor)
		if was != want || r.Rows()[0].Marginal {
			t.Errorf("fades of %v: marginal is %v, and later %v", lasted, was, r.Rows()[0].Marginal)
		}
	}
}
