package e2e

import (
	"errors"
	"net"
	"net/netip"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	shared "github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/core/balance"
	"github.com/ulfra/ulfra/internal/core/control"
	"github.com/ulfra/ulfra/internal/lab"
	"github.com/ulfra/ulfra/internal/lab/guest"
	"github.com/ulfra/ulfra/internal/lab/labtest"
	"github.com/ulfra/ulfra/internal/lab/netns"
	"github.com/ulfra/ulfra/internal/lab/scene"
	"github.com/ulfra/ulfra/internal/lab/testbed"
	"github.com/ulfra/ulfra/internal/linux/wire"
)

// slowDiamond leaves a busy machine the time to keep up.
func slowDiamond() scene.Scene {
	s := scene.Diamond(time.Minute, 1)
	for i := range s.Links {
		s.Links[i].Bitrate = 2
	}
	return s
}

type download struct {
	*lab.Download
	t *testing.T
}

// startDownload takes cubic, which fills a queue until it is told to stop.
func startDownload(t *testing.T, from, to *netns.Namespace, address netip.Addr) download {
	d, err := lab.StartDownload(from, to, address, "cubic")
	check(t, err)
	t.Cleanup(d.Close)
	return download{d, t}
}

func (d download) end() {
	d.t.Helper()
	if intact, err := d.End(); err != nil || !intact {
		d.t.Errorf("the data is not intact: %v", err)
	}
}

func (d download) awaitMore() {
	d.t.Helper()
	before := d.Received.Load()
	eventually(d.t, "the transfer goes on", func() bool { return d.Received.Load() > before+200_000 })
}

func (m mesh) download(from, to int) download {
	return startDownload(m.t, m.Node(from).Namespace, m.Node(to).Namespace, scene.Address(to))
}

func flowsAt(t *testing.T, d *testbed.Daemon) (flows []control.Flow) {
	reply, err := d.Ask(t.Context(), control.GetRoutes)
	check(t, err)
	for _, r := range reply.Routes {
		flows = append(flows, r.Flows...)
	}
	return flows
}

// awaitSpread asks only that both paths carry packets: whether the flow gains by that is a matter of speed.
func awaitSpread(t *testing.T, d *testbed.Daemon) {
	t.Helper()
	eventually(t, "a flow takes two paths", func() bool {
		return slices.ContainsFunc(flowsAt(t, d), func(f control.Flow) bool {
			return len(f.Paths) == 2 && f.Paths[0].Share > 0.1 && f.Paths[1].Share > 0.1
		})
	})
}

func TestABalancedFlowOutlivesARelayAndThenAllIsQuiet(t *testing.T) {
	m := start(t, slowDiamond(), "--multipath", "balance")
	oversized := count(t, m.Node(4).Namespace, "ip length > 1500")
	if rules := m.run(1, "nft list ruleset"); !strings.Contains(rules, "leave_balanced") || strings.Contains(rules, "balanced_hook") {
		t.Errorf("before any flow, the rules are\n%s", rules)
	}
	d := m.download(1, 4)
	awaitSpread(t, m.Node(1).Daemon)
	if routes := m.ctl(1, "routes"); !regexp.MustCompile(`(?m)SHARE +PRICE.*\n10.0.0.1 > 10.0.0.4 +\w+.* 10.0.0.[23] +w0 +\d+% `).MatchString(routes) {
		t.Errorf("ulfractl shows\n%s", routes)
	}
	m.cut(2, 0, time.Hour)
	eventually(t, "the flow is left to one path", func() bool { return m.stats(1).Balance.Fallbacks > 0 })
	d.awaitMore()
	d.end()
	if s := m.stats(4).Balance; s.Reordered == 0 || s.Malformed > 0 || oversized() > 0 {
		t.Errorf("%+v", s)
	}
	if rules := m.run(3, "nft list table ip ulfra"); strings.Count(rules, "goto leave_balanced") != 1 || strings.Contains(rules, "goto arrive_balanced") {
		t.Errorf("a relay needs one hook, and has\n%s", rules)
	}
	eventually(t, "no rule looks at TCP", func() bool {
		return !regexp.MustCompile(`\btcp\b`).MatchString(m.run(1, "nft list ruleset") + m.run(3, "nft list ruleset") + m.run(4, "nft list ruleset"))
	})
}

func TestCongestionIsSignalledByECNOrElseByADrop(t *testing.T) {
	labtest.Long(t)
	for _, ecn := range []string{"0", "1"} {
		t.Run("tcp_ecn "+ecn, func(t *testing.T) {
			m := start(t, slowDiamond(), "--multipath", "balance")
			check(t, m.Node(1).Sysctl("ipv4/tcp_ecn", ecn))
			marked := count(t, m.Node(4).Namespace, "ip ecn ce")
			d := m.download(1, 4)
			eventually(t, "the sender is told", func() bool { s := m.stats(1).Balance; return s.Marked+s.Dropped > 0 })
			d.end()
			if s, seen := m.stats(1).Balance, marked(); (seen > 0) != (ecn == "1") || (s.Marked > 0) != (ecn == "1") {
				t.Errorf("%d came marked: %+v", seen, s)
			}
		})
	}
}

