package e2e

import (
	"fmt"
	"net"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/vishvananda/netlink"

	"github.com/ulfra/ulfra/internal/lab/judge"
	"github.com/ulfra/ulfra/internal/lab/labtest"
	"github.com/ulfra/ulfra/internal/lab/netns"
	"github.com/ulfra/ulfra/internal/lab/scene"
	"github.com/ulfra/ulfra/internal/lab/testbed"
)

// These tests route by more than the main table, and with no daemon: ulfrad must follow what the kernel really does.

var external = []string{"--routing", "external"}

// star is node 1 with two neighbours, each of which has the Internet's address and so can stand in for a gateway.
func star(t *testing.T, flags ...string) mesh {
	m := build(t, scene.Scene{Nodes: 3, PHY: scene.OFDM, Links: []scene.Link{{A: 1, B: 2}, {A: 1, B: 3}}})
	for node := 1; node <= 3; node++ {
		check(t, m.Node(node).Up("w0", fmt.Sprintf("fe80::%d/64", node)))
		if node > 1 {
			check(t, m.Node(node).Up("lo", scene.InternetAddress.String()+"/32", v6(99).String()+"/128"))
			m.run(node, "ip route add default via 10.0.0.1", "ip -6 route add default via fe80::1 dev w0")
		}
	}
	check(t, m.Start(t.Context(), 1, append(flags, external...)...))
	return m
}

func stream(from, to *netns.Namespace, source, destination netip.Addr) testbed.Stream {
	return testbed.Stream{From: from, To: to, Source: source, Destination: destination, Flow: scene.Flow{Rate: 20, Size: 100}}
}

func (m mesh) toInternet(gateway int) testbed.Stream {
	return stream(m.Node(1).Namespace, m.Node(gateway).Namespace, scene.Address(1), scene.InternetAddress)
}

// wiredUplink gives node 1 a wire, wan, to another host with the Internet's address.
func (m mesh) wiredUplink() *netns.Namespace {
	far := labtest.Namespace(m.t)
	check(m.t, m.Node(1).Wire("wan", far, "eth0"), m.Node(1).Up("wan", "100.64.0.2/30"), far.Up("eth0", "100.64.0.1/30"), far.Up("lo", scene.InternetAddress.String()+"/32"))
	run(m.t, far, "ip route add default via 100.64.0.2")
	return far
}

// wantUntouched cuts the link to node 2 under one flow that crosses it, and others that do not. Only the first may be held.
func (m mesh) wantUntouched(crossing testbed.Stream, others ...testbed.Stream) {
	m.t.Helper()
	before, held := m.stats(1), flow(m.t, crossing, 2*time.Second)
	var scores []func() judge.Score
	for _, s := range others {
		scores = append(scores, flow(m.t, s, 3*time.Second))
	}
	m.Air.Add(time.Now(), scene.Outage{Node: 1, Peer: 2, At: 1225 * ms, For: time.Hour})
	s := held()
	for _, score := range scores {
		wantAll(m.t, score())
	}
	// A frame that was on the air at the cut may have arrived, and failed all the same.
	if after, lost := m.stats(1), uint64(s.Sent-s.Delivered); after.DeclaredDown == before.DeclaredDown || lost == 0 || after.Taken-before.Taken-lost > 1 {
		m.t.Errorf("just the lost packets should have been taken: %+v, %+v", s, after)
	}
}

func TestALANThatARuleSendsByAWireIsUntouched(t *testing.T) {
	m := star(t)
	host, far := labHost(t, m, 1), m.wiredUplink()
	m.run(1, "ip route add default via 10.0.0.2", "ip route add default via 100.64.0.1 table 30", "ip rule add iif lan lookup 30")
	m.wantUntouched(m.toInternet(2), stream(host, far, hostAddress, scene.InternetAddress))
}

// Both flows have the same addresses, which is all that the filter can go by before routing.
func TestAFlowThatARuleTellsApartByItsPortOrClassIsNotHeldUp(t *testing.T) {
	t.Parallel()
	labtest.Long(t)
	for _, match := range []string{"ipproto udp dport 32768-65534", "tos 0x10"} {
		t.Run(match, func(t *testing.T) {
			m := star(t)
			far := m.wiredUplink()
			check(t, m.Node(2).Sysctl("ipv4/ip_local_port_range", "20000 30000"))
			m.run(1, "ip route add default via 10.0.0.2", "ip route add default via 100.64.0.1 table 30", "ip rule add "+match+" lookup 30")
			wired := stream(m.Node(1).Namespace, far, scene.Address(1), scene.InternetAddress)
			wired.Class = 0x10 >> 2
			leaked := count(t, far, "udp dport 20000-30000")
			held, score := flow(t, m.toInternet(2), 4*time.Second), flow(t, wired, 4*time.Second)
			m.Air.Add(time.Now(), scene.Outage{Node: 1, Peer: 2, At: 2025 * ms, For: time.Hour})
			wantAll(t, score())
			if s := held(); leaked() > 0 || m.stats(1).DeclaredDown == 0 {
				t.Errorf("%+v, %+v", s, m.stats(1))
			}
		})
	}
}

