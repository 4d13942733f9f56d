package e2e

import (
	"context"
	"fmt"
	"net/netip"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/ulfra/ulfra/internal/core/control"
	"github.com/ulfra/ulfra/internal/lab"
	"github.com/ulfra/ulfra/internal/lab/guest"
	"github.com/ulfra/ulfra/internal/lab/hwsim"
	"github.com/ulfra/ulfra/internal/lab/netns"
	"github.com/ulfra/ulfra/internal/lab/scene"
	"github.com/ulfra/ulfra/internal/lab/testbed"
	"github.com/ulfra/ulfra/internal/linux/ctlsock"
	"github.com/ulfra/ulfra/plugin"
)

func (m mesh) ctl(node int, command string) string {
	m.t.Helper()
	return m.run(node, binary("ulfractl")+" --socket "+m.Node(node).Daemon.Socket+" "+command)
}

// awaitAlternate sends packets from node 1 until it has both its relays, and returns the route's own.
func (m mesh) awaitAlternate(destination int) (relay int) {
	m.t.Helper()
	eventually(m.t, "ulfractl shows an alternate", func() bool {
		m.ping(1, destination)
		relay = m.nextHop(1, destination)
		return regexp.MustCompile(fmt.Sprintf(`(?m)^%v\S* .* %v$`, scene.Address(destination), scene.Address(5-relay))).MatchString(m.ctl(1, "routes"))
	})
	return relay
}

// story returns the verdicts and detours of node 1 while a flow runs across a cut.
func (m mesh) story(destination, relay int, cut time.Duration) string {
	m.t.Helper()
	session, err := ctlsock.Open(m.t.Context(), m.Node(1).Daemon.Socket, control.Request{Command: control.Watch})
	check(m.t, err)
	defer session.Close()
	score := m.flow(1, destination, 4*time.Second)
	m.Air.Add(time.Now(), scene.Outage{Node: 1, Peer: relay, At: 525 * ms, For: cut})
	ctx, stop := context.WithTimeout(m.t.Context(), 30*time.Second)
	defer stop()
	var story []string
	check(m.t, session.Follow(ctx, func(e control.Event) error {
		if e.Kind != control.Release && e.Reason != "vetoed" { // a copy that was not needed
			story = append(story, strings.TrimSpace(string(e.Kind)+" "+e.Reason))
		}
		if e.Kind == control.Return {
			stop()
		}
		return nil
	}))
	if s := score(); s.Delivered != s.Sent || s.Duplicated > 0 {
		m.t.Errorf("%+v", s)
	}
	return strings.Join(story, ", ")
}

func (m mesh) wantDetours(destination int) {
	m.t.Helper()
	relay := m.awaitAlternate(destination)
	if got := m.story(destination, relay, 700*ms); got != "suspect, detour, veto, return back" || m.nextHop(1, destination) != relay {
		m.t.Errorf("the story of a fade is %q", got)
	}
	// The destination's own search, for the way back, may have moved the route.
	relay = m.awaitAlternate(destination)
	searches := m.stats(1).AODV.Discoveries
	// The alternate leaves the bus as it becomes the route, and either news may come first.
	if got := m.story(destination, relay, time.Hour); !regexp.MustCompile("^suspect, detour, down, return (moved|blocked)$").MatchString(got) || m.nextHop(1, destination) != 5-relay {
		m.t.Errorf("the story of a failure is %q", got)
	}
	// Of 54 packets that were sent over a suspect link, only those that failed left the kernel.
	if s := m.stats(1); s.Detours != 2 || s.Taken > 30 || s.AODV.RERRSent > 0 || s.AODV.Discoveries > searches+1 {
		m.t.Errorf("%+v", s)
	}
}

func TestADetourEndsWithAVetoOrBecomesTheRoute(t *testing.T) {
	start(t, idleLadder(), "--multipath", "detour", "--lfn", "2s").wantDetours(6)
}