func TestBesideANodeThatDoesNotBalanceAFlowTakesOnePath(t *testing.T) {
	m := build(t, slowDiamond())
	for node, mode := range []string{"balance", "balance", "off", "balance"} {
		check(t, m.Start(t.Context(), node+1, "--multipath", mode))
	}
	d := m.download(1, 4)
	eventually(t, "the flow rests", func() bool {
		return slices.ContainsFunc(flowsAt(t, m.Node(1).Daemon), func(f control.Flow) bool { return f.Reason == "one path" })
	})
	d.end()

	check(t, m.Node(3).Do(func() error {
		radio, err := net.InterfaceByName(testbed.Interface)
		check(t, err)
		w, err := wire.OpenSender(radio, shared.PeerEtherType)
		check(t, err)
		return errors.Join(w.Send(scene.MAC(1), []byte{balance.Tag, 2, 0, 4}), w.Close())
	}))
	eventually(t, "a short price is counted", func() bool { return m.stats(1).Balance.Malformed == 1 })
	if first, plain := m.stats(1), m.stats(3); first.Balance.Packets > 0 || plain.MalformedFrames > 0 {
		t.Errorf("%+v\n%+v", first, plain)
	}
}

func TestABalancedFlowOutlivesTheFirewallAndEachDaemon(t *testing.T) {
	labtest.Long(t)
	for name, mishap := range map[string]func(mesh){
		"a reload":         func(m mesh) { m.run(1, "nft flush ruleset"); m.run(4, "nft flush ruleset") },
		"the first dies":   func(m mesh) { m.Node(1).Daemon.Stop(syscall.SIGKILL) },
		"the last hangs":   func(m mesh) { m.Node(4).Daemon.Signal(syscall.SIGSTOP) },
		"both relays hang": func(m mesh) { m.Node(2).Daemon.Signal(syscall.SIGSTOP); m.Node(3).Daemon.Signal(syscall.SIGSTOP) },
	} {
		t.Run(name, func(t *testing.T) {
			m := start(t, slowDiamond(), "--multipath", "balance")
			d := m.download(1, 4)
			awaitSpread(t, m.Node(1).Daemon)
			mishap(m)
			d.awaitMore()
			if name == "a reload" {
				eventually(t, "the flow is queued again", func() bool { return strings.Contains(m.run(1, "nft list ruleset"), "@leaving") })
			}
			d.end()
		})
	}
}

func TestIPv6IsBalancedOverAPluginsAlternateAndMeetsARelaysFirewall(t *testing.T) {
	m := build(t, slowDiamond())
	m.routeIPv6()
	m.run(2, "ip route add fd00::1 dev w0")
	m.run(3, "ip route add fd00::1 dev w0")
	m.run(4, "ip route add fd00::1 via fe80::2 dev w0", "ip route add fd00::3 via fe80::3 dev w0")
	check(t, m.StartAll(t.Context(), "--routing", "external", "--feedback", "monitor", "--multipath", "balance"))
	m.offerIPv6Alternate()
	m.run(3, "nft add table ip6 wall ; add chain ip6 wall through { type filter hook forward priority 0 ; } ; add rule ip6 wall through meta l4proto tcp counter")
	d := startDownload(t, m.Node(1).Namespace, m.Node(4).Namespace, v6(4))
	awaitSpread(t, m.Node(1).Daemon)
	d.end()
	seen, err := strconv.ParseUint(regexp.MustCompile(`packets (\d+)`).FindStringSubmatch(m.run(3, "nft list table ip6 wall"))[1], 10, 64)
	if carried := m.stats(3).Balance.Packets; err != nil || carried == 0 || seen < carried {
		t.Errorf("the firewall saw %d of %d", seen, carried)
	}
}

// Here each node has two interfaces, and the first translates a LAN's addresses.
func TestInGuestDebiansKernelBalancesALANsFlowOverWires(t *testing.T) {
	if !inGuest(t, guest.DefaultKernel, []string{"crc32c_generic", "nf_tables", "nfnetlink_queue", "nft_queue", "veth", "sch_tbf", "nft_chain_nat", "nft_masq"}, "nft", "ip") {
		return
	}
	nodes, err := lab.NewWiredDiamond(1)
	check(t, err)
	t.Cleanup(nodes.Close)
	client := labtest.Namespace(t)
	check(t, nodes[1].Wire("lan", client, "e0"), nodes[1].Up("lan", "192.168.1.1/24"), client.Up("e0", "192.168.1.2/24"), nodes[1].Sysctl("ipv4/conf/lan/forwarding", "1"))
	run(t, client, "ip route add default via 192.168.1.1")
	run(t, nodes[1], "nft add table ip nat ; add chain ip nat out { type nat hook postrouting priority 100 ; } ; add rule ip nat out ip saddr 192.168.1.2 masquerade")
	var daemons []*testbed.Daemon
	for node := 1; node <= 4; node++ {
		daemons = append(daemons, daemon(t, nodes[node], append(nodes.Flags(node), "--multipath", "balance", "--feedback", "hello")...))
	}
	d := startDownload(t, client, nodes[4], scene.Address(4))
	awaitSpread(t, daemons[0])
	d.end()
	if s := stats(t, daemons[3]).Balance; s.Reordered == 0 || s.Malformed > 0 {
		t.Errorf("%+v", s)
	}
}
