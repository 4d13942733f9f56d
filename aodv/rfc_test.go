package aodv

import (
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/plugin"
)

// hear gives a node a message from a neighbour that the network does not run.
func (n *network) hear(node, from, ttl int, m message) {
	n.t.Helper()
	if err := n.routers[node].Receive(n.now, mesh.Hop{Interface: 1, Address: at(from)}, ttl, m.marshal()); err != nil {
		n.t.Fatal(err)
	}
	n.carryOut(node, n.routers[node].Step(n.now))
}

func TestEachRequestHasANewIDAndNumberAcrossTheWrap(t *testing.T) {
	r := configured(1, epoch, func(c *Config) { c.Memory.Sequence = 1<<32 - 1 })
	r.Notify(epoch, plugin.Need{Destination: at(9)})
	first, _ := parse(r.Step(epoch).Sends[0].Data)
	second, _ := parse(r.Step(r.Deadline()).Sends[0].Data)
	if a, b := first.(rreq), second.(rreq); a.originatorSeq != 0 || b.originatorSeq != 1 || b.id != a.id+1 || !a.unknown || !a.gratuitous || a.hops != 0 {
		t.Errorf("%+v, then %+v", a, b)
	}
}

func TestTheDestinationTakesTheLargerNumber(t *testing.T) {
	n := newNetwork(t, []int{1})
	for i, seq := range []sequence{99, 101, 200} {
		n.hear(1, 2+i, 1, rreq{id: uint32(i), destination: at(1), destinationSeq: seq, originator: at(8), originatorSeq: sequence(i)})
	}
	n.hear(1, 5, 1, rreq{id: 9, unknown: true, destination: at(1), destinationSeq: 900, originator: at(8), originatorSeq: 9})
	n.want("1>2 RREP 1#100 hops 0", "1>3 RREP 1#101 hops 0", "1>4 RREP 1#200 hops 0", "1>5 RREP 1#200 hops 0")
}

func TestARelayPassesOnWhatItMayNotAnswer(t *testing.T) {
	n := newNetwork(t, []int{2, 3})
	n.discover(2, 3)
	n.join(2, 3, false)
	for i, m := range []rreq{{destinationOnly: true, unknown: true}, {destinationSeq: 105}, {destinationSeq: 100}} {
		m.id, m.destination, m.originator = uint32(i), at(3), at(1)
		n.hear(2, 1, 5, m)
		n.hear(2, 4, 5, m) // a copy
		n.wait(maxJitter)
	}
	n.want("2>all RREQ 3#100 ttl 4", "2>all RREQ 3#105 ttl 4", "2>1 RREP 3#100 hops 1")
}

func TestAOneWayLinkIsBlacklistedForWantOfAnAck(t *testing.T) {
	n := newNetwork(t, []int{1, 2, 3, 4})
	n.links[[2]int{1, 4}] = true
	n.routers[1], n.routers[4] = newRouter(1), newRouter(4)
	n.need(1, 4)
	n.wait(holdTime / 3)
	n.wantPath(4, 1, 2, 3, 4)
	if !slices.Contains(n.transcript, "4>1 RREP 4#100 hops 0 A") {
		t.Error(n.transcript)
	}
	n.wait(blacklistTimeout)
	n.transcript = nil
	n.hear(4, 1, 1, rreq{id: 1, unknown: true, destination: at(4), originator: at(1), originatorSeq: 500})
	n.hear(4, 3, 1, rrep{wantsAck: true, destination: at(9), originator: at(4)})
	n.want("4>1 RREP 4#100 hops 0", "4>3 ACK")
}

func TestHellosAreSentOnlyForANeighbourThatSendsThem(t *testing.T) {
	n := newNetwork(t, []int{1, 2})
	n.hear(1, 7, 1, rrep{destination: at(7), destinationSeq: 5, originator: at(7), lifetime: 2 * time.Second})
	if e := n.routers[1].validRoute(at(7)); e == nil || e.seq != 5 {
		t.Errorf("the route is %+v", e)
	}
	n.wait(time.Minute)
	n.want(slices.Repeat([]string{"1>all RREP 1#100 hops 0"}, 17)...)
}

func TestALongerRepairIsReportedAndEndsNoRoute(t *testing.T) {
	n := newNetwork(t, []int{1, 2, 3, 6})
	n.discover(1, 6)
	for _, pair := range [][2]int{{3, 4}, {4, 5}, {5, 6}} {
		n.join(pair[0], pair[1], true)
	}
	n.join(3, 6, false)
	n.report(3, 6, plugin.Down)
	n.wait(time.Second)
	n.wantPath(6, 1, 2, 3, 4, 5, 6)
	if !slices.Contains(n.transcript, "2>1 RERR N 6#100") {
		t.Error(n.transcript)
	}
}

