package e2e

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/ulfra/ulfra/internal/core/control"
	"github.com/ulfra/ulfra/internal/lab/labtest"
	"github.com/ulfra/ulfra/internal/lab/scene"
	"github.com/ulfra/ulfra/internal/lab/testbed"
	"github.com/ulfra/ulfra/internal/linux/ctlsock"
)

func idleLadder() scene.Scene { return scene.Ladder(1, 0, 0, 1) }

func (m mesh) nextHop(node, destination int) (hop int) {
	m.t.Helper()
	// A packet can take a new route before ulfrad has read the kernel's notice of it.
	eventually(m.t, fmt.Sprintf("node %d shows a route to %d", node, destination), func() bool {
		reply, err := m.Node(node).Daemon.Ask(m.t.Context(), control.GetRoutes)
		check(m.t, err)
		i := slices.IndexFunc(reply.Routes, func(r control.Route) bool { return r.Destination.Addr() == scene.Address(destination) })
		if i >= 0 {
			hop = int(reply.Routes[i].NextHop.As4()[3])
		}
		return i >= 0
	})
	return hop
}

func TestTheFirstPacketArrives(t *testing.T) {
	m := start(t, idleLadder())
	if frames := m.IdleFrames(t.Context(), 2*time.Second); frames != 0 {
		t.Errorf("an idle mesh sent %d frames", frames)
	}
	m.ping(1, 6)
	m.run(6, "ping -n -c 1 -W 20 -s 4000 10.0.0.2") // larger than the MTU
	taken := m.stats(1).Taken
	wantAll(t, m.flow(1, 6, 8*time.Second)())
	if s := m.stats(1); taken != 1 || s.Taken != taken || s.AODV.Discoveries != 1 {
		t.Errorf("a route in use must live on, and its packets stay in the kernel: %+v", s)
	}
}

func TestAFadeLosesNothingAndRoutingNeverHears(t *testing.T) {
	m := start(t, scene.Line(3), "--lfn", "2s")
	m.ping(1, 3)
	for sender := 1; sender <= 2; sender++ { // local packets, then forwarded ones
		score := m.flow(1, 3, 2*time.Second)
		m.Air.Add(time.Now(), scene.Outage{Node: sender, Peer: sender + 1, At: 525 * ms, For: 500 * ms})
		wantAll(t, score())
		if s := m.stats(sender); s.Vetoed == 0 || s.FailedFrames == 0 || s.Taken <= s.FailedFrames+1 {
			t.Errorf("node %d: %+v", sender, s)
		}
	}
	for node := 1; node <= 3; node++ {
		if s := m.stats(node); s.DeclaredDown+s.AODV.RERRSent+s.Dropped > 0 {
			t.Errorf("node %d: %+v", node, s)
		}
	}
}

func TestRawFeedbackTakesAFadeForAFailure(t *testing.T) {
	m := start(t, scene.Line(3))
	m.run(1, binary("ulfractl")+" --socket "+m.Node(1).Daemon.Socket+" set lfn 0")
	m.ping(1, 3)
	score := m.flow(1, 3, 3*time.Second)
	m.Air.Add(time.Now(), scene.Outage{Node: 1, Peer: 2, At: 525 * ms, For: 150 * ms})
	wantAll(t, score())
	if s := m.stats(1); s.DeclaredDown == 0 || s.Vetoed > 0 {
		t.Errorf("%+v", s)
	}
}

// The link is cut before the relay, so that no packet is inside it when it goes.
func TestPacketsOutliveTheirRelay(t *testing.T) {
	m := start(t, idleLadder())
	m.ping(1, 6)
	for node := 1; node <= 3; node = m.nextHop(node, 6) { // the source, then the first relay
		relay := m.nextHop(node, 6)
		score := m.flow(1, 6, 3*time.Second)
		m.Air.Add(time.Now(), scene.Outage{Node: node, Peer: relay, At: 525 * ms, For: time.Hour}, scene.Outage{Node: relay, At: 625 * ms, For: time.Hour})
		wantAll(t, score())
		if s := m.stats(node); m.nextHop(node, 6) == relay || s.FailedFrames == 0 || s.DeclaredDown == 0 {
			t.Errorf("node %d: %+v", node, s)
		}
	}
}

func TestATCPTransferEndsIntact(t *testing.T) {
	m := start(t, idleLadder())
	d := m.download(1, 6)
	m.Air.Add(time.Now(), scene.Ladder(1, 10, time.Minute, 1).Outages...)
	eventually(t, "links have failed", func() bool { return m.stats(1).DeclaredDown+m.stats(2).DeclaredDown+m.stats(3).DeclaredDown >= 2 })
	d.awaitMore()
	d.end()
}

func TestAnUnreachableDestinationGetsAnICMPError(t *testing.T) {
	labtest.Long(t)
	m := start(t, scene.Line(2))
	// A host behind node 1, whose packets are forwarded.
	host := labHost(t, m, 1)
	failures := make(chan error, 2)
	for _, do := range []func(func() error) error{m.Node(1).Do, host.Do} {
		go func() {
			failures <- do(func() error {
				_, err := (&net.Dialer{Timeout: time.Minute}).Dial("tcp", "10.0.0.99:80")
				return err
			})
		}()
	}
	for range 2 {
		if err := <-failures; !errors.Is(err, syscall.EHOSTUNREACH) {
			t.Errorf("the sender got %v", err)
		}
	}
	// A last SYN may still be on its way, so the counts are those of the empty moment.
	var s *control.Stats
	eventually(t, "the cache is empty", func() bool { s = m.stats(1); return s.Held == 0 })
	if s.DroppedBy["purged"] < 2 || s.DroppedBy["purged"] != s.Taken || s.HeldBytes != 0 {
		t.Errorf("%+v", s)
	}
}