func TestAVPNKeepsItsMarkWhateverItsBits(t *testing.T) {
	t.Parallel()
	for _, mark := range []string{"0x6d6f6c65", "0x02000000", "0xffffffff"} {
		t.Run(mark, func(t *testing.T) {
			m := star(t)
			far := m.wiredUplink()
			// Its packets have a class of their own, and must leave with the mark that they were given.
			m.run(1, "ip route add default via 10.0.0.2", "ip route add default via 100.64.0.1 table 51", "ip rule add fwmark "+mark+" lookup 51",
				`nft add table ip vpn ; add chain ip vpn out { type route hook output priority -150 ; } ; add rule ip vpn out ip dscp 10 meta mark set `+mark+` ;
				add chain ip vpn last { type filter hook postrouting priority 500 ; } ; add rule ip vpn last ip dscp 10 meta mark != `+mark+` drop`)
			marked := stream(m.Node(1).Namespace, far, scene.Address(1), scene.InternetAddress)
			marked.Class = 10
			m.wantUntouched(m.toInternet(2), marked)
		})
	}
}

func TestOnlyTheDeadOneOfTwoSourceSpecificDefaultsIsHeld(t *testing.T) {
	m := star(t)
	var streams []testbed.Stream
	for gateway := 2; gateway <= 3; gateway++ {
		source := v6(10 + gateway)
		check(t, m.Node(1).Up("w0", source.String()+"/128"))
		m.run(1, fmt.Sprintf("ip -6 route add default from %v via fe80::%d dev w0", source, gateway))
		streams = append(streams, stream(m.Node(1).Namespace, m.Node(gateway).Namespace, source, v6(99)))
	}
	m.wantUntouched(streams[0], streams[1])
}

// Each case leads a LAN's flow and the node's own to node 2, and while they are held moves them to node 3.
func TestHeldPacketsFollowEveryKindOfRoute(t *testing.T) {
	t.Parallel()
	viaTable := func(rules ...string) []string {
		return append(rules, "ip route add default via 10.0.0.9", "ip route add default via 10.0.0.2 table 20")
	}
	const inTable = "ip route replace default via 10.0.0.3 table 20"
	for name, c := range map[string]struct {
		before []string
		move   string
	}{
		"by interface": {viaTable("ip rule add iif lo lookup 20", "ip rule add iif lan lookup 20"), inTable},
		"by source":    {viaTable("ip rule add from 10.0.0.1 lookup 20", "ip rule add from 192.168.7.0/24 lookup 20"), inTable},
		"by protocol":  {viaTable("ip rule add ipproto udp lookup 20"), inTable},
		"by mark": {viaTable("ip rule add fwmark 7 lookup 20", `nft add table ip pbr ; add chain ip pbr out { type route hook output priority -150 ; } ;
			add chain ip pbr in { type filter hook prerouting priority -150 ; } ; add rule ip pbr out meta mark set 7 ; add rule ip pbr in meta mark set 7`), inTable},
		"a suppressed default": {viaTable("ip rule add priority 20 lookup 20", "ip rule add priority 10 lookup main suppress_prefixlength 0"), inTable},
		"a new rule":           {[]string{"ip route add default via 10.0.0.2", "ip route add default via 10.0.0.3 table 20"}, "ip rule add to 198.51.100.0/24 lookup 20"},
		"a nexthop object": {
			[]string{"ip nexthop add id 1 via 10.0.0.2 dev w0", "ip route add default nhid 1"}, "ip nexthop replace id 1 via 10.0.0.3 dev w0",
		},
		"several next hops": {
			[]string{"ip address add 10.0.0.101/16 dev w0", "ip route add default nexthop via 10.0.0.2 nexthop via 10.0.0.102"}, "ip route replace default via 10.0.0.3",
		},
	} {
		t.Run(name, func(t *testing.T) {
			m := star(t)
			host := labHost(t, m, 1)
			m.ping(1, 3) // the order is ulfrad's only once no packet waits in the kernel for a neighbour's address
			m.run(2, "ip address add 10.0.0.102/16 dev w0", "ip address add 10.0.0.9/16 dev lo")
			m.run(1, c.before...)
			arrived := []func() int{count(t, m.Node(2).Namespace, "ip daddr 198.51.100.1 ip protocol udp"), count(t, m.Node(3).Namespace, "ip daddr 198.51.100.1 ip protocol udp")}
			scores := []func() judge.Score{flow(t, m.toInternet(3), 2500*ms), flow(t, stream(host, m.Node(3).Namespace, hostAddress, scene.InternetAddress), 2500*ms)}
			m.Air.Add(time.Now(), scene.Outage{Node: 2, At: 1225 * ms, For: time.Hour})
			eventually(t, "packets are held", func() bool { return m.stats(1).Held > 8 })
			m.run(1, c.move)
			sent := 0
			for _, score := range scores {
				s := score()
				sent += s.Sent
				if s.Duplicated+s.Reordered > 0 {
					t.Errorf("%+v", s)
				}
			}
			// Node 2 may have had a frame of each flow whose acknowledgement was cut off.
			if first, second := arrived[0](), arrived[1](); first == 0 || first+second < sent || first+second > sent+2 {
				t.Errorf("of %d packets the gateways had %d and %d: %+v", sent, first, second, m.stats(1))
			}
		})
	}
}