func TestErrorsKeepToTheirRateAndTheirInterface(t *testing.T) {
	r := newRouter(1)
	for node := 100; node < 100+11*maxUnreachable; node++ {
		e := r.consider(epoch, offer{name: at(node), via: mesh.Hop{Interface: 1, Address: at(2)}, hops: 2, seq: 1, lifetime: time.Second})
		e.precursors = []mesh.Hop{{Interface: 2, Address: at(3)}, {Interface: 2, Address: at(4)}}
	}
	r.linkDown(epoch, mesh.Hop{Interface: 1, Address: at(2)})
	now, later := r.Step(epoch).Sends, r.Step(epoch.Add(time.Second)).Sends
	if len(now) != rerrRateLimit || len(later) != 1 || later[0].To != (mesh.Hop{Interface: 2}) || later[0].TTL != 1 {
		t.Errorf("%d errors, and then %+v", len(now), later)
	}
}

func TestAfterARebootTheWaitLastsUntilNobodySendsThroughTheNode(t *testing.T) {
	n := newNetwork(t, []int{1, 2, 3})
	n.restart(2, func(c *Config) { c.Memory = Memory{Lost: true} })
	n.hear(2, 1, 9, rreq{id: 1, destination: at(2), destinationSeq: 77, originator: at(8)})
	if n.routers[2].seq < 77 {
		t.Errorf("its number is %d", n.routers[2].seq)
	}
	n.wait(10 * time.Second)
	n.transcript = nil
	n.notify(2, plugin.Need{Destination: at(9), Transit: true})
	n.want("2>all RREQ 9#? ttl 1", "2>all RERR 9#0")
	n.wait(deletePeriod - ms)
	if !n.routers[2].waiting() {
		t.Error("the wait is over")
	}
	n.wait(ms)
	if n.routers[2].waiting() {
		t.Error("it still waits")
	}
}

func TestANeighbourCannotProlongTheWaitForEver(t *testing.T) {
	n := newNetwork(t, []int{1})
	n.restart(1, func(c *Config) { c.Memory.Lost = true })
	for range maxWait / time.Second {
		n.notify(1, plugin.Need{Destination: at(9), Transit: true})
		n.wait(time.Second)
	}
	if n.routers[1].waiting() {
		t.Error("it still waits")
	}
}

func TestACleanRestartRoutesAtOnceAndRemembersWhatIsStale(t *testing.T) {
	n := newNetwork(t, []int{1, 2, 3})
	n.discover(1, 3)
	_, memory := n.routers[2].Leave(n.now) // and its errors are lost
	n.restart(2, func(c *Config) { c.Memory = memory })
	n.need(2, 3)
	n.want("2>all RREQ 3#101 ttl 1", "3>2 RREP 3#101 hops 0")
}

var lan = netip.MustParsePrefix("10.0.7.0/24")

func TestOneReplyServesAWholeSubnet(t *testing.T) {
	n := newNetwork(t, []int{1, 2, 3}, []int{4, 2})
	n.restart(3, func(c *Config) { c.Subnets = []netip.Prefix{lan} })
	n.need(1, 0x705)
	n.wait(time.Second)
	if !slices.Contains(n.transcript, "3>2 RREP 1797#0 hops 0 /24") {
		t.Fatal(n.transcript)
	}
	n.transcript = nil
	n.wantPath(0x709, 1, 2, 3)
	n.need(1, 0x709)
	n.need(4, 0x709)
	n.need(3, 0x709)
	n.want("4>all RREQ 1801#? ttl 1", "2>4 RREP 1801#0 hops 1 /24", "2>3 RREP 4#101 hops 1", "3 gives up on 1801 at 1s")

	n.wait(activeRouteTimeout)
	n.routers[2].knownRoute(at(3)).precursors, n.routers[2].knownRoute(at(1)).precursors = nil, nil
	n.report(2, 3, plugin.Down)
	n.want("2>all RERR 1792#1")
	n.wantPath(0x709, 4)
}

func TestASubnetMustLieInTheMeshAndLeaveUsOut(t *testing.T) {
	for _, bits := range []uint8{8, 16, 20} {
		r := newRouter(1)
		if err := r.Receive(epoch, mesh.Hop{Interface: 1, Address: at(2)}, 1, rrep{bits: bits, destination: at(0x705), originator: at(1)}.marshal()); err == nil || len(r.Routes()) > 0 {
			t.Errorf("/%d gives %v", bits, r.Routes())
		}
	}
}

