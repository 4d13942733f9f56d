package e2e

import (
	"context"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/mdlayher/packet"

	"github.com/ulfra/ulfra/internal/core/control"
	"github.com/ulfra/ulfra/internal/lab"
	"github.com/ulfra/ulfra/internal/lab/labtest"
	"github.com/ulfra/ulfra/internal/lab/scene"
	"github.com/ulfra/ulfra/internal/lab/testbed"
	"github.com/ulfra/ulfra/internal/proto/dot11"
)

func (m mesh) waits(node int) bool {
	reply, err := m.Node(node).Daemon.Ask(m.t.Context(), control.GetStatus)
	check(m.t, err)
	return reply.Status.Waiting > 0
}

func TestOnlyACleanStopSparesTheWait(t *testing.T) {
	labtest.Long(t)
	m := start(t, scene.Line(3))
	m.ping(1, 3)
	state := m.Node(2).Daemon.Socket + ".state"
	stop := func(s syscall.Signal) func() { return func() { m.Node(2).Daemon.Stop(s) } }
	for _, c := range []struct {
		end   func()
		cause string
	}{
		{stop(syscall.SIGTERM), ""},
		{stop(syscall.SIGKILL), "did not stop cleanly"},
		{stop(syscall.SIGTERM), "did not stop cleanly"}, // in the middle of the wait
		{func() { stop(syscall.SIGTERM)(); check(t, os.Truncate(state, 30)) }, "damaged"},
	} {
		c.end()
		check(t, m.Start(t.Context(), 2))
		if m.waits(2) != (c.cause != "") {
			t.Fatalf("want %q:\n%s", c.cause, m.Node(2).Daemon.Output())
		}
		eventually(t, "the log says: "+c.cause, func() bool { return strings.Contains(m.Node(2).Daemon.Output(), c.cause) })
		if c.cause == "" {
			m.ping(1, 3)
		}
	}
	written, err := os.Stat(state)
	check(t, err)
	eventually(t, "the wait is over", func() bool { return !m.waits(2) })
	m.ping(1, 3)
	if now, err := os.Stat(state); err != nil || !os.SameFile(now, written) {
		t.Errorf("the file was written while the daemon ran: %v", err)
	}
}

func TestAFirstStartHoldsItsPacketsThroughTheWait(t *testing.T) {
	labtest.Long(t)
	m := build(t, scene.Line(3))
	check(t, m.Start(t.Context(), 3), m.Start(t.Context(), 2), m.Start(t.Context(), 1, "--state", filepath.Join(t.TempDir(), "none", "yet")))
	if !m.waits(1) {
		t.Error("it does not wait")
	}
	m.run(1, "ping -n -c 1 -W 40 10.0.0.3")
}

func TestHostsOnTwoLANsReachEachOther(t *testing.T) {
	m := build(t, scene.Line(3))
	near, far := labHost(t, m, 1), labtest.Namespace(t)
	check(t, m.Node(3).Wire("lan", far, "eth0"), m.Node(3).Up("lan", "192.168.9.1/24"), far.Up("eth0", "192.168.9.2/24", "192.168.9.3/24"))
	run(t, far, "ip route add default via 192.168.9.1")
	before := m.settled(3)
	for i, lan := range [][]string{{"--announce", "192.168.7.0/24"}, nil, {"--announce", "192.168.9.0/24"}} {
		check(t, m.Start(t.Context(), i+1, append(lan, "--prefix", "10.0.0.0/16", "--prefix", "192.168.0.0/16")...))
	}
	run(t, near, "ping -n -c 1 -W 20 192.168.9.2")
	run(t, near, "ping -n -c 1 -W 20 192.168.9.3")
	if !m.hasRoute(2, "192.168.9.0/24") || m.stats(1).AODV.Discoveries != 1 {
		t.Errorf("one search must serve the subnet: %+v", m.stats(1).AODV)
	}
	if output, _ := near.Run("ping", "-n", "-c", "1", "-W", "20", "192.168.9.99"); !strings.Contains(output, "Host Unreachable") || !m.hasRoute(1, "192.168.9.0/24") {
		t.Error(output)
	}
	m.Node(3).Daemon.Stop(syscall.SIGTERM)
	wantNetwork(t, m.Node(3).Namespace, before)
}

