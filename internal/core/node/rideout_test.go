package node_test

import (
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ulfra/ulfra/driverhooks/feedback"
	"github.com/ulfra/ulfra/internal/core/bypass"
	"github.com/ulfra/ulfra/internal/core/node"
	"github.com/ulfra/ulfra/internal/proto/ippacket"
)

// toldAfter returns how long after its first failed frame the daemon is advised to give the link to left up.
func toldAfter(r *rig) time.Duration {
	began := r.now
	r.turn(r.failed(left, packet(1)))
	for !slices.Contains(r.effects, "tell routing 2 is down") && r.now.Sub(began) < time.Minute {
		r.turn(queued(2))
		r.wait(100 * ms)
	}
	return r.now.Sub(began)
}

func TestWhenAnotherDaemonIsTold(t *testing.T) {
	holding := func(p *node.Profile) { p.HoldWithdrawn = true }
	onlyPath := newRig(t, holding)
	onlyPath.turn(onlyPath.failed(right, nil))
	onlyPath.wait(time.Minute)
	segment := ippacket.NewTCP(netip.AddrPortFrom(address(1), 1), netip.AddrPortFrom(address(far), 2), 0, []byte{0})
	for name, c := range map[string]struct {
		*rig
		want time.Duration
	}{
		"AODV, at the verdict":          {newRig(t, plain), 100 * ms},
		"with another link":             {newRig(t, holding), node.Gone},
		"on an only path":               {onlyPath, 10 * time.Second},
		"when no bypass is to be found": {logging(t, bypassing, packet(0)), node.Gone},
		"under a connection, which another gateway would break": {logging(t, bypassing, segment), 10 * time.Second},
	} {
		if got := toldAfter(c.rig); got != c.want {
			t.Errorf("%s: after %v", name, got)
		}
	}
}

func TestADaemonIsNotHastenedToAnotherExitWhileABypassStands(t *testing.T) {
	r := bypassed(t)
	for sequence := range uint32(8) {
		r.wait(450 * ms)
		r.turn(from(right, bypass.Message{Kind: bypass.Found, Flow: ownFlow, ID: r.lastSent.ID, Sequence: 2 + sequence, Busy: true}))
	}
	if slices.Contains(r.effects, "tell routing 2 is down") || r.has["routes"] != "bypass to 9" {
		t.Errorf("%q", r.effects)
	}
}

func TestADownLinkGetsFewProbesWhilePacketsWaitHoweverManyFramesFail(t *testing.T) {
	r := newRig(t, plain)
	r.turn(r.failed(left, packet(1)))
	probesIn := func(tenths int) int {
		r.effects = nil
		for range tenths {
			r.turn(queued(2))
			for range 10 {
				r.turn(node.Feedback{Interface: radio, Neighbour: mac(left), Kind: feedback.Failed, Probe: true, Time: r.now})
				r.wait(10 * ms)
			}
		}
		return strings.Count(strings.Join(r.effects, ";"), "probe 2")
	}
	probesIn(3) // until it is down
	for second := range 2 {
		if probes := probesIn(10); probes < 8 || probes > 20 {
			t.Errorf("%d probes in second %d", probes, second+1)
		}
	}
}

// retraces withdraws the route by a neighbour, which then answers. It reports whether a packet that has waited meanwhile is released.
func retraces(r *rig, via int) bool {
	r.wait(200 * ms)
	r.turn(node.RouteDeleted(route(far, via)), queued(2))
	r.wait(500 * ms)
	r.turn(r.acked(via))
	r.wait(10 * ms)
	return slices.Contains(r.effects, "release 2")
}

func TestAWithdrawnRouteIsTakenAgainOnlyIfASilenceEndedIt(t *testing.T) {
	for _, silent := range []bool{true, false} {
		r := newRig(t, bypassing)
		if silent {
			r.turn(r.failed(left, packet(1)))
		}
		if retraces(r, left) != silent {
			t.Errorf("silent %t: %q", silent, r.effects)
		}
		r.effects = nil
		r.turn(node.RouteAdded{Route: route(far, right)})
		if !slices.Contains(r.effects, "routes []") {
			t.Errorf("the daemon's new route does not take over: %q", r.effects)
		}
	}
}

func TestAWithdrawnRouteIsNotTakenAgainIfItHasNeverCarriedTheFlow(t *testing.T) {
	for via, want := range map[int]bool{left: true, right: false} {
		r := logging(t, bypassing, packet(0))
		r.turn(r.failed(via, packet(1)), node.RouteAdded{Route: route(far, via), Replaces: true})
		if retraces(r, via) != want {
			t.Errorf("by node %d: %q", via, r.effects)
		}
	}
}

func TestTheLeaseIsRenewedForAsLongAsPacketsAreHeld(t *testing.T) {
	r := newRig(t, plain)
	r.turn(r.failed(left, packet(1)))
	for range 40 {
		r.wait(50 * ms)
		if left := r.lease.For - r.now.Sub(r.lease.Renewed); left <= 0 || left > 5*time.Second {
			t.Fatalf("%v is left: %s", left, strings.Join(r.effects, "; "))
		}
	}
}
