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

func (n *network) weigh(node, neighbour, cost int, receding bool) {
	n.notify(node, plugin.Link{Interface: 1, Addresses: []netip.Addr{at(neighbour)}, State: plugin.Up, Cost: cost, Receding: receding})
}

// Node 9 drives from relay 3 to relay 4. Relay 2 hears both, but barely.
func newHandover(t *testing.T) *network {
	n := newNetwork(t, []int{9, 3, 2, 1})
	n.discover(9, 1)
	n.use(1, 9, 3, 2)
	n.join(9, 4, true)
	n.join(4, 3, true)
	n.join(4, 2, true)
	n.weigh(2, 4, 4, false)
	n.transcript = nil
	return n
}

func TestARouteLeavesALinkThatRecedesAndKeepsTheRestOfItsPath(t *testing.T) {
	n := newHandover(t)
	n.weigh(9, 3, 4, true)
	n.wait(time.Second)
	n.wantPath(1, 9, 4, 3, 2, 1)
	n.wantPath(9, 1, 2, 3, 4, 9)
	if slices.ContainsFunc(n.transcript, func(line string) bool {
		return strings.HasPrefix(line, "3>all") || strings.HasPrefix(line, "2>all") || strings.Contains(line, "RERR")
	}) {
		t.Errorf("the path was disturbed: %v", n.transcript)
	}
}

func TestARouteMovesOnlyToABetterWay(t *testing.T) {
	n := newHandover(t)
	n.weigh(4, 9, 4, false)
	n.weigh(9, 3, 4, true)
	n.wait(time.Second)
	n.wantPath(1, 9, 3, 2, 1)
}

func TestARouteKeepsToALinkThatIsOnlyWeak(t *testing.T) {
	n := newHandover(t)
	n.weigh(9, 3, mesh.HighCost, false)
	n.use(1, 9, 3, 2)
	n.wait(time.Second)
	if len(n.transcript) > 0 {
		t.Error(n.transcript)
	}
}

func TestARequestWaitsOutTheCostOfEachInterface(t *testing.T) {
	r := configured(1, epoch, func(c *Config) { c.Costs = map[int]int{1: 1, 2: 10} })
	r.Notify(epoch, plugin.Need{Destination: at(5)})
	first, later := r.Step(epoch).Sends, r.Step(epoch.Add(mesh.DelayFor(10))).Sends
	if len(first) != 1 || first[0].To.Interface != 1 || first[0].TTL != ttlThreshold || len(later) != 1 || later[0].To.Interface != 2 {
		t.Errorf("it has sent %v, and then %v", first, later)
	}
}

func TestARouteWaitsForNoOneRouterOfALANWhoseClientsRoam(t *testing.T) {
	lan := netip.MustParsePrefix("10.0.200.0/24")
	client := lan.Addr().Next()
	for _, roams := range []bool{false, true} {
		n := newNetwork(t, []int{1, 2})
		n.routers = append(n.routers, nil)
		for _, router := range []int{2, 3} {
			n.restart(router, func(c *Config) { c.Subnets = []netip.Prefix{lan} })
			if roams {
				n.routers[router].Roams(client)
			}
		}
		n.notify(1, plugin.Need{Destination: client})
		n.notify(1, plugin.Used{Destinations: []netip.Addr{client}})
		n.join(1, 2, false)
		n.join(1, 3, true)
		n.report(1, 2, plugin.Suspect)
		n.wait(200 * ms)
		n.report(1, 2, plugin.Down)
		n.wait(200 * ms)
		if e := n.routers[1].validRoute(client); (e != nil && e.next.Address == at(3)) != roams {
			t.Errorf("roams %v: %v", roams, n.transcript)
		}
	}
}