func TestWhatTheFirewallDropsStartsNoSearch(t *testing.T) {
	m := start(t, scene.Line(2))
	host := labHost(t, m, 1)
	m.run(1, `nft add table ip fw ; add chain ip fw forward { type filter hook forward priority 0 ; policy drop ; } ;
		add chain ip fw output { type filter hook output priority 0 ; } ; add rule ip fw output udp dport != 654 drop`)
	for from, source := range map[*netns.Namespace]netip.Addr{host: hostAddress, m.Node(1).Namespace: scene.Address(1)} {
		conn, err := testbed.ListenUDP(from, source)
		check(t, err)
		for node := 50; node < 60; node++ {
			_, _ = conn.WriteToUDPAddrPort([]byte("scan"), netip.AddrPortFrom(scene.Address(node), 9)) // a local one is refused
		}
		check(t, conn.Close())
	}
	m.ping(1, 2)
	if s := m.stats(1); s.Taken != 1 || s.AODV.Discoveries != 1 {
		t.Errorf("only the ping should have been held: %+v, %+v", s, s.AODV)
	}
}

// A failed frame has been through the forward rules once, for another interface.
func TestFailedFramesMoveToAWireOnlyIfTheFirewallLetsTheirFlow(t *testing.T) {
	t.Parallel()
	for _, allowed := range []string{`{ "w0", "wan" }`, `"w0"`} {
		t.Run(allowed, func(t *testing.T) {
			m := build(t, scene.Line(2))
			host, far := labHost(t, m, 1), m.wiredUplink()
			check(t, m.Node(2).Up("lo", scene.InternetAddress.String()+"/32"), m.Start(t.Context(), 1, "--routing", "external", "--interface", "wan"))
			m.run(1, "ip route add default via 10.0.0.2", `nft add table inet fw4 ; add chain inet fw4 forward { type filter hook forward priority 0 ; policy drop ; } ;
				add rule inet fw4 forward iifname lan oifname `+allowed+` accept`)
			onAir := count(t, m.Node(2).Namespace, "ip daddr 198.51.100.1")
			score := flow(t, stream(host, far, hostAddress, scene.InternetAddress), 2500*ms)
			m.Air.Add(time.Now(), scene.Outage{Node: 2, At: 1225 * ms, For: time.Hour})
			eventually(t, "packets are held", func() bool { return m.stats(1).Held > 6 })
			m.run(1, "ip route replace default via 100.64.0.1")
			s, after, history := score(), m.stats(1), m.ctl(1, "history")
			refused := after.DroppedBy["refused"]
			if saved := strings.Contains(allowed, "wan"); after.FailedFrames == 0 || saved != (refused == 0) || saved != strings.Contains(history, " 0 lost") ||
				(saved && onAir()+s.Delivered < s.Sent) || (!saved && s.Delivered > 0) {
				t.Errorf("%+v\n%+v\n%s", s, after, history)
			}
		})
	}
}

func TestAFadeAmongMoreRoutesThanAreListed(t *testing.T) {
	labtest.Long(t)
	const routes = 70_000
	m := star(t, "--lfn", "2s")
	radio, err := m.Node(1).Netlink.LinkByName(testbed.Interface)
	check(t, err)
	for i := range routes {
		to := &net.IPNet{IP: net.IPv4(172, byte(16+i>>16), byte(i>>8), byte(i)), Mask: net.CIDRMask(32, 32)}
		check(t, m.Node(1).Netlink.RouteAdd(&netlink.Route{Dst: to, Gw: scene.Address(2).AsSlice(), LinkIndex: radio.Attrs().Index}))
	}
	// These two come past the limit, and the wider one that does not would mislead.
	m.run(1, "ip route add 198.51.100.1 via 10.0.0.2", "ip route add 198.51.100.3 via 10.0.0.3")
	healthy := m.toInternet(3)
	healthy.Destination = healthy.Destination.Next().Next()
	check(t, m.Node(3).Up("lo", healthy.Destination.String()+"/32"))
	scores := []func() judge.Score{flow(t, m.toInternet(2), 4*time.Second), flow(t, healthy, 4*time.Second)}
	m.Air.Add(time.Now(), scene.Outage{Node: 1, Peer: 2, At: 2525 * ms, For: 300 * ms})
	for _, score := range scores {
		wantAll(t, score())
	}
	if s := m.stats(1); s.Vetoed == 0 || s.DeclaredDown > 0 || s.Dropped > 0 {
		t.Errorf("%+v", s)
	}
}