// wantExpedite cuts node 1 from its relay. Only the packets that follow at once are to take the video queue.
func (m mesh) wantExpedite() {
	m.t.Helper()
	relay := m.awaitAlternate(4)
	score := m.flow(1, 4, 4*time.Second)
	// The detour fades too, and what it loses must be sent again.
	m.Air.Add(time.Now(), scene.Outage{Node: 1, Peer: relay, At: 525 * ms, For: time.Hour}, scene.Outage{Node: 1, Peer: 5 - relay, At: 900 * ms, For: 120 * ms})
	if s, urgent := score(), m.Air.UrgentData(); s.Delivered != s.Sent || s.Duplicated > 0 || urgent == 0 || urgent > s.Sent/2 {
		m.t.Errorf("%d urgent frames, and %+v", urgent, s)
	}
}

func TestADetourGoesPastTheFramesThatAreStuck(t *testing.T) {
	s := square()
	s.Driver = scene.Ath9k
	start(t, s, "--lfn", "1s").wantExpedite()
}

func square() scene.Scene {
	return scene.Scene{Nodes: 4, PHY: scene.OFDM, Links: []scene.Link{{A: 1, B: 2}, {A: 1, B: 3}, {A: 2, B: 4}, {A: 3, B: 4}}}
}

func TestInGuestAKernelThatCannotCopyStillTakesDetours(t *testing.T) {
	if !inGuest(t, guest.DefaultKernel, lab.GuestModules(4), binary("ulfractl")) {
		return
	}
	m := onRadios(t, square(), hwsim.IBSS)
	check(t, m.StartAll(t.Context(), "--multipath", "redundant", "--lfn", "2s", "--feedback", "monitor"))
	if log, status := m.Node(1).Daemon.Output(), m.ctl(1, "--json status"); !strings.Contains(log, "install kmod-nft-dup-inet") || !strings.Contains(status, `"detour"`) {
		t.Errorf("%s%s", log, status)
	}
	m.wantDetours(4)
}

// order gives one over the bus, as a routing daemon would.
func (m mesh) order(node int, build func(radio int) plugin.Order) {
	m.t.Helper()
	radio, err := m.Node(node).Netlink.LinkByName(testbed.Interface)
	check(m.t, err)
	check(m.t, m.joinBus(node).Send(build(radio.Attrs().Index)))
}

// joinBus returns a client that has had its State.
func (m mesh) joinBus(node int) (client *plugin.Client) {
	m.t.Helper()
	check(m.t, m.Node(node).Do(func() (err error) { client, err = plugin.Dial(plugin.ClientConfig{}); return err }))
	m.t.Cleanup(func() { _ = client.Close() })
	_, err := client.Receive(m.t.Context())
	check(m.t, err)
	return client
}

// routeIPv6 leads from node 1 of a square to node 4, through node 2.
func (m mesh) routeIPv6() {
	for node := 1; node <= 4; node++ {
		check(m.t, m.Node(node).Up("w0", netip.PrefixFrom(v6(node), 128).String(), fmt.Sprintf("fe80::%d/64", node)), m.Node(node).Sysctl("ipv6/conf/all/forwarding", "1"))
	}
	m.run(1, "ip route add fd00::/64 via fe80::2 dev w0")
	m.run(2, "ip route add fd00::4 dev w0")
	m.run(3, "ip route add fd00::4 dev w0")
}

func (m mesh) offerIPv6Alternate() {
	m.order(1, func(radio int) plugin.Order {
		return plugin.Alternates{Prefix: netip.MustParsePrefix("fd00::/64"), Hops: []plugin.Hop{{Interface: radio, Address: netip.MustParseAddr("fe80::3")}}, Duration: time.Minute}
	})
}

func TestAPluginSuppliesAnIPv6AlternateAndAStopRemovesItsDetour(t *testing.T) {
	m := build(t, square())
	m.routeIPv6()
	check(t, m.StartAll(t.Context(), "--routing", "external", "--feedback", "monitor", "--multipath", "detour"))
	m.offerIPv6Alternate()
	stream := m.Stream(scene.Flow{From: 1, To: 4, Rate: 20, Size: 1400})
	stream.Source, stream.Destination = v6(1), v6(4)
	score := flow(t, stream, 4*time.Second)
	m.Air.Add(time.Now(), scene.Outage{Node: 1, Peer: 2, At: 2525 * ms, For: time.Hour})
	if s, routes := score(), m.ctl(1, "routes"); s.Delivered != s.Sent || s.Duplicated > 0 || !strings.Contains(routes, "fe80::3 (in use)") {
		t.Errorf("%+v\n%s", s, routes)
	}
	m.Node(1).Daemon.Stop(syscall.SIGTERM)
	if routes := m.run(1, "ip -6 route"); strings.Contains(routes, "fe80::3") || !strings.Contains(routes, "fe80::2") {
		t.Errorf("it left\n%s", routes)
	}
}

