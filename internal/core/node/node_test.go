package node_test

import (
	"errors"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/ulfra/ulfra/driverhooks/feedback"
	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/core/control"
	"github.com/ulfra/ulfra/internal/core/detour"
	"github.com/ulfra/ulfra/internal/core/fib"
	"github.com/ulfra/ulfra/internal/core/multipath"
	"github.com/ulfra/ulfra/internal/core/node"
	"github.com/ulfra/ulfra/internal/core/receipt"
	"github.com/ulfra/ulfra/plugin"
	"github.com/ulfra/ulfra/salvage"
)

func queued(number byte) node.Input {
	return node.Queued{Data: packet(number), Origin: salvage.Local, Interface: radio}
}

func TestTheHoldComesBeforeTheNewsAndListeningBeforeTheProbe(t *testing.T) {
	r := newRig(t, plain)
	r.turn(r.failed(left, packet(1)))
	r.want("hold [9]", "tell routing 2 is suspect", "listen [2]", "probe 2")
}

func TestHeldPacketsLeaveBeforeLiveOnesMayPass(t *testing.T) {
	r := newRig(t, plain)
	r.turn(queued(2), r.failed(left, packet(1)))
	r.effects = nil
	r.turn(r.acked(left))
	r.wait(10 * ms)
	r.want("release 1", "release 2", "hold []", "tell routing 2 is up", "listen []")
}

func TestARouteByAnotherNeighbourReleasesWhatADeadLinkHeld(t *testing.T) {
	r := newRig(t, plain)
	r.turn(r.failed(left, packet(1)))
	r.effects = nil
	r.wait(101 * ms)
	r.want("probe 2", "tell routing 2 is down")
	r.turn(node.RouteAdded{Route: route(far, right), Replaces: true})
	r.want("release 1", "hold []")
}

func detouring(t *testing.T) *rig {
	r := newRig(t, func(p *node.Profile) { p.Multipath = multipath.Detour })
	r.turn(node.Order{Order: plugin.Alternates{Prefix: fib.Host(address(far)), Hops: []mesh.Hop{hop(right)}, Duration: time.Minute}})
	r.effects = nil
	return r
}

func TestADetourIsThereBeforeItsPacketsAndGoneBeforeThoseThatGoBack(t *testing.T) {
	r := detouring(t)
	r.turn(r.failed(left, packet(1)))
	r.want("hold [9]", "tell routing 2 is suspect", "listen [2]", "routes [detour to 9]", "read the logs", "release 1", "hold []")
	r.turn(r.acked(left))
	r.wait(detour.Linger)
	r.want("tell routing 2 is up", "listen []", "hold [9]")
	r.turn(queued(2))
	r.wait(detour.Drain)
	r.want("routes []", "read the logs", "release 2", "hold []")
}

func TestAFlowIsExpeditedBeforeItsPacketsTakeADetourAndNoLongerThanItsLinkIsInTrouble(t *testing.T) {
	for _, vetoed := range []bool{true, false} {
		r := detouring(t)
		r.turn(node.Feedback{Interface: radio, Kind: feedback.Chosen, Method: feedback.Trusted, Time: r.now},
			node.Logs{{Interface: radio, Sent: []receipt.Sent{{To: mac(left), At: r.now, Packet: packet(1)}, {To: mac(left), At: r.now, Packet: packet(2)}}}})
		r.turn(r.failed(left, packet(1)))
		if expedited := slices.Index(r.effects, "expedite [9]"); expedited < 0 || expedited > slices.Index(r.effects, "routes [detour to 9]") {
			t.Errorf("%q", r.effects)
		}
		if vetoed {
			r.turn(r.acked(left))
		} else {
			r.wait(time.Second)
		}
		if !slices.Contains(r.effects, "expedite []") {
			t.Errorf("vetoed %v: %q", vetoed, r.effects)
		}
	}
}

func TestADetourThatTheKernelRefusesIsGivenUp(t *testing.T) {
	r := detouring(t)
	r.refuses = true
	r.turn(r.failed(left, nil))
	r.wait(ms)
	if r.has["hold"] != "9" {
		t.Errorf("its packets do not wait: %v", r.effects)
	}
}

func TestAWithdrawnRouteIsHeldFor(t *testing.T) {
	r := newRig(t, func(p *node.Profile) { p.HoldWithdrawn = true })
	r.turn(r.failed(left, packet(1)))
	r.wait(101 * ms)
	r.effects = nil
	r.turn(node.RouteDeleted(route(far, left)))
	r.turn(node.RouteAdded{Route: route(far, right)})
	r.want("routes [placeholder route to 9]", "routes []", "release 1", "hold []")
}

