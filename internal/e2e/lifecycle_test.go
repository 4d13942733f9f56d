package e2e

import (
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/ulfra/ulfra/internal/lab/labtest"
	"github.com/ulfra/ulfra/internal/lab/netns"
	"github.com/ulfra/ulfra/internal/lab/scene"
	"github.com/ulfra/ulfra/internal/lab/testbed"
	"github.com/ulfra/ulfra/plugin"
)

func wantNetwork(t *testing.T, ns *netns.Namespace, before string) {
	t.Helper()
	if diff := cmp.Diff(before, network(t, ns)); diff != "" {
		t.Errorf("the network has changed (-before +after):\n%s", diff)
	}
}

// settled returns the network once its radio has a carrier.
func (m mesh) settled(node int) string {
	eventually(m.t, "the radio and any wire are up", func() bool {
		return !strings.Contains(m.run(node, "ip -brief link show w0"), "DOWN") && !strings.Contains(m.run(node, "ip -4 route"), "linkdown")
	})
	return network(m.t, m.Node(node).Namespace)
}

func TestSIGTERMRestoresEverything(t *testing.T) {
	m := build(t, scene.Line(3))
	m.run(2, "ip route add 10.0.0.3 dev w0 metric 900", "nft add table ip theirs")
	relay, before := m.Node(2), m.settled(2)
	check(t, m.StartAll(t.Context()))
	m.ping(1, 3)
	if network(t, relay.Namespace) == before {
		t.Fatal("the daemon changed nothing")
	}
	if status := relay.Daemon.Stop(syscall.SIGTERM); status != 0 {
		t.Errorf("exit status %d: %s", status, relay.Daemon.Output())
	}
	wantNetwork(t, relay.Namespace, before)
	if _, err := os.Stat(relay.Daemon.Socket); err == nil {
		t.Error("the control socket is still there")
	}
	eventually(t, "node 1 is told", func() bool { return m.stats(1).AODV.RERRReceived > 0 })
}

func TestAKilledRelayForwardsAndARestartCleansUp(t *testing.T) {
	labtest.Long(t)
	m := build(t, scene.Line(4))
	relay, before := m.Node(2), m.settled(2)
	check(t, m.StartAll(t.Context()))
	m.ping(1, 4)
	score := m.flow(1, 4, 4*time.Second)
	relay.Daemon.Stop(syscall.SIGKILL)
	wantAll(t, score())

	m.run(2, "ip route add 10.0.0.77 dev w0 proto 154")
	check(t, m.Start(t.Context(), 2))
	if routes := m.run(2, "ip route show proto 154"); strings.Contains(routes, "10.0.0.77") || strings.Contains(routes, "10.0.0.4") {
		t.Errorf("stale routes:\n%s", routes)
	}
	m.ping(1, 4)
	relay.Daemon.Stop(syscall.SIGTERM)
	wantNetwork(t, relay.Namespace, before)
}

// diamond is 1-{2,3}-4 on veths, which give no feedback. Each node has one /32
// on both its interfaces, and a strict reverse-path filter.
func diamond(t *testing.T, flags ...string) (nodes [5]*netns.Namespace, daemons [5]*testbed.Daemon) {
	t.Parallel()
	for n := 1; n <= 4; n++ {
		nodes[n] = labtest.Namespace(t)
	}
	check(t, nodes[1].Wire("e0", nodes[2], "e0"), nodes[1].Wire("e1", nodes[3], "e0"), nodes[4].Wire("e0", nodes[2], "e1"), nodes[4].Wire("e1", nodes[3], "e1"))
	for n := 1; n <= 4; n++ {
		address := scene.Address(n).String() + "/32"
		check(t, nodes[n].Up("e0", address), nodes[n].Up("e1", address), nodes[n].Sysctl("ipv4/conf/all/rp_filter", "1"))
	}
	for n := 1; n <= 4; n++ {
		daemons[n] = daemon(t, nodes[n], append([]string{"--interface", "e0", "e1", "--prefix", "10.0.0.0/24"}, flags...)...)
	}
	run(t, nodes[1], "ping -n -c 1 -W 20 10.0.0.4")
	return nodes, daemons
}

func relayOf(t *testing.T, source *netns.Namespace) int {
	if strings.Contains(run(t, source, "ip route get 10.0.0.4"), "via 10.0.0.2") {
		return 2
	}
	return 3
}

func wiredFlow(nodes [5]*netns.Namespace) testbed.Stream {
	return testbed.Stream{From: nodes[1], To: nodes[4], Source: scene.Address(1), Destination: scene.Address(4), Flow: scene.Flow{Rate: 20, Size: 100}}
}

