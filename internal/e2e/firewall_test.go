package e2e

import (
	"net"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/ulfra/ulfra/internal/lab/labtest"
	"github.com/ulfra/ulfra/internal/lab/netns"
	"github.com/ulfra/ulfra/internal/lab/scene"
	"github.com/ulfra/ulfra/internal/lab/testbed"
)

var hostAddress = netip.MustParseAddr("192.168.7.2")

// labHost returns a host on a wired LAN behind a node.
func labHost(t *testing.T, m mesh, node int) *netns.Namespace {
	host, router := labtest.Namespace(t), m.Node(node)
	check(t, router.Wire("lan", host, "eth0"), router.Up("lan", "192.168.7.1/24"), host.Up("eth0", "192.168.7.2/24"), router.Sysctl("ipv4/conf/lan/forwarding", "1"))
	run(t, host, "ip route add default via 192.168.7.1")
	return host
}

func TestSalvageThroughNATAndADefaultDropFirewall(t *testing.T) {
	m := start(t, scene.Line(3), "--lfn", "2s")
	host := labHost(t, m, 1)
	m.run(1, `nft add table ip fw ;
		add chain ip fw forward { type filter hook forward priority 0 ; policy drop ; } ;
		add rule ip fw forward ct state established accept ; add rule ip fw forward iifname lan udp dport != 7 accept ;
		add chain ip fw out { type nat hook postrouting priority 100 ; } ; add rule ip fw out oifname w0 udp dport != 654 masquerade random`)
	server, err := testbed.ListenUDP(m.Node(3).Namespace, scene.Address(3))
	check(t, err)
	var forbidden net.PacketConn
	check(t, m.Node(3).Do(func() (err error) { forbidden, err = net.ListenPacket("udp", "10.0.0.3:7"); return err }))
	client, err := testbed.ListenUDP(host, hostAddress)
	check(t, err)
	defer func() { _, _, _ = server.Close(), forbidden.Close(), client.Close() }()

	// The first packet waits for a route, and the second fails on the air. Each is
	// answered only if it was translated once, as part of the one connection.
	peers, buffer := map[netip.AddrPort]bool{}, make([]byte, 10)
	check(t, server.SetDeadline(time.Now().Add(time.Minute)), client.SetDeadline(time.Now().Add(time.Minute)))
	for round := range 2 {
		m.cut(1, 2, time.Duration(round)*700*ms)
		_, err := client.WriteTo(buffer, server.LocalAddr())
		_, err2 := client.WriteTo(buffer, forbidden.LocalAddr())
		_, peer, err3 := server.ReadFromUDPAddrPort(buffer)
		_, err4 := server.WriteToUDPAddrPort(buffer, peer)
		_, err5 := client.Read(buffer)
		check(t, err, err2, err3, err4, err5)
		peers[peer] = true
	}
	check(t, forbidden.SetDeadline(time.Now().Add(300*ms)))
	if _, _, err := forbidden.ReadFrom(buffer); err == nil || len(peers) != 1 || m.stats(1).FailedFrames == 0 {
		t.Errorf("forbidden packet: %v; peers %v; %+v", err, peers, m.stats(1))
	}
}

// The first packet that meets a withdrawn route is held after routing, and leaves as a copy.
// Were that tracked anew, NAT would give it another port.
func TestAPacketWhoseDestinationIsTranslatedKeepsItsPortThroughAHold(t *testing.T) {
	m := build(t, scene.Line(2))
	host := labHost(t, m, 1)
	m.run(2, "ip address add 10.9.0.2/32 dev lo", "ip route add default via 10.0.0.1")
	m.run(1, "ip route add 10.9.0.0/24 via 10.0.0.2", `nft add table ip fw ;
		add chain ip fw in { type nat hook prerouting priority -100 ; } ; add rule ip fw in iifname lan dnat to 10.9.0.2`)
	check(t, m.StartAll(t.Context(), "--routing", "external", "--bridge", "on", "--max-age", "1m"))
	server, err := testbed.ListenUDP(m.Node(2).Namespace, netip.MustParseAddr("10.9.0.2"))
	check(t, err)
	client, err := testbed.ListenUDP(host, hostAddress)
	check(t, err)
	defer func() { _, _ = server.Close(), client.Close() }()
	forwarded := netip.AddrPortFrom(hostAddress.Prev(), server.LocalAddr().(*net.UDPAddr).AddrPort().Port())
	exchange := func(meanwhile func()) netip.AddrPort {
		_, err := client.WriteToUDPAddrPort([]byte{0}, forwarded)
		check(t, err, server.SetDeadline(time.Now().Add(time.Minute)))
		meanwhile()
		_, peer, err := server.ReadFromUDPAddrPort(make([]byte, 1))
		check(t, err)
		return peer
	}
	before := exchange(func() {})
	eventually(t, "the flow is no longer in use", func() bool { return !strings.Contains(m.run(1, "nft list set ip ulfra used"), "10.9.0.2") })
	testbed.Sleep(t.Context(), 2*time.Second) // ulfrad reads that set each second
	m.run(1, "ip route del 10.9.0.0/24")
	eventually(t, "a route stands in", func() bool { return m.run(1, "ip route show table all proto 157") != "" })
	after := exchange(func() {
		eventually(t, "the packet is held", func() bool { return m.stats(1).Held == 1 })
		m.run(1, "ip route add 10.9.0.0/24 via 10.0.0.2")
	})
	if after != before {
		t.Errorf("it came from %v, and then from %v", before, after)
	}
}