func packetsIn(t *testing.T, counter string) int {
	n, err := strconv.Atoi(regexp.MustCompile(`packets (\d+)`).FindStringSubmatch(counter)[1])
	check(t, err)
	return n
}

// count counts the packets that come to a namespace and match. The function that it returns starts again from zero.
func count(t *testing.T, ns *netns.Namespace, match string) func() int {
	t.Helper()
	run(t, ns, "nft add table ip seen ; add counter ip seen tally ; add chain ip seen in { type filter hook prerouting priority 0 ; } ; add rule ip seen in "+match+" counter name tally")
	before := 0
	return func() int {
		n := packetsIn(t, run(t, ns, "nft list counter ip seen tally"))
		n, before = n-before, n
		return n
	}
}

func (m mesh) wantCopies() {
	t := m.t
	t.Helper()
	const voice = "udp length 168"
	counts := []func() int{count(t, m.Node(2).Namespace, voice), count(t, m.Node(3).Namespace, voice)}
	m.awaitAlternate(4)
	eventually(t, "the kernel makes copies", func() bool {
		m.ping(1, 4)
		return strings.Contains(m.run(1, "nft list chain ip ulfra class_duplicates"), "dup to")
	})
	for class, want := range map[int]int{46: 40, 0: 20} {
		wantAll(t, flow(t, m.Stream(scene.Flow{From: 1, To: 4, Rate: 20, Size: 160, Class: class}), time.Second)())
		if got := counts[0]() + counts[1](); got != want {
			t.Errorf("the relays saw %d of class %d, want %d", got, class, want)
		}
	}
	fragments := count(t, m.Node(4).Namespace, "ip frag-off & 0x3fff != 0")
	if output := m.run(1, "ping -n -c 2 -i 0.2 -W 20 -Q 0xb8 -s 4000 10.0.0.4"); !strings.Contains(output, "2 received, 0%") || fragments() != 6 {
		t.Errorf("each fragment must come once:\n%s", output)
	}
}

func TestAClassTakesBothPathsAndArrivesOnce(t *testing.T) {
	m := start(t, square(), "--multipath", "redundant", "--redundant-class", "EF")
	m.run(1, "nft flush ruleset")
	eventually(t, "the table is back", func() bool { return strings.Contains(m.run(1, "nft list ruleset"), "chain class_duplicates") })
	m.wantCopies()
}

func TestInGuestDebiansKernelMakesCopies(t *testing.T) {
	if !inGuest(t, guest.DefaultKernel, slices.Concat(lab.GuestModules(4), lab.CopyModules, []string{"nft_objref"}), "nft", binary("ulfractl")) {
		return
	}
	m := onRadios(t, square(), hwsim.IBSS)
	check(t, m.StartAll(t.Context(), "--multipath", "redundant", "--redundant-class", "EF"))
	m.wantCopies()
}

