package e2e

import (
	"fmt"
	"net/netip"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/ulfra/ulfra/internal/lab/judge"
	"github.com/ulfra/ulfra/internal/lab/scene"
)

// longWayRound is a scene in which the way round the link 2-4 leads back over node 1.
func longWayRound() scene.Scene {
	return scene.Scene{Nodes: 5, PHY: scene.OFDM, Links: []scene.Link{{A: 1, B: 2}, {A: 2, B: 4}, {A: 1, B: 3}, {A: 3, B: 5}, {A: 5, B: 4}}}
}

// routeStatically leads from node 1 to node 4 over node 2. No daemon ever mends these routes.
func (m mesh) routeStatically() {
	t := m.t
	for node := 1; node <= 5; node++ {
		n := m.Node(node)
		check(t, n.Up("w0", netip.PrefixFrom(v6(node), 128).String(), fmt.Sprintf("fe80::%d/64", node)), n.Sysctl("ipv6/conf/all/forwarding", "1"),
			n.Sysctl("ipv4/ip_forward", "1"), n.Sysctl("ipv4/conf/all/send_redirects", "0"), n.Sysctl("ipv4/conf/w0/send_redirects", "0"))
	}
	for _, l := range m.Scene.Links {
		for from, to := range map[int]int{l.A: l.B, l.B: l.A} {
			m.run(from, fmt.Sprintf("ip route add %v via %[1]v dev w0 onlink", scene.Address(to)), fmt.Sprintf("ip route add %v via fe80::%d dev w0", v6(to), to))
		}
	}
	m.run(1, "ip route add 10.0.0.4 via 10.0.0.2", "ip route add fd00::4 via fe80::2 dev w0")
}

func (m mesh) wantBypass() {
	t := m.t
	check(t, m.StartAll(t.Context(), "--routing", "external", "--bridge", "on"))
	ipv6 := m.Stream(scene.Flow{From: 1, To: 4, Rate: 20, Size: 1400})
	ipv6.Source, ipv6.Destination = v6(1), v6(4)
	scores := []func() judge.Score{m.flow(1, 4, 4*time.Second), flow(t, ipv6, 4*time.Second)}
	m.Air.Add(time.Now(), scene.Outage{Node: 2, Peer: 4, At: 2525 * ms, For: time.Hour})
	for _, score := range scores {
		if s := score(); s.Delivered != s.Sent || s.Duplicated > 0 {
			t.Errorf("%+v\n%s%s", s, m.ctl(1, "history"), m.ctl(2, "history"))
		}
	}
}

func TestABypassCarriesAFlowThatRoutingHasStranded(t *testing.T) {
	m := build(t, longWayRound())
	m.routeStatically()
	before := m.settled(2)
	m.wantBypass()
	// The way round leads back over node 1, which takes the flows over. Once they stand, the searching ends.
	found := m.stats(2).BypassesFound
	wantAll(t, m.flow(1, 4, time.Second)())
	if routes := squeezed(m.ctl(1, "routes")); found != 2 || m.stats(2).BypassesFound != found || !strings.Contains(routes, "10.0.0.4/32 (bypass) 10.0.0.3 ") {
		t.Errorf("%d bypasses, and then %+v\n%s", found, m.stats(2), routes)
	}

	// With no route at all, the kernel would refuse a packet before it could be held.
	m.run(3, "ip route add fd00::2 via fe80::1 dev w0", "ip route del fd00::2")
	eventually(t, "a route stands in", func() bool { return strings.Contains(m.run(3, "ip -6 route show table all proto 157"), "fd00::2") })

	m.Node(2).Daemon.Stop(syscall.SIGKILL)
	check(t, m.Start(t.Context(), 2, "--routing", "external", "--bridge", "on"))
	m.Node(2).Daemon.Stop(syscall.SIGTERM)
	m.Node(3).Daemon.Stop(syscall.SIGTERM)
	wantNetwork(t, m.Node(2).Namespace, before)
	if left := m.run(3, "ip -6 route show table all proto 157", "ip -6 rule show table 654", "ip -6 rule show table 655"); left != "" {
		t.Errorf("it left %s", left)
	}
}

// staticLadder has the next hops towards node 6 that are given.
func staticLadder(t *testing.T, nextHops map[int]int) mesh {
	s := scene.Ladder(25, 0, 0, 1)
	s.Fades = scene.Fades{}
	m := build(t, s)
	for node := 1; node <= s.Nodes; node++ {
		n := m.Node(node)
		check(t, n.Sysctl("ipv4/ip_forward", "1"), n.Sysctl("ipv4/conf/all/send_redirects", "0"), n.Sysctl("ipv4/conf/w0/send_redirects", "0"))
	}
	for _, l := range s.Links {
		for from, to := range map[int]int{l.A: l.B, l.B: l.A} {
			m.run(from, fmt.Sprintf("ip route add %v via %[1]v dev w0 onlink", scene.Address(to)))
		}
	}
	for node, via := range nextHops {
		m.run(node, fmt.Sprint("ip route add 10.0.0.6 via ", scene.Address(via)))
	}
	check(t, m.StartAll(t.Context(), "--routing", "external", "--bridge", "on"))
	return m
}

// Node 3 has never carried the flow, and no search has named its path.
func TestAFlowThatRoutingMovesTowardsAnUnnoticedFailureLosesNothing(t *testing.T) {
	m := staticLadder(t, map[int]int{1: 2, 2: 4, 3: 5})
	score := m.flow(1, 6, 5*time.Second)
	m.cut(5, 0, time.Hour)
	time.Sleep(2 * time.Second)
	m.run(1, "ip route replace 10.0.0.6 via 10.0.0.3")
	if got := score(); got.Delivered != got.Sent || m.stats(3).BypassesFound == 0 {
		t.Errorf("%+v\n%s", got, m.ctl(3, "history"))
	}
}

// A daemon that has not yet learnt of a failure may move a flow off its bypass, and onto another way to the dead relay.
func TestABypassFollowsAFlowThatRoutingMovesToTheSameDeadRelay(t *testing.T) {
	m := staticLadder(t, map[int]int{1: 2, 2: 4, 3: 4})
	score := m.flow(1, 6, 6*time.Second)
	m.Air.Add(time.Now(), scene.Outage{Node: 4, At: 2 * time.Second, For: time.Hour})
	eventually(t, "node 2 has a bypass", func() bool { return m.stats(2).BypassesFound > 0 })
	time.Sleep(500 * ms)
	m.run(1, "ip route replace 10.0.0.6 via 10.0.0.3")
	if got := score(); got.Delivered != got.Sent || m.stats(3).BypassesFound == 0 {
		t.Errorf("%+v\n%s", got, m.ctl(3, "history"))
	}
}