// Each gateway has an Internet of its own, with the same address in it.
func TestTrafficMovesToTheNextGateway(t *testing.T) {
	m := build(t, scene.Scene{Nodes: 6, PHY: scene.OFDM, Links: []scene.Link{{A: 1, B: 2}, {A: 1, B: 3}, {A: 3, B: 4}, {A: 4, B: 5}, {A: 5, B: 6}}})
	served := map[int]func() int{}
	for node := 1; node <= 6; node++ {
		role := "use"
		if node%2 == 0 {
			internet := labtest.Namespace(t)
			check(t, m.Node(node).Wire("wan", internet, "eth0"), m.Node(node).Up("wan", "198.51.100.2/24"), internet.Up("eth0", "198.51.100.1/24", "192.0.2.1/32"), m.Node(node).Sysctl("ipv4/ip_forward", "1"))
			m.run(node, "ip route add default via 198.51.100.1 metric 1024",
				"nft add table ip nat ; add chain ip nat out { type nat hook postrouting priority 100 ; } ; add rule ip nat out oifname wan masquerade")
			run(t, internet, "nft add table ip count ; add chain ip count in { type filter hook input priority 0 ; } ; add rule ip count in ip daddr 192.0.2.1 counter")
			role, served[node] = "share", func() (packets int) {
				_, rest, _ := strings.Cut(run(t, internet, "nft list ruleset"), "packets")
				_, _ = fmt.Sscan(rest, &packets)
				return packets
			}
		}
		check(t, m.Start(t.Context(), node, "--internet", role))
	}
	want := func(gateway int) {
		t.Helper()
		before := served[gateway]()
		m.run(1, "ping -n -c 3 -i 0.2 -w 30 192.0.2.1")
		if served[gateway]() < before+3 {
			t.Fatalf("gateway %d was not used:\n%s", gateway, m.run(1, "ip route"))
		}
	}
	want(2)
	m.cut(2, 0, time.Hour)
	want(4)
	m.run(4, "ip route del default via 198.51.100.1")
	want(6)
	if dropped := m.stats(1).DroppedBy; dropped["purged"]+dropped["expired"] > 0 {
		t.Errorf("%+v", m.stats(1))
	}
}

func TestARouteLeavesAMarginalLink(t *testing.T) {
	m := start(t, scene.Scene{Nodes: 3, PHY: scene.OFDM, Links: []scene.Link{{A: 1, B: 2}, {A: 1, B: 3}, {A: 3, B: 2}}}, "--lfn", "2s")
	m.ping(1, 2)
	score := m.flow(1, 2, 8*time.Second)
	for i := range 8 {
		m.Air.Add(time.Now(), scene.Outage{Node: 1, Peer: 2, At: time.Duration(i) * time.Second, For: 500 * ms})
	}
	if s := score(); s.Delivered != s.Sent || m.nextHop(1, 2) != 3 || m.stats(1).DeclaredDown > 0 ||
		!strings.Contains(m.run(1, binary("ulfractl")+" --socket "+m.Node(1).Daemon.Socket+" links"), "marginal") {
		t.Errorf("%+v, %+v", s, m.stats(1))
	}
}

func TestKeysKeepStrangersOutAndChangeWithoutARestart(t *testing.T) {
	m, files := build(t, scene.Line(4)), t.TempDir()
	const first, second = "the first secret of the mesh\n", "the second secret of the mesh\n"
	write := func(name, text string) string {
		check(t, os.WriteFile(filepath.Join(files, name), []byte(text), 0o600))
		return filepath.Join(files, name)
	}
	for node := 1; node <= 3; node++ {
		check(t, m.Start(t.Context(), node, "--key-file", write("ours", first)))
	}
	check(t, m.Start(t.Context(), 4, "--key-file", write("theirs", second)))

	replay := m.sniff(2)
	m.ping(1, 3)
	_, _ = m.Node(4).Run("ping", "-n", "-c", "1", "-W", "1", "10.0.0.3")
	if m.hasRoute(3, "10.0.0.4/32") || m.stats(3).AODV.Unauthentic == 0 {
		t.Errorf("a stranger was heard: %+v", m.stats(3).AODV)
	}
	replay(1)
	eventually(t, "the replay is counted", func() bool { return m.stats(2).AODV.Replayed == 1 })

	write("ours", "short")
	eventually(t, "the bad file is refused", func() bool { return strings.Contains(m.Node(3).Daemon.Output(), "old keys stay") })
	write("ours", second+first)
	write("theirs", second+first)
	eventually(t, "node 4 is let in", func() bool {
		_, err := m.Node(4).Run("ping", "-n", "-c", "1", "-W", "1", "10.0.0.1")
		return err == nil
	})
}

