package aodv

import (
	"errors"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/plugin"
)

func TestDiscoveryInExpandingRings(t *testing.T) {
	n := newNetwork(t, []int{1, 2, 3, 4})
	n.need(1, 4)
	n.wait(time.Second)
	n.want("1>all RREQ 4#? ttl 1", "1>all RREQ 4#? ttl 3", "2>all RREQ 4#? ttl 2", "3>all RREQ 4#? ttl 1",
		"4>3 RREP 4#100 hops 0", "3>2 RREP 4#100 hops 1", "2>1 RREP 4#100 hops 2")
	n.wantPath(4, 1, 2, 3, 4)
	n.wantPath(1, 4, 3, 2, 1)
}

func TestASearchEndsWhileItsPacketsStillLive(t *testing.T) {
	n := newNetwork(t, []int{1})
	n.need(1, 9)
	n.need(1, 9)
	n.wait(holdTime)
	n.want(slices.Concat([]string{"1>all RREQ 9#? ttl 1", "1>all RREQ 9#? ttl 3", "1>all RREQ 9#? ttl 5", "1>all RREQ 9#? ttl 7"},
		slices.Repeat([]string{"1>all RREQ 9#? ttl 35"}, 11), []string{"1 gives up on 9 at 10.32s"})...)
}

func TestTheSearchForARouteInUseLastsWhilePacketsWait(t *testing.T) {
	n := newNetwork(t, []int{1, 2, 3})
	n.discover(1, 3)
	n.use(3, 1, 2)
	n.join(1, 2, false)
	n.report(1, 2, plugin.Down)
	for range 30 {
		n.need(1, 3)
		n.wait(time.Second)
	}
	if slices.ContainsFunc(n.transcript, func(line string) bool { return strings.Contains(line, "gives up") }) {
		t.Fatal("it gave up")
	}
	n.join(1, 2, true)
	n.wait(shortestSearchPause + 2*maxJitter)
	n.wantPath(3, 1, 2, 3)
}

func TestManySearchesForADeadNodeMakeRoomForEachOther(t *testing.T) {
	const seekers = 30
	n := newNetwork(t, []int{1, seekers})
	for a := 1; a <= seekers; a++ {
		for b := 1; b < a; b++ {
			n.join(a, b, true)
		}
		n.need(a, 99)
	}
	n.wait(holdTime)
	floods := len(slices.DeleteFunc(n.transcript, func(line string) bool { return !strings.HasSuffix(line, "ttl 35") }))
	if floods < rreqRetries*seekers || floods > 2*rreqRetries*seekers {
		t.Errorf("%d floods, where the RFC has %d", floods, rreqRetries*seekers)
	}
}

func TestARelayAnswersFromAFreshRoute(t *testing.T) {
	n := newNetwork(t, []int{1, 2, 3}, []int{4, 2})
	n.discover(1, 3)
	n.need(4, 3)
	n.want("4>all RREQ 3#? ttl 1", "2>4 RREP 3#100 hops 1", "2>3 RREP 4#101 hops 1")
	n.wantPath(4, 3, 2, 4)
}

func TestARouteLivesWhileItIsUsed(t *testing.T) {
	n := newNetwork(t, []int{1, 2, 3})
	n.discover(1, 3)
	for range 20 {
		n.use(3, 1, 2)
		n.wait(time.Second)
	}
	n.wantPath(3, 1, 2, 3)
	n.wait(activeRouteTimeout)
	n.wantPath(3, 1)
	n.wait(deletePeriod + 2*time.Second)
	n.want()
	for _, r := range n.routers {
		if len(r.Routes()) > 0 || !r.Deadline().IsZero() {
			t.Errorf("an idle router keeps %v", r.Routes())
		}
	}
}

func TestAnErrorFollowsThePrecursors(t *testing.T) {
	n := newNetwork(t, []int{1, 2, 3, 4}, []int{5, 3})
	n.discover(1, 4)
	n.wait(activeRouteTimeout) // unused, and so not worth a repair
	n.report(3, 4, plugin.Down)
	n.want("3>2 RERR 4#101", "2>1 RERR 4#101")
	n.wantPath(4, 1)
}