func TestGatewaysTakeOverFromEachOther(t *testing.T) {
	n := newNetwork(t, []int{1, 2, 3, 4, 5, 6})
	for node := 1; node <= 6; node++ {
		n.restart(node, func(c *Config) {
			c.Internet = InternetUse
			if node == 1 || node == 6 {
				c.Internet = InternetShare
			}
		})
		n.routers[node].SetUplink(n.now, node == 1 || node == 6)
	}
	const internet = 0
	far := plugin.Need{Destination: netip.MustParseAddr("192.0.2.1")}
	n.notify(2, far)
	n.wait(time.Second)
	n.wantPath(internet, 2, 1)
	n.routers[1].SetUplink(n.now, false)
	n.notify(1, far)
	n.wait(2 * time.Second)
	n.wantPath(internet, 1, 2, 3, 4, 5, 6)

	if err := newRouter(9).Receive(n.now, mesh.Hop{Interface: 1, Address: at(2)}, 1, rrep{destination: anywhere, originator: at(9)}.marshal()); err == nil {
		t.Error("a node that wants no gateway took one")
	}
}

func TestARouteLeavesAMarginalLinkOnlyForAnother(t *testing.T) {
	for _, destination := range []int{2, 5} {
		n := newNetwork(t, []int{1, 2, 5})
		n.discover(1, destination)
		n.notify(1, plugin.Link{Interface: 1, Addresses: []netip.Addr{at(2)}, State: plugin.Up, Marginal: true})
		keep := func(seconds int) {
			for range seconds {
				n.use(destination, 1, 2, 3, 4)
				n.wait(time.Second)
			}
		}
		keep(2)
		if got := n.routers[1].validRoute(at(destination)); got == nil || got.next.Address != at(2) {
			t.Fatalf("the only link is not used: %v", n.transcript)
		}
		n.join(1, 3, true)
		n.join(3, 4, true)
		n.join(4, destination, true)
		keep(31)
		n.hear(1, 2, 1, rreq{id: 1, unknown: true, destination: at(9), originator: at(8)})
		keep(1)
		n.wantPath(destination, 1, 3, 4, destination)
	}
}

func TestAFloodOfRequestsIsThrottledAndSparesOtherNeighbours(t *testing.T) {
	for name, c := range map[string]struct {
		originator, neighbour func(int) int
		perSecond             int
	}{
		"one originator":  {func(int) int { return 9 }, func(int) int { return 2 }, RequestsPerOriginator},
		"many":            {func(i int) int { return 1000 + i }, func(int) int { return 2 }, RequestsPerNeighbour},
		"many neighbours": {func(i int) int { return 1000 + i }, func(i int) int { return 100 + i%500 }, RequestsPerNode},
	} {
		r, now, passed := newRouter(1), epoch, 0
		const seconds = 3
		for i := range seconds * 10_000 {
			now = now.Add(time.Second / 10_000)
			_ = r.Receive(now, mesh.Hop{Interface: 1, Address: at(c.neighbour(i))}, 9, rreq{id: uint32(i), unknown: true, destination: at(5), originator: at(c.originator(i))}.marshal())
			passed += len(r.Step(now).Sends)
		}
		_ = r.Receive(now.Add(3*ms), mesh.Hop{Interface: 1, Address: at(3)}, 9, rreq{unknown: true, destination: at(1), originator: at(3)}.marshal())
		if passed > (seconds+1)*c.perSecond+2 || passed < seconds*c.perSecond || r.Stats().Sent.RREP != 1 || r.Stats().Throttled == 0 {
			t.Errorf("%s: %d passed; %+v", name, passed, r.Stats())
		}
	}
}

func TestAScanHoldsUpNoRepair(t *testing.T) {
	n := newNetwork(t, []int{1, 2, 4})
	n.discover(1, 4)
	for node := range 2 * MaxDiscoveries {
		n.need(1, 1000+node)
	}
	n.join(1, 3, true)
	n.join(3, 4, true)
	n.join(1, 2, false)
	n.report(1, 2, plugin.Down)
	n.wait(maxJitter)
	n.wantPath(4, 1, 3, 4)
	for node := range 2 * MaxDiscoveries {
		n.notify(1, plugin.Need{Destination: at(1000 + node), Ended: true})
	}
	if left := len(n.routers[1].discoveries); left > 0 {
		t.Errorf("%d searches outlive their packets", left)
	}
}

func TestAGatewayThatHasForgottenItsNumberSendsItsUsersAway(t *testing.T) {
	n := newNetwork(t, []int{1})
	n.restart(1, func(c *Config) { c.Internet, c.Memory.Lost = InternetShare, true })
	n.routers[1].SetUplink(n.now, true)
	n.wait(time.Minute)
	n.want(slices.Repeat([]string{"1>all RERR 0#0", "1>all RREP 1#100 hops 0"}, 15)...)
}

func TestACopyOfARequestCountsIfTheFirstGaveNoWayBack(t *testing.T) {
	n := newNetwork(t, []int{1})
	n.restart(1, func(c *Config) { c.Memory.Routes = []Remembered{{prefixOf(at(2), 0), 500}} })
	m := rreq{unknown: true, destination: at(1), originator: at(2), originatorSeq: 7}
	n.hear(1, 3, 1, m)
	n.hear(1, 2, 1, m)
	n.want("1>2 RREQ 2#500 ttl 1", "1>2 RREP 1#101 hops 0")
}