func TestAPacketRoutedToAnotherInterfaceMeetsItsRules(t *testing.T) {
	m := start(t, scene.Line(2), "--routing", "external")
	host := labHost(t, m, 1)
	run(t, host, "ip address add 10.0.0.2/32 dev eth0")
	m.run(1, `nft add table ip fw ; add chain ip fw forward { type filter hook forward priority 0 ; } ;
		add chain ip fw output { type filter hook output priority 0 ; } ; add rule ip fw output oifname lan drop`)
	m.ping(1, 2)
	m.cut(1, 2, time.Hour)
	stream := m.Stream(scene.Flow{From: 1, To: 2, Rate: 20, Size: 100})
	stream.To = host
	score := flow(t, stream, 500*ms)
	// The ping may be among them, if the cut has come before its receipt.
	eventually(t, "ten packets are held", func() bool { return m.stats(1).Held >= 10 })
	m.run(1, "ip route add 10.0.0.2 via 192.168.7.2")
	if s, stats := score(), m.stats(1); s.Delivered != 0 || stats.Released != 0 || stats.DroppedBy["refused"] < 10 {
		t.Errorf("%+v, %+v", s, stats)
	}
}

func TestTheTableComesBackAfterAFirewallReload(t *testing.T) {
	m := start(t, scene.Line(3), "--lfn", "2s")
	isBack := func() bool { return strings.Contains(m.run(1, "nft list ruleset"), "10.0.255.254") }
	m.run(1, "nft flush ruleset")
	eventually(t, "the table is back", isBack)
	m.ping(1, 3)

	// Now with packets held. The kernel drops those in its queue with the hook.
	score := m.flow(1, 3, 3*time.Second)
	m.cut(1, 2, 700*ms)
	eventually(t, "packets are held", func() bool { return m.stats(1).Held > 3 })
	m.run(1, "nft flush ruleset")
	if s, stats := score(), m.stats(1); uint64(s.Sent-s.Delivered) > stats.Vanished || s.Duplicated > 0 || stats.Held > 0 || !isBack() {
		t.Errorf("%+v, %+v", s, stats)
	}
	m.wantSalvage(3)
}

// A flush of one table leaves its sets and chains, so no request of the daemon's fails.
func TestFlushedRulesComeBackAndNoHeldPacketIsLost(t *testing.T) {
	t.Parallel()
	for _, flags := range []string{"--multipath off", "--multipath balance", "--multipath redundant --salvage upstream"} {
		t.Run(flags, func(t *testing.T) {
			m := start(t, scene.Line(2), append(strings.Fields(flags), "--routing", "external", "--lfn", "5s", "--max-age", "5s")...)
			repairs := func() int { return strings.Count(m.Node(1).Daemon.Output(), "putting it back") }
			wantAll(t, m.flow(1, 2, 2500*ms)())
			if repairs() > 0 {
				t.Fatal("it mended a table that nobody had touched")
			}
			m.cut(1, 2, 2500*ms)
			score := m.flow(1, 2, 3*time.Second)
			eventually(t, "packets are held", func() bool { return m.stats(1).Held > 3 })
			m.run(1, "nft flush table ip ulfra")
			eventually(t, "the rules are back", func() bool { return strings.Contains(m.run(1, "nft list chain ip ulfra local"), "@unrouted") })
			if s := score(); s.Delivered != s.Sent || repairs() != 1 {
				t.Errorf("after %d repairs: %+v, %+v", repairs(), s, m.stats(1))
			}
			m.wantSalvage(2)
		})
	}
}