func TestARelayRepairsWithoutAnError(t *testing.T) {
	n := newNetwork(t, []int{1, 2, 3, 5})
	n.discover(1, 5)
	n.join(2, 4, true)
	n.join(4, 5, true)
	n.join(2, 3, false)
	n.join(3, 5, false)
	n.routers[2].validRoute(at(3)).precursors = nil
	n.report(2, 3, plugin.Down)
	n.wait(time.Second)
	n.wantPath(5, 1, 2, 4, 5)
	if n.routers[2].Stats().Sent.RERR != 0 || n.routers[1].Stats().Discoveries != 1 {
		t.Errorf("the source heard of it: %v", n.transcript)
	}
}

func TestAFailedRepairSendsTheError(t *testing.T) {
	n := newNetwork(t, []int{1, 2, 3})
	n.discover(1, 3)
	n.join(2, 3, false)
	n.report(2, 3, plugin.Down)
	n.wait(quickRequests*quickWait + ringTraversalTime(3) - ms)
	n.wantPath(3, 1, 2)
	n.wait(ms)
	n.wantPath(3, 1)
}

func TestARepairSoonRepeatsALostRequest(t *testing.T) {
	n := newNetwork(t, []int{1, 2})
	n.discover(1, 2)
	n.join(1, 2, false)
	n.report(1, 2, plugin.Down)
	n.join(1, 2, true)
	n.wait(quickWait)
	n.want("1>all RREQ 2#101 ttl 3", "1>all RREQ 2#101 ttl 3", "2>1 RREP 2#101 hops 0 A", "1>2 ACK")
}

func TestANeighbourThatIsHeardYetDownIsShunned(t *testing.T) {
	n := newNetwork(t, []int{1, 2})
	n.discover(1, 2)
	n.routers[2].knownRoute(at(1)).precursors = nil
	n.report(2, 1, plugin.Down)
	n.need(1, 9)
	n.wait(ringTraversalTime(1) + maxJitter)
	n.want("1>all RREQ 9#? ttl 1", "1>all RREQ 9#? ttl 3")
	// The request that came a moment before the link was found to be back is passed on after all.
	n.report(2, 1, plugin.Up)
	n.wait(ringTraversalTime(3))
	n.want("2>all RREQ 9#? ttl 2", "1>all RREQ 9#? ttl 5", "2>all RREQ 9#? ttl 4")
}

func TestAVetoedFadeIsNeverHeardOf(t *testing.T) {
	n := newNetwork(t, []int{1, 2, 3})
	n.discover(1, 3)
	n.report(1, 2, plugin.Suspect)
	n.wait(119 * ms)
	n.report(1, 2, plugin.Up)
	n.wait(time.Second)
	n.want()
	n.wantPath(3, 1, 2, 3)
}

func TestALongSilenceStartsTheSearchBeforeTheVerdict(t *testing.T) {
	n := newNetwork(t, []int{1, 2, 4})
	n.discover(1, 4)
	n.links = map[[2]int]bool{}
	n.join(1, 3, true)
	n.join(3, 4, true)
	n.report(1, 2, plugin.Suspect)
	n.wait(199 * ms)
	n.want("1>all RREQ 4#101 ttl 4", "3>all RREQ 4#101 ttl 3", "4>3 RREP 4#101 hops 0", "3>1 RREP 4#101 hops 1")
	n.wantPath(4, 1, 3, 4)
}

func TestARelayThatHasForgottenMakesNoLoop(t *testing.T) {
	n := newNetwork(t, []int{1, 2, 3, 4})
	n.discover(1, 4)
	n.routers[3] = newRouter(3)
	n.join(3, 4, false)
	n.notify(3, plugin.Need{Destination: at(4), Transit: true})
	n.wait(time.Second)
	for node := 1; node <= 3; node++ {
		n.wantPath(4, node)
	}
}

