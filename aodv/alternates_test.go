package aodv

import (
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/plugin"
)

// forked is 1-2-4-6 in use, with node 3 between nodes 1 and 4.
func forked(t *testing.T) *network {
	n := newNetwork(t, []int{1, 2, 4, 6})
	n.restartAll(func(c *Config) { c.Multipath = true })
	n.discover(1, 6)
	n.join(1, 3, true)
	n.join(3, 4, true)
	return n
}

func (n *network) wantAlternates(node int, destination netip.Prefix, want ...int) {
	n.t.Helper()
	var got []int
	if e := n.routers[node].routes[destination]; n.routers[node].hasAlternate(n.now, e) {
		for _, a := range e.alternates.list {
			got = append(got, numberOf(a.via.Address))
		}
	}
	if !slices.Equal(got, want) {
		n.t.Fatalf("node %d has the alternates %v, want %v, after\n%s", node, got, want, strings.Join(n.transcript, "\n"))
	}
}

func hostAt(node int) netip.Prefix { return netip.PrefixFrom(at(node), 32) }

// carry plays seconds of packets from node 1 to a destination.
func (n *network) carry(destination, seconds int, relays ...int) {
	for range seconds {
		n.use(destination, append(relays, 1)...)
		n.wait(time.Second)
	}
}

func TestAQueryFindsAnAlternateAndMovesNoTraffic(t *testing.T) {
	n := forked(t)
	n.carry(6, 1)
	n.want("1>all RREQ 6#100 ttl 1", "3>all RREQ 6#100 ttl 1", "4>3 RREP 6#100 hops 1", "3>1 RREP 6#100 hops 2")
	n.wantAlternates(1, hostAt(6), 3)
	n.wantPath(6, 1, 2, 4, 6)
}

func TestAQueryIsPassedOnByFewOfACrowd(t *testing.T) {
	crowd := []int{3, 5, 7, 8, 9, 10, 11, 12}
	n := newNetwork(t, []int{1, 2, 4, 6}, crowd)
	n.restartAll(func(c *Config) { c.Multipath = true })
	n.discover(1, 6)
	for i, node := range crowd {
		for _, other := range slices.Concat(crowd[:i], []int{1, 4}) {
			n.join(node, other, true)
		}
	}
	n.carry(6, 1)
	// Nodes whose turns come in the same step of the network do not hear each other first.
	transcript := strings.Join(n.transcript, "\n")
	if passed := strings.Count(transcript, ">all RREQ") - 1; passed < enoughCopies || passed >= len(crowd) {
		t.Errorf("%d of %d nodes have passed the query on:\n%s", passed, len(crowd), transcript)
	}
	n.wantAlternates(1, hostAt(6), 7)
}

func TestOnlyFarQueriesFindAPathThatNeverMeetsTheRoute(t *testing.T) {
	for far, want := range map[bool][]int{false: nil, true: {3}} {
		n := newNetwork(t, []int{1, 2, 4, 6, 8}, []int{3, 5, 7})
		n.restartAll(func(c *Config) { c.Multipath, c.FarQueries = true, far })
		n.discover(1, 8)
		n.join(1, 3, true)
		n.join(7, 8, true)
		for range 20 {
			n.carry(8, 1, 2, 4, 6)
			n.wantAlternates(1, hostAt(8), want...)
		}
		n.wantPath(8, 1, 2, 4, 6, 8)
	}
}

func withAlternate(t *testing.T) *network {
	n := forked(t)
	n.carry(6, 1)
	n.wantAlternates(1, hostAt(6), 3)
	n.transcript = nil
	return n
}

func TestAFailureTakesTheAlternateWithNoMessageAndAnotherIsFound(t *testing.T) {
	n := withAlternate(t)
	n.report(1, 2, plugin.Suspect)
	n.wait(200 * ms)
	n.report(1, 2, plugin.Down)
	n.want()
	n.wantPath(6, 1, 3, 4, 6)
	n.wantAlternates(1, hostAt(6))
	n.wait(exitPatience)
	n.report(1, 2, plugin.Up)
	n.carry(6, 4, 3, 4)
	n.wantAlternates(1, hostAt(6), 2)
	n.wantPath(6, 1, 3, 4, 6)
}

func TestBothDirectionsComeBackAfterABlink(t *testing.T) {
	for _, alternates := range []bool{true, false} {
		n := forked(t)
		n.routers[1].multipath = alternates
		n.carry(6, 1)
		n.join(1, 2, false)
		n.report(1, 2, plugin.Suspect)
		n.wait(200 * ms)
		n.report(1, 2, plugin.Down)
		n.wait(200 * ms)
		n.wantPath(6, 1, 3, 4, 6)
		n.join(1, 2, true)
		n.report(1, 2, plugin.Up)
		n.wait(200 * ms)
		n.wantPath(6, 1, 2, 4, 6)
		n.wantPath(1, 6, 4, 2, 1)
	}
}

func TestAShorterPathThatAQueryFindsIsOnlyAnAlternate(t *testing.T) {
	n := forked(t)
	n.join(3, 6, true)
	n.carry(6, 3, 2, 4)
	n.wantAlternates(1, hostAt(6), 3)
	n.wantPath(6, 1, 2, 4, 6)
}

