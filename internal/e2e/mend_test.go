package e2e

import (
	"net/netip"
	"os"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/ulfra/ulfra/internal/lab/judge"
	"github.com/ulfra/ulfra/internal/lab/labtest"
	"github.com/ulfra/ulfra/internal/lab/scene"
	"github.com/ulfra/ulfra/internal/lab/testbed"
	"github.com/ulfra/ulfra/plugin"
)

func TestAHoldEndsByItselfWhenUlfradHangs(t *testing.T) {
	m := star(t, "--lfn", "10s")
	receiver, err := testbed.ListenUDP(m.Node(3).Namespace, scene.Address(3))
	check(t, err)
	shared, err := testbed.ListenUDP(m.Node(1).Namespace, scene.Address(1))
	check(t, err)
	defer func() { _, _ = receiver.Close(), shared.Close() }()
	arrived := count(t, m.Node(2).Namespace, "udp dport 9")
	m.ping(1, 2)
	m.cut(1, 2, time.Second)

	// One socket sends to both neighbours. It would block for good if the queue kept its packets.
	check(t, shared.SetWriteDeadline(time.Now().Add(30*time.Second)))
	stopped := false
	for range 500 {
		_, err := shared.WriteToUDPAddrPort(make([]byte, 1400), netip.AddrPortFrom(scene.Address(2), 9))
		_, err2 := shared.WriteTo(make([]byte, 1400), receiver.LocalAddr())
		check(t, err, err2)
		if !stopped && m.stats(1).Held > 10 {
			m.Node(1).Daemon.Signal(syscall.SIGSTOP)
			stopped = true
		}
		time.Sleep(10 * ms)
	}
	if n := arrived(); !stopped || n == 0 {
		t.Errorf("stopped: %t; %d packets passed", stopped, n)
	}
	wantAll(t, m.flow(1, 2, 500*ms)())
}

func TestWhatChangesUnderUsIsMended(t *testing.T) {
	t.Parallel()
	for name, lines := range map[string][]string{
		"the address":  {"ip address del 10.0.0.2/32 dev w0", "ip address add 10.0.0.2/32 dev w0"},
		"the routes":   {"ip route flush dev w0"},
		"forwarding":   {"sysctl -w net.ipv4.conf.w0.forwarding=0"},
		"the rules":    {"nft flush chain ip ulfra leaving_mesh"},
		"a stale ARP":  {"ip neighbour replace 10.0.0.3 lladdr 02:00:00:00:00:77 dev w0 nud reachable"},
		"a failed ARP": {"ip neighbour replace 10.0.0.3 dev w0 nud failed"},
	} {
		t.Run(name, func(t *testing.T) {
			labtest.NeedPrograms(t, "sysctl")
			m := build(t, scene.Line(4))
			for node := 1; node <= 4; node++ {
				address := scene.Address(node).String()
				m.run(node, "ip address del "+address+"/16 dev w0", "ip address add "+address+"/32 dev w0")
			}
			check(t, m.StartAll(t.Context(), "--prefix", scene.Prefix.String()))
			m.ping(1, 3)
			m.run(2, lines...)
			// The first is relayed by a route that was there, and the second must be sought by node 2.
			for _, ping := range [][2]int{{1, 3}, {2, 4}} {
				eventually(t, "a ping is answered", func() bool {
					_, err := m.Node(ping[0]).Run("ping", "-n", "-c", "1", "-W", "1", scene.Address(ping[1]).String())
					return err == nil
				})
			}
			eventually(t, "our rules are there", func() bool { return strings.Contains(m.run(2, "nft list chain ip ulfra leaving_mesh"), "@used") })
		})
	}
}

// The flows end long before the wait does, so none of their packets can have sat it out.
func TestAfterACrashANodeRoutesLongBeforeItsWaitIsOver(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		node      int
		forgetful bool
	}{"the relay": {2, false}, "the relay, with no state file": {2, true}, "an end": {1, false}, "an end, with no state file": {1, true}} {
		t.Run(name, func(t *testing.T) {
			m := start(t, scene.Line(4))
			m.ping(1, 4)
			n := m.Node(c.node)
			n.Daemon.Stop(syscall.SIGKILL)
			if c.forgetful {
				check(t, os.Truncate(n.Daemon.Socket+".state", 0))
			}
			check(t, m.Start(t.Context(), c.node))
			for _, score := range []func() judge.Score{m.flow(1, 4, time.Second), m.flow(4, 1, time.Second)} {
				if s := score(); s.Delivered != s.Sent || s.Duplicated > 0 {
					t.Errorf("%+v", s)
				}
			}
			if !m.waits(c.node) {
				t.Error("it does not wait")
			}
		})
	}
}

func TestPacketsThatAreSentBetweenTheRemovalOfARouteAndTheHoldArrive(t *testing.T) {
	m := start(t, scene.Line(3), "--routing", "external")
	check(t, m.Node(2).Sysctl("ipv4/ip_forward", "1"), m.Node(2).Sysctl("ipv4/conf/all/send_redirects", "0"), m.Node(2).Sysctl("ipv4/conf/w0/send_redirects", "0"))
	m.run(1, "ip route add 10.0.0.2 via 10.0.0.2", "ip route add 10.0.0.3 via 10.0.0.2")
	m.order(1, func(int) plugin.Order { return plugin.Claim{Prefix: scene.Prefix} })
	wantAll(t, m.flow(1, 3, 100*ms)())

	m.Node(1).Daemon.Signal(syscall.SIGSTOP)
	m.run(1, "ip route del 10.0.0.3")
	score := m.flow(1, 3, 2*time.Second)
	eventually(t, "the kernel looks for node 3 on the link", func() bool { return strings.Contains(m.run(1, "ip neighbour show 10.0.0.3"), "INCOMPLETE") })
	m.Node(1).Daemon.Signal(syscall.SIGCONT)
	eventually(t, "packets are held", func() bool { return m.stats(1).Held > 0 })
	m.run(1, "ip route add 10.0.0.3 via 10.0.0.2")
	wantAll(t, score())
}
