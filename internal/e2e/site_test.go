package e2e

import (
	"os/exec"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/ulfra/ulfra/internal/lab"
	"github.com/ulfra/ulfra/internal/lab/labtest"
	"github.com/ulfra/ulfra/internal/lab/peers"
	"github.com/ulfra/ulfra/internal/lab/scene"
	"github.com/ulfra/ulfra/internal/lab/testbed"
)

// These tests run real routing daemons as they are shipped, on networks with gateways and only paths.

func startSite(t *testing.T, s scene.Scene, flags ...string) mesh {
	labtest.Long(t)
	labtest.NeedPrograms(t, lab.Programs(s)...)
	m := build(t, s)
	check(t, lab.StartSite(t.Context(), m.Mesh, flags...))
	return m
}

func (m mesh) wantNoneLost() {
	m.t.Helper()
	r, err := m.Play(m.t.Context(), nil)
	check(m.t, err)
	if r.Delivered != r.Sent || r.DeclaredDown == 0 {
		m.t.Errorf("%+v", r)
		for node := 1; node <= m.Scene.Nodes; node++ {
			if m.Scene.HasUlfra(node) {
				m.t.Logf("node %d: %+v\n%s", node, m.stats(node), m.ctl(node, "history"))
			}
		}
	}
}

func (m mesh) told() (times uint64) {
	for node := 1; node <= m.Scene.Nodes; node++ {
		if m.Scene.HasUlfra(node) {
			times += m.status(node).Adapter.Notices
		}
	}
	return times
}

// chain is four nodes in a row, the last of which is a gateway.
func chain(routing scene.Routing, duration time.Duration) scene.Scene {
	s := scene.Line(4)
	s.Routing, s.Gateways, s.Duration = routing, []int{4}, duration
	s.Flows = []scene.Flow{{From: 1, To: scene.Internet, Rate: 50, Size: 100}}
	return s
}

func TestABlinkOnAnOnlyPathIsRiddenOut(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		routing scene.Routing
		plain   []int
		blinks  int
	}{
		"babeld": {scene.Babeld, nil, 3}, "BIRD": {scene.BIRD, nil, 1}, "BIRD with ulfrad on one node": {scene.BIRD, []int{1, 3, 4}, 1}, "FRR": {scene.FRR, nil, 1},
	} {
		t.Run(name, func(t *testing.T) {
			s := chain(c.routing, 7*time.Second)
			s.Plain = c.plain
			for i := range c.blinks {
				s.Outages = append(s.Outages, scene.Outage{Node: 2, Peer: 3, At: 1510*ms + time.Duration(i)*2*time.Second, For: 330 * ms})
			}
			m := startSite(t, s)
			m.wantNoneLost()
			if m.told() > 0 {
				t.Error("the daemon was told")
			}
		})
	}
}

// BFD drops the neighbour by itself, and OSPF takes it back only after many seconds.
func TestAnOnlyPathCarriesItsFlowAsSoonAsItIsBack(t *testing.T) {
	s := chain(scene.BIRD, 7*time.Second)
	s.Outages = []scene.Outage{{Node: 3, Peer: 4, At: 1510 * ms, For: 2 * time.Second}}
	labtest.Long(t)
	labtest.NeedPrograms(t, lab.Programs(s)...)
	// Each of three daemons removes its route, which costs the packets that are sent before ulfrad
	// has had the processor. That is one at most, if no other test competes for it.
	m := buildAlone(t, s)
	check(t, lab.StartSite(t.Context(), m.Mesh, "--max-age", "3s"))
	r, err := m.Play(t.Context(), nil)
	check(t, err)
	if r.Sent-r.Delivered > 3 || m.stats(1).BypassesFound == 0 {
		t.Errorf("%+v, %+v", r, m.stats(1))
	}
}

func TestASteadyLossOnAnOnlyPathIsMadeNoWorse(t *testing.T) {
	m := startSite(t, chain(scene.Babeld, 20*time.Second), "--feedback", "probe")
	for _, end := range []struct {
		node int
		from string
	}{{2, "03"}, {3, "02"}} {
		m.run(end.node, `nft add table netdev lossy ; add counter netdev lossy data ; add chain netdev lossy in { type filter hook ingress device w0 priority 0 ; } ;
			add chain netdev lossy lose ; add rule netdev lossy lose ip daddr 198.51.100.1 counter name data ; add rule netdev lossy lose drop ;
			add rule netdev lossy in ether saddr 02:00:00:00:00:`+end.from+` numgen random mod 5 0 goto lose`)
	}
	r, err := m.Play(t.Context(), nil)
	// Without ulfrad, just what the link itself drops is lost.
	check(t, err)
	if r.Sent-r.Delivered > packetsIn(t, m.run(3, "nft list counter netdev lossy data")) || r.Suspected == 0 || m.told() > 0 {
		t.Errorf("%+v, %+v", r, m.stats(2))
	}
}