func TestARouteErrorTakesTheAlternateOrEndsIt(t *testing.T) {
	for from, path := range map[int][]int{2: {1, 3, 4, 6}, 3: {1, 2, 4, 6}} {
		n := withAlternate(t)
		if err := n.routers[1].Receive(n.now, mesh.Hop{Interface: 1, Address: at(from)}, 1, rerr{unreachable: []unreachable{{at(6), 101}}}.marshal()); err != nil {
			t.Fatal(err)
		}
		n.wantPath(6, path...)
		n.wantAlternates(1, hostAt(6))
	}
}

func TestAnAlternateIsRenewedWhileItsRouteIsUsed(t *testing.T) {
	n := withAlternate(t)
	for range 30 {
		n.carry(6, 1, 2, 4)
		n.wantAlternates(1, hostAt(6), 3)
	}
	n.transcript = nil
	n.wait(time.Minute)
	n.want()
}

func TestALongerPathIsNoAlternateUnlessAllowedAndQueriesGrowRare(t *testing.T) {
	n := newNetwork(t, []int{1, 2, 6}, []int{1, 3, 4, 6})
	n.restart(1, func(c *Config) { c.Multipath = true })
	n.discover(1, 6)
	n.carry(6, 100, 2)
	n.wantAlternates(1, hostAt(6))
	n.wantPath(6, 1, 2, 6)
	// The pauses are 1, 2, 4, 8, 16, 32 and 32 s.
	if asked := strings.Count(strings.Join(n.transcript, "\n"), "1>all RREQ"); asked != 8 {
		t.Errorf("%d queries", asked)
	}
}

func TestAnAlternateEndsAtTheSameRouterOfASubnet(t *testing.T) {
	lan := netip.MustParsePrefix("10.0.7.0/24")
	for end, want := range map[int][]int{4: {3}, 5: nil} {
		n := newNetwork(t, []int{1, 2, 4}, []int{5})
		for node := range n.routers {
			n.restart(node, func(c *Config) {
				c.Multipath = true
				if node >= 4 {
					c.Subnets = []netip.Prefix{lan}
				}
			})
		}
		n.discover(1, 0x709)
		n.join(1, 3, true)
		n.join(3, end, true)
		n.carry(0x709, 1)
		n.wantAlternates(1, lan, want...)
	}
}

func allowingLonger(n *network) *network {
	n.restartAll(func(c *Config) { c.Multipath, c.FarQueries, c.LongerAlternates = true, true, true })
	return n
}

func TestALongerAlternateIsFoundKeptAndTaken(t *testing.T) {
	for name, c := range map[string]struct{ route, other []int }{
		"triangle":    {[]int{1, 6}, []int{1, 3, 6}},
		"ring":        {[]int{1, 2, 6}, []int{1, 3, 4, 6}},
		"two further": {[]int{1, 2, 6}, []int{1, 3, 4, 5, 6}},
	} {
		t.Run(name, func(t *testing.T) {
			n := allowingLonger(newNetwork(t, c.route, c.other))
			n.join(1, 3, false)
			n.discover(1, 6)
			n.join(1, 3, true)
			relays := slices.Clone(c.route[1 : len(c.route)-1])
			n.carry(6, 2, relays...)
			for range 30 {
				n.wantAlternates(1, hostAt(6), 3)
				n.wantPath(6, c.route...)
				n.carry(6, 1, relays...)
			}
			n.report(1, c.route[1], plugin.Down)
			n.wantPath(6, c.other...)
		})
	}
}

func TestARelayThatIsHeardAgainIsAnAlternateAtOnce(t *testing.T) {
	n := withAlternate(t)
	n.join(1, 2, false)
	n.report(1, 2, plugin.Down)
	n.carry(6, 4, 3, 4)
	n.wantAlternates(1, hostAt(6))
	n.join(1, 2, true)
	n.discover(2, 3)
	n.wantAlternates(1, hostAt(6), 2)
}

// Node 4 has yet to hear that its route back carries packets.
func TestARelaysSearchForALongerAlternateDoesNotPartTheTwoDirections(t *testing.T) {
	n := newNetwork(t, []int{1, 3, 4}, []int{2})
	n.restartAll(func(c *Config) { c.Multipath, c.FarQueries, c.LongerAlternates = true, true, true })
	n.discover(1, 4)
	n.join(1, 2, true)
	n.join(2, 4, true)
	n.use(1, 3)
	n.wait(100 * ms)
	n.wantPath(4, 1, 3, 4)
	n.wantPath(1, 4, 3, 1)
}

func TestASearchForAnotherNodeDoesNotPartTheTwoDirections(t *testing.T) {
	n := newNetwork(t, []int{1, 3, 4}, []int{2})
	n.discover(1, 4)
	n.join(1, 2, true)
	n.join(2, 4, true)
	for absent := 20; absent < 26; absent++ {
		n.use(4, 1, 3)
		n.use(1, 4, 3)
		n.need(1, absent)
		n.wait(500 * ms)
		n.wantPath(1, 4, 3, 1)
	}
}