func TestHellosFindASilentWire(t *testing.T) {
	nodes, daemons := diamond(t, "--feedback", "hello", "--hello-interval", "500ms")
	relay := relayOf(t, nodes[1])
	run(t, nodes[relay], "nft add table netdev mute")
	for _, wire := range []string{"e0", "e1"} {
		for _, hook := range []string{"ingress", "egress"} {
			run(t, nodes[relay], "nft add chain netdev mute "+hook+wire+" { type filter hook "+hook+" device "+wire+" priority 0 ; policy drop ; }")
		}
	}
	eventually(t, "the link is down", func() bool { return stats(t, daemons[1]).DeclaredDown == 1 })
	wantAll(t, flow(t, wiredFlow(nodes), time.Second)())
	run(t, nodes[relay], "nft delete table netdev mute")
	eventually(t, "the link is back", func() bool { return stats(t, daemons[1]).Recovered == 1 })
}

func TestAKilledRelayIsNotTakenForADeadWire(t *testing.T) {
	nodes, daemons := diamond(t)
	daemons[relayOf(t, nodes[1])].Stop(syscall.SIGKILL)
	wantAll(t, flow(t, wiredFlow(nodes), 4*time.Second)())
	if s := stats(t, daemons[1]); s.DeclaredDown > 0 || s.Probes == 0 {
		t.Errorf("%+v", s)
	}
}

// It takes hellos to be sure of an idle link's return.
func TestAnInterfaceGoesDownAndComesBack(t *testing.T) {
	nodes, daemons := diamond(t, "--feedback", "hello")
	for round, wire := range []string{"e0", "e1", "e0"} {
		run(t, nodes[1], "ip link set "+wire+" down")
		eventually(t, "its link is down", func() bool { return stats(t, daemons[1]).DeclaredDown == uint64(round+1) })
		wantAll(t, flow(t, wiredFlow(nodes), 500*ms)())
		run(t, nodes[1], "ip link set "+wire+" up")
		eventually(t, "its link is back", func() bool { return stats(t, daemons[1]).Recovered == uint64(round+1) })
		// A hello can arrive before the daemon has put that route back.
		eventually(t, "its route is back", func() bool { return strings.Contains(run(t, nodes[1], "ip route"), "10.0.0.0/24 dev "+wire) })
	}
}

func TestAnIPv6NextHopWithoutUlfraAnswersProbes(t *testing.T) {
	t.Parallel()
	near, far := labtest.Namespace(t), labtest.Namespace(t)
	check(t, near.Wire("e0", far, "e0"), near.Up("e0", "fe80::1/64"), far.Up("e0", "fe80::2/64"))
	d := daemon(t, near, "--interface", "e0", "--routing", "external", "--feedback", "hello", "--hello-interval", "500ms")
	run(t, near, "ip route add fd00::/64 via fe80::2 dev e0")
	run(t, near, "ping -n -c 1 -W 20 fe80::2%e0")
	eventually(t, "it has been probed a while", func() bool { return stats(t, d).Probes >= 4 })
	if s := stats(t, d); s.DeclaredDown > 0 {
		t.Fatalf("%+v", s)
	}
	check(t, far.Sysctl("ipv6/conf/e0/disable_ipv6", "1"))
	eventually(t, "it is down", func() bool { return stats(t, d).DeclaredDown > 0 })
}

// Other clients fill the bus before AODV can join it, so its claim never comes and the daemon is never ready.
func TestSIGTERMEndsAStartThatHangs(t *testing.T) {
	m := build(t, scene.Line(1))
	ns, before, socket := m.Node(1).Namespace, m.settled(1), socketPath(t)
	// AODV reads its state before it says hello, and a pipe keeps it there meanwhile.
	check(t, syscall.Mkfifo(socket+".state", 0o600))
	d, err := testbed.StartProcess(ns, exec.Command(binary("ulfrad"), "--interface", "w0", "--socket", socket))
	check(t, err)
	defer d.Stop(syscall.SIGKILL)
	for range plugin.MaxClients {
		m.joinBus(1)
	}
	check(t, os.WriteFile(socket+".state", nil, 0o600))
	eventually(t, "AODV is turned away", func() bool { return strings.Contains(d.Output(), "the bus is full") })
	if status := d.Stop(syscall.SIGTERM); status != 0 {
		t.Errorf("exit status %d: %s", status, d.Output())
	}
	wantNetwork(t, ns, before)
}