// toGateway has a LAN behind node 1 reach the gateway, node 4, over node 2 or the long way round. Node 2 dies.
func toGateway(routing scene.Routing) scene.Scene {
	s := longWayRound()
	s.Routing, s.Gateways, s.Firewall, s.Duration = routing, []int{4}, true, 8*time.Second
	s.Flows = []scene.Flow{{From: 1, To: scene.Internet, Rate: 20, Size: 1400, FromLAN: true}}
	s.Outages = []scene.Outage{{Node: 2, At: 2025 * ms, For: time.Hour}}
	return s
}

func (m mesh) awaitShortestWays() {
	for node, via := range map[int]string{1: "via 10.0.0.2", 5: "via 10.0.0.4"} {
		eventually(m.t, "the shortest way is in use", func() bool {
			route, _ := m.Node(node).Run("ip", "route", "get", scene.InternetAddress.String())
			return strings.Contains(route, via)
		})
	}
}

func TestALANKeepsItsGatewayWhenARelayDies(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		routing scene.Routing
		table   int
	}{"babeld": {scene.Babeld, 0}, "babeld in a table, as in AREDN": {scene.Babeld, 20}, "BIRD in a table": {scene.BIRD, 20}, "FRR": {scene.FRR, 0}} {
		t.Run(name, func(t *testing.T) {
			s := toGateway(c.routing)
			s.Table = c.table
			m := startSite(t, s)
			m.awaitShortestWays()
			m.wantNoneLost()
			if m.stats(1).BypassesFound == 0 {
				t.Error("no bypass was found")
			}
		})
	}
}

func TestABypassSharesNoUplinkThatItsOwnerDoesNotAnnounce(t *testing.T) {
	s := chain(scene.Babeld, 4*time.Second)
	s.Nodes, s.Links = 5, append(s.Links, scene.Link{A: 1, B: 5})
	s.Outages = []scene.Outage{{Node: 2, At: 1010 * ms, For: time.Hour}}
	m := startSite(t, s)
	private := labtest.Namespace(t)
	check(t, m.Node(5).Wire("wan", private, "eth0"), m.Node(5).Up("wan", "100.64.9.2/30"), private.Up("eth0", "100.64.9.1/30"))
	m.run(5, "ip route add 0.0.0.0/1 via 100.64.9.1", "ip route add 128.0.0.0/1 via 100.64.9.1")
	leaked := count(t, private, "ip daddr 198.51.100.1")
	_, err := m.Play(t.Context(), nil)
	check(t, err)
	if leaked() > 0 || m.stats(1).BypassesFound > 0 || m.stats(1).Taken == 0 || !m.status(5).Bypassing {
		t.Errorf("%+v", m.stats(1))
	}
}

func TestAFullQueueIsNotADeadLink(t *testing.T) {
	labtest.NeedPrograms(t, "tc", "iperf3")
	s := scene.Line(2)
	s.Routing, s.Flows = scene.BIRD, []scene.Flow{{From: 1, To: 2, FromLAN: true}}
	m := startSite(t, s, "--feedback", "probe")
	m.run(1, "tc qdisc add dev w0 root tbf rate 2mbit burst 3000 latency 400ms")
	server, err := testbed.StartProcess(m.Node(2).Namespace, exec.Command("iperf3", "-s", "-1"))
	check(t, err)
	defer server.Stop(syscall.SIGKILL)
	eventually(t, "the server listens", func() bool { return strings.Contains(m.run(2, "ss -ltn"), ":5201") })
	run(t, m.Node(1).Client, "iperf3 -c 10.0.0.2 -t 15 -P 4 -C cubic")
	if queue := m.run(1, "tc -s qdisc show dev w0"); m.told() > 0 || strings.Contains(queue, "dropped 0,") {
		t.Errorf("%+v\n%+v\n%s", m.stats(1), m.stats(2), queue)
	}
}

func TestBIRDsBabelIsTold(t *testing.T) {
	labtest.Long(t)
	s := newSidecar(t, square(), peers.BIRDBabel, peers.Options{})
	for node := 1; node <= 4; node++ {
		s.startUlfrad(node, "--bridge", "off")
		s.startRouter(node)
	}
	testbed.Sleep(t.Context(), 30*time.Second)
	eventually(t, "there are routes", func() bool { return slices.Contains([]int{2, 3}, s.gateway(1, 4)) && s.gateway(4, 1) != 0 })
	// Left to its hellos, BIRD would keep the route for longer than the packets live.
	score := s.flow(1, 4, 4*time.Second)
	s.Air.Add(time.Now(), scene.Outage{Node: 1, Peer: s.gateway(1, 4), At: 525 * ms, For: time.Hour})
	if got, adapter := score(), s.status(1).Adapter; got.Delivered < got.Sent-1 || adapter.Told == 0 {
		t.Errorf("%+v, %+v", got, adapter)
	}
}