// The neighbour runs no daemon, and sends from a socket of the test's.
func TestFloodsHitLimitsAndEstablishedFlowsLoseNothing(t *testing.T) {
	labtest.Long(t)
	s := scene.Ladder(1, 0, 0, 1)
	s.Nodes = 7
	// A daemon that gets no processor time fails open, and the kernel's ARP for the scan then fills the radio's queue.
	m := buildAlone(t, s)
	check(t, m.Node(1).Wire("e0", m.Node(7).Namespace, "e0"), m.Node(1).Up("e0", "10.0.0.1/32"), m.Node(7).Up("e0", "10.0.0.7/32"))
	m.run(7, "ip route add 10.0.0.1 dev e0")
	for node := 2; node <= 6; node++ {
		check(t, m.Start(t.Context(), node))
	}
	// The floods make its radio crowded, which with this lfn puts the verdict off for about as long as a packet may usually wait.
	check(t, m.Start(t.Context(), 1, "--interface", "e0", "--lfn", "500ms", "--max-age", "5s"))
	m.ping(1, 6)
	// On a slow machine the floods outlast the first flow, and this keeps its route in use for the second.
	keeper, err := testbed.StartProcess(m.Node(1).Namespace, exec.Command("ping", "-n", "-q", "-i", "0.2", "-w", "120", scene.Address(6).String()))
	check(t, err)
	defer keeper.Stop(syscall.SIGKILL)
	score := m.flow(1, 6, 10*time.Second)
	time.Sleep(1500 * ms) // the flow is to be an established one
	flooding, stop := context.WithCancel(t.Context())
	defer stop()
	ended := make(chan error, 2)
	go func() {
		ended <- lab.FloodRequests(flooding, m.Node(7).Namespace, scene.Address(7), scene.Address(1), time.Minute)
	}()
	go func() { ended <- lab.Scan(flooding, m.Node(1).Namespace, scene.Address(1), time.Minute) }()
	eventually(t, "both floods are far past their limits", func() bool {
		s := m.stats(1)
		return s.AODV.Throttled >= 10_000 && s.DroppedBy["overflowed"] >= 10_000
	})
	second := m.flow(1, 6, 3*time.Second)
	relay := m.nextHop(1, 6)
	m.cut(1, relay, time.Hour)
	got := score()
	got.Add(second())
	stop()
	check(t, <-ended, <-ended)
	if s := m.stats(1); got.Delivered != got.Sent || s.DeclaredDown == 0 || m.nextHop(1, 6) == relay {
		t.Errorf("%+v\n%+v\n%s", got, s, m.Node(1).Daemon.Output())
	}
}

// sniff records the first AODV message that a node hears. The function has a neighbour send it again.
func (m mesh) sniff(node int) func(from int) {
	open := func(node int) (conn *packet.Conn) {
		check(m.t, m.Node(node).Do(func() error {
			iface, err := net.InterfaceByName(testbed.Interface)
			if err == nil {
				conn, err = packet.Listen(iface, packet.Raw, dot11.IPv4, nil)
			}
			return err
		}))
		m.t.Cleanup(func() { _ = conn.Close() })
		return conn
	}
	listener := open(node)
	return func(from int) {
		frame, to := make([]byte, 200), scene.MAC(node)
		n, _, err := listener.ReadFrom(frame)
		check(m.t, err)
		_, err = open(from).WriteTo(frame[:n], &packet.Addr{HardwareAddr: to[:]})
		check(m.t, err)
	}
}