func TestTheLogOfSentPacketsIsReadOnceTheHoldIsInForce(t *testing.T) {
	r := newRig(t, plain)
	r.turn(node.Feedback{Interface: radio, Kind: feedback.Chosen, Method: feedback.Polled})
	r.effects = nil
	r.turn(r.failed(left, nil))
	r.want("hold [9]", "tell routing 2 is suspect", "listen [2]", "probe 2", readLogs)
}

func TestStoppingLetsEveryPacketGo(t *testing.T) {
	r := newRig(t, plain)
	r.turn(r.failed(left, packet(1)), queued(2), queued(3))
	r.effects = nil
	r.turn(node.Stop{})
	r.want("release 1", "release 2", "release 3", "hold []")
}

func TestAPacketThatTheHostCouldNotSendIsNotCountedAsReleased(t *testing.T) {
	r := newRig(t, plain)
	r.cannotSend = true
	r.turn(r.failed(left, packet(1)))
	r.turn(r.acked(left))
	if s := r.Stats(); s.Released != 0 || s.DroppedBy["refused"] != 1 {
		t.Errorf("%+v", s)
	}
}

func TestAnOrderForAnotherInterfaceIsRefused(t *testing.T) {
	r := newRig(t, plain)
	r.turn(node.Order{Order: plugin.Watch{Hop: mesh.Hop{Interface: 7, Address: address(left)}, Duration: time.Second}})
	r.want("refuse: the order names interface 7, which ulfrad does not watch")
}

func TestAStallIsNoReasonForAVerdict(t *testing.T) {
	for name, stall := range map[string]func(*rig){
		"before the step that would probe": func(r *rig) {
			r.executor.Give(r.Node, r.now, r.failed(left, nil))
			r.now = r.now.Add(time.Second)
		},
		"in the host, before the probe has left": func(r *rig) {
			r.onProbe = func() { r.now, r.onProbe = r.now.Add(time.Second), nil }
			r.turn(r.failed(left, nil))
		},
		"after the first probe, which a fade took": func(r *rig) {
			r.turn(r.failed(left, nil))
			r.now = r.now.Add(time.Second)
		},
	} {
		r := newRig(t, plain)
		stall(r)
		r.wait(5 * ms)
		r.turn(r.acked(left))
		if s := r.Stats(); s.Vetoed != 1 || s.DeclaredDown != 0 {
			t.Errorf("%s: %+v", name, s.Verdicts)
		}
	}
}

func TestANodeThatIsAlwaysLateStillGivesItsVerdict(t *testing.T) {
	r := newRig(t, plain)
	r.turn(r.failed(left, nil))
	for range 5 {
		r.now = r.now.Add(time.Second)
		r.turn()
	}
	if s := r.Stats(); s.DeclaredDown != 1 {
		t.Errorf("%+v", s.Verdicts)
	}
}

func TestManyDownLinksLeaveTheKernelsFilterOfAcknowledgementsOn(t *testing.T) {
	r := newRig(t, plain)
	for n := 100; n < 100+2*feedback.MaxWatched; n++ {
		r.turn(node.Neighbour{Hop: hop(n), MAC: mac(n), Confirmed: true}, r.failed(n, nil))
		r.wait(200 * ms)
	}
	r.turn(r.failed(left, nil))
	listening := strings.Split(r.has["listen"], ", ")
	if down := r.Stats().DeclaredDown; down != 2*feedback.MaxWatched || len(listening) > feedback.MaxWatched || !slices.Contains(listening, strconv.Itoa(left)) {
		t.Errorf("with %d links down, it listens to %v", down, listening)
	}
}

func TestAProfileLosesWhatRestsOnAMissingFeature(t *testing.T) {
	whole := node.Profile{Filters: true, Salvage: true, Upstream: true, HoldWithdrawn: true, Bypass: node.AlwaysBypass, Multipath: multipath.Redundant}
	cause := errors.New("not in this kernel")
	noCopies := whole.Without(control.Copies, cause)
	if noCopies.Upstream || noCopies.Multipath != multipath.Detour || !noCopies.Salvage {
		t.Errorf("without copies: %+v", noCopies)
	}
	bare := noCopies.Without(control.Salvage, cause)
	if bare.Filters || bare.Salvage || bare.HoldWithdrawn || bare.Bypass != node.NoBypass || len(bare.Lacks) != 2 || len(noCopies.Lacks) != 1 {
		t.Errorf("without salvage too: %+v", bare)
	}
}