func TestAPluginHasOneEntryPointsPacketsCopiedAndTheyLeaveUnmarked(t *testing.T) {
	m := build(t, square())
	host := labHost(t, m, 4)
	m.run(1, "ip address add 10.0.1.1/32 dev w0", "ip route add 192.168.7.0/24 via 10.0.0.2")
	for relay := 2; relay <= 3; relay++ {
		m.run(relay, "ip route add 192.168.7.0/24 via 10.0.0.4")
	}
	for node := 2; node <= 4; node++ {
		check(t, m.Node(node).Sysctl("ipv4/conf/w0/forwarding", "1"), m.Node(node).Sysctl("ipv4/conf/w0/send_redirects", "0"), m.Node(node).Sysctl("ipv4/conf/all/send_redirects", "0"))
	}
	before := m.settled(1)
	check(t, m.StartAll(t.Context(), "--routing", "external", "--multipath", "redundant"))
	m.order(1, func(radio int) plugin.Order {
		return plugin.Redundant{
			Entry: netip.MustParsePrefix("10.0.1.0/24"), Prefix: netip.MustParsePrefix("192.168.7.0/24"),
			Hops: []plugin.Hop{{Interface: radio, Address: scene.Address(3)}}, Duration: time.Minute,
		}
	})
	eventually(t, "the kernel makes copies", func() bool { return strings.Contains(m.run(1, "nft list chain ip ulfra duplicates"), "dup to") })
	copies, marked := count(t, m.Node(3).Namespace, "udp length 108"), count(t, host, "ip frag-off & 0x8000 != 0")
	for source, want := range map[int]int{0x101: 20, 1: 0} {
		stream := testbed.Stream{From: m.Node(1).Namespace, To: host, Source: scene.Address(source), Destination: hostAddress, Flow: scene.Flow{Rate: 20, Size: 100}}
		wantAll(t, flow(t, stream, time.Second)())
		if got, bits := copies(), marked(); got != want || bits > 0 {
			t.Errorf("from %v: %d copies, and %d left the mesh marked", stream.Source, got, bits)
		}
	}
	m.Node(1).Daemon.Stop(syscall.SIGTERM)
	wantNetwork(t, m.Node(1).Namespace, before)
}

// The relay takes packets for 60 ms that it cannot pass on, and then dies with them. A trace finds
// them missing, unless the destination gives no receipts. Numbered packets need none.
func TestWhatARelayAcknowledgedAndTookWithItIsSaved(t *testing.T) {
	for name, c := range map[string]struct {
		salvage         string
		receipts, saved bool
	}{"by a trace": {"on", true, true}, "with no receipts": {"on", false, false}, "by numbers": {"upstream", false, true}} {
		t.Run(name, func(t *testing.T) {
			m := start(t, square(), "--salvage", c.salvage)
			if !c.receipts {
				m.run(4, "nft add table netdev fw ; add chain netdev fw in { type filter hook ingress device w0 priority 0 ; } ; add rule netdev fw in ether type 0x88b5 drop")
			}
			m.ping(1, 4)
			relay := m.nextHop(1, 4)
			score := flow(t, m.Stream(scene.Flow{From: 1, To: 4, Rate: 50, Size: 100}), 2*time.Second)
			m.Air.Add(time.Now(), scene.Outage{Node: relay, Peer: 4, At: 510 * ms, For: time.Hour}, scene.Outage{Node: relay, At: 570 * ms, For: time.Hour})
			if s := score(); (s.Delivered == s.Sent) != c.saved || s.Duplicated > 0 {
				t.Errorf("%+v", s)
			}
		})
	}
}

func TestBothNodesServeAClientThatMoves(t *testing.T) {
	m := build(t, scene.Roaming(0, 1))
	client, err := lab.NewRoamer(m.Mesh, [2]int{6, 7})
	check(t, err)
	defer client.Close()
	for node := 1; node <= 7; node++ {
		flags := []string{"--multipath", "redundant"}
		if node >= 6 {
			flags = append(flags, "--announce", lab.RoamingLAN.String())
		}
		check(t, m.Start(t.Context(), node, flags...))
	}
	m.run(1, fmt.Sprint("ping -n -c 1 -W 20 ", lab.RoamingClient))
	for range 2 {
		score := flow(t, testbed.Stream{From: m.Node(1).Namespace, To: client.Namespace, Source: scene.Address(1), Destination: lab.RoamingClient, Flow: scene.Flow{Rate: 20, Size: 160}}, 3*time.Second)
		testbed.Sleep(t.Context(), 525*ms)
		check(t, client.Move(t.Context(), 2*time.Second))
		// A packet whose two copies pass the client as it changes sides is missed, or heard twice.
		if s := score(); s.Sent-s.Delivered+s.Duplicated > 1 {
			t.Errorf("%+v", s)
		}
	}
	m.ctl(6, "handoff 10.0.200.5 10.0.0.7")
	during := m.run(6, "ip route show proto 156")
	m.ctl(6, "handoff 10.0.200.5 off")
	if after := m.run(6, "ip route show proto 156"); !strings.HasPrefix(during, "10.0.0.7 ") || after != "" {
		t.Errorf("the routes to neighbours are %q, and then %q", during, after)
	}
}