func TestANodeWhoseClockWentBackIsStillServed(t *testing.T) {
	n := newNetwork(t, []int{1, 2, 3})
	n.discover(1, 3)
	n.wait(2 * myRouteTimeout) // its routes end, and its number is remembered
	n.routers[1] = newRouter(1)
	n.routers[1].seq, n.routers[1].requestID = 5, 5
	n.discover(1, 3)
	n.wantPath(3, 1, 2, 3)
	n.wantPath(1, 3, 2, 1)
}

func TestLeavingTellsTheNeighbours(t *testing.T) {
	n := newNetwork(t, []int{1, 2, 3})
	n.discover(1, 3)
	work, _ := n.routers[2].Leave(n.now)
	n.carryOut(2, work)
	n.wantPath(3, 1)
	n.wantPath(1, 3)
}

func TestWhichRouteWins(t *testing.T) {
	const top = 1<<32 - 1
	for _, c := range []struct {
		name         string
		had, offered sequence
		hops         uint8
		wins         bool
	}{
		{"fresher but longer", 5, 6, 9, true}, {"as fresh and shorter", 5, 5, 1, true}, {"as fresh and as long", 5, 5, 2, false},
		{"staler but shorter", 5, 4, 1, false}, {"fresher across the wrap", top, 0, 9, true}, {"staler across the wrap", 0, top, 1, false},
	} {
		r := newRouter(1)
		err := errors.Join(
			r.Receive(epoch, mesh.Hop{Interface: 1, Address: at(2)}, 1, rrep{hops: 2, destination: at(9), destinationSeq: c.had, originator: at(1), lifetime: time.Second}.marshal()),
			r.Receive(epoch, mesh.Hop{Interface: 1, Address: at(3)}, 1, rrep{hops: c.hops, destination: at(9), destinationSeq: c.offered, originator: at(1), lifetime: time.Second}.marshal()))
		if won := r.validRoute(at(9)).next.Address == at(3); err != nil || won != c.wins {
			t.Errorf("%s: won is %v, error %v", c.name, won, err)
		}
	}
}

func TestOnlyTheNextHopCanEndARoute(t *testing.T) {
	n := newNetwork(t, []int{1, 2, 3}, []int{1, 4})
	n.discover(1, 3)
	lie := Work{Sends: []Send{{TTL: 1, Data: rerr{unreachable: []unreachable{{at(3), 5}}}.marshal()}}}
	n.carryOut(4, lie)
	n.wantPath(3, 1, 2, 3)
	n.carryOut(2, lie)
	if e := n.routers[1].knownRoute(at(3)); e.valid || e.seq != 101 {
		t.Errorf("the route is %+v; its number must rise, whatever the error says", e)
	}
}

func TestLimits(t *testing.T) {
	r := newRouter(1)
	for node := range MaxDiscoveries + 5 {
		r.Notify(epoch, plugin.Need{Destination: at(node + 2)})
	}
	if work := r.Step(epoch); len(work.Sends) != searchRateLimit || len(work.Orders()) != 5 {
		t.Errorf("%d requests, %d purges", len(work.Sends), len(work.Orders()))
	}
	for node := range MaxRoutes + 5 {
		m := rrep{hops: 1, destination: at(node + 1000), originator: at(1), lifetime: time.Hour}
		if err := r.Receive(epoch, mesh.Hop{Interface: 1, Address: at(2)}, 1, m.marshal()); err != nil {
			t.Fatal(err)
		}
	}
	if routes := r.Routes(); len(routes) != MaxRoutes-reservedRoutes || routes[1].Expires.Sub(epoch) != maxLifetime {
		t.Errorf("%d routes, such as %+v", len(routes), routes[1])
	}
}

func TestRoutesOutsideThePrefixAreRefused(t *testing.T) {
	r := newRouter(1)
	err := r.Receive(epoch, mesh.Hop{Interface: 1, Address: at(2)}, 1, rrep{destination: netip.MustParseAddr("192.0.2.1"), originator: at(1)}.marshal())
	if !errors.Is(err, ErrForeign) || len(r.Routes()) > 0 || r.Stats().Foreign != 1 {
		t.Errorf("error %v, routes %v", err, r.Routes())
	}
}