func TestADeadDestinationBlocksNoSocket(t *testing.T) {
	m := start(t, scene.Line(2), "--max-age", "12s")
	conn, err := testbed.ListenUDP(m.Node(1).Namespace, scene.Address(1))
	check(t, err, conn.SetWriteDeadline(time.Now().Add(9*time.Second)))
	defer func() { _ = conn.Close() }()
	for range 300 { // three times what the socket may have in the kernel
		_, err := conn.WriteToUDPAddrPort(make([]byte, 1400), netip.AddrPortFrom(scene.Address(99), 9))
		check(t, err)
	}
	// The budget for originals is spent, so these are held as copies.
	wantAll(t, m.flow(1, 2, 500*ms)())
	if s := m.stats(1); s.Held != 300 {
		t.Errorf("%+v", s)
	}
}

func TestIPv6IsSalvagedBesideAnotherRoutingDaemon(t *testing.T) {
	m := build(t, idleLadder())
	for _, node := range []int{1, 2, 3, 4} {
		check(t, m.Node(node).Up("w0", netip.PrefixFrom(v6(node), 128).String(), "fe80::"+v6(node).String()[6:]+"/64"), m.Node(node).Sysctl("ipv6/conf/all/forwarding", "1"))
	}
	m.run(1, "ip route add fd00::/64 via fe80::2 dev w0")
	m.run(2, "ip route add fd00::4 dev w0")
	m.run(3, "ip route add fd00::4 dev w0")
	check(t, m.StartAll(t.Context(), "--routing", "external", "--feedback", "monitor"))
	stream := m.Stream(scene.Flow{From: 1, To: 4, Rate: 20, Size: 1400})
	stream.Source, stream.Destination = v6(1), v6(4)
	score := flow(t, stream, 4*time.Second)
	m.Air.Add(time.Now(), scene.Outage{Node: 1, Peer: 2, At: 1525 * ms, For: time.Hour})
	eventually(t, "the link is down", func() bool { return m.stats(1).DeclaredDown > 0 })
	m.run(1, "ip route del fd00::/64 via fe80::2 dev w0 metric 1024", "ip route add fd00::/64 via fe80::3 dev w0")
	// While there was no route at all, the kernel may have refused a packet or two.
	if s, stats := score(), m.stats(1); s.Delivered < s.Sent-2 || s.Reordered > 0 || stats.FailedFrames == 0 || stats.MalformedFrames > 0 || stats.Released != stats.Taken || stats.Taken < 4 {
		t.Errorf("%+v, %+v", s, stats)
	}
}

func v6(node int) netip.Addr { return netip.AddrFrom16([16]byte{0: 0xfd, 15: byte(node)}) }

func TestWatchTellsTheStoryInOrder(t *testing.T) {
	m := start(t, scene.Line(2), "--lfn", "2s")
	m.ping(1, 2)
	m.stats(1) // answered only once that packet's own release has been told
	session, err := ctlsock.Open(t.Context(), m.Node(1).Daemon.Socket, control.Request{Command: control.Watch})
	check(t, err)
	defer session.Close()
	m.cut(1, 2, 700*ms)
	m.ping(1, 2)
	ctx, stop := context.WithTimeout(t.Context(), 30*time.Second)
	defer stop()
	var story []string
	check(t, session.Follow(ctx, func(e control.Event) error {
		story = append(story, string(e.Kind))
		if e.Kind == control.Release {
			stop()
		}
		return nil
	}))
	if got := strings.Join(story, " "); got != "suspect veto release" {
		t.Errorf("the story is %q", got)
	}
}

// The relay's repair finds only the way through the source, whose kernel would not forward a packet with its own
// address, and whose NAT would take it for a new connection. So the source sends the packets again from its log.
func TestPacketsThatARelayTurnsBackAreSentAgainByTheirSource(t *testing.T) {
	for _, masquerade := range []bool{false, true} {
		t.Run(fmt.Sprint("masquerade ", masquerade), func(t *testing.T) {
			m := start(t, square())
			stream := m.Stream(scene.Flow{From: 1, To: 4, Rate: 20, Size: 1400})
			if masquerade {
				stream.From, stream.Source = labHost(t, m, 1), hostAddress
				m.run(1, `nft add table ip fw ; add chain ip fw out { type nat hook postrouting priority 100 ; } ;
					add rule ip fw out ip saddr 192.168.7.2 masquerade random`)
			}
			m.ping(1, 4)
			relay, returned := m.nextHop(1, 4), count(t, m.Node(1).Namespace, "iifname w0 ip saddr 10.0.0.1 ip daddr 10.0.0.4")
			score := flow(t, stream, 2*time.Second)
			m.Air.Add(time.Now(), scene.Outage{Node: relay, Peer: 4, At: 525 * ms, For: time.Hour})
			if s, back := score(), returned(); s.Delivered != s.Sent || s.Duplicated > 0 || back > 0 || m.stats(relay).Unneeded == 0 {
				t.Errorf("%d were handed back: %+v", back, s)
			}
		})
	}
}

// Unanswered, Linux's own timer would make three requests before it gives up.
func TestARPIsRepeatedOftenEnoughToOutlastAFade(t *testing.T) {
	m := start(t, scene.Line(2))
	m.run(2, "nft add table arp deaf ; add chain arp deaf in { type filter hook input priority 0 ; } ; add rule arp deaf in numgen inc mod 1000 < 5 drop")
	m.run(1, "ip route add 10.0.0.2 dev w0 metric 1")
	m.ping(1, 2)
	if s := m.stats(1); s.DeclaredDown > 0 {
		t.Errorf("%+v", s)
	}
}
