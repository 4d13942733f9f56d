package e2e

import (
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/vishvananda/netlink"

	"github.com/ulfra/ulfra/internal/core/control"
	"github.com/ulfra/ulfra/internal/daemon/config"
	"github.com/ulfra/ulfra/internal/lab/air"
	"github.com/ulfra/ulfra/internal/lab/judge"
	"github.com/ulfra/ulfra/internal/lab/labtest"
	"github.com/ulfra/ulfra/internal/lab/peers"
	"github.com/ulfra/ulfra/internal/lab/scene"
	"github.com/ulfra/ulfra/internal/lab/testbed"
)

// sidecar is a square whose nodes run another routing daemon.
type sidecar struct {
	mesh
	router  peers.Router
	options peers.Options
}

func newSidecar(t *testing.T, s scene.Scene, router peers.Router, options peers.Options) sidecar {
	if router.Name == peers.Olsrd.Name {
		buildOlsrdPlugin(t)
	}
	labtest.NeedPrograms(t, router.Programs...)
	return sidecar{build(t, s), router, options}
}

func buildOlsrdPlugin(t *testing.T) {
	if os.Getenv("OLSRD_SOURCE") == "" {
		t.Skip("no package supplies olsrd: set OLSRD_SOURCE to a tree in which it is built")
	}
	if output, err := exec.Command("make", "-s", "-C", "../../plugin/olsrd", "OUT="+binaries, "CFLAGS=-O2 -Wall -Wextra -Werror").CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, output)
	}
}

func (s sidecar) startRouter(node int) { check(s.t, s.router.Start(s.Mesh, node, s.options)) }

func (s sidecar) startUlfrad(node int, flags ...string) {
	check(s.t, s.Start(s.t.Context(), node, append(s.router.Flags(s.Mesh, node), flags...)...))
}

func (m mesh) status(node int) *control.Status {
	m.t.Helper()
	reply, err := m.Node(node).Daemon.Ask(m.t.Context(), control.GetStatus)
	check(m.t, err)
	return reply.Status
}

// gateway returns the neighbour that the kernel sends a node's packets to, or zero if it has no route of a daemon's.
func (m mesh) gateway(node, destination int) int {
	routes, _ := m.Node(node).Netlink.RouteGetWithOptions(scene.Address(destination).AsSlice(), &netlink.RouteGetOptions{SrcAddr: scene.Address(node).AsSlice()})
	if len(routes) == 0 || routes[0].Gw == nil {
		return 0
	}
	return int(routes[0].Gw.To4()[3])
}

// routeChanges counts those of node 1's routes to the destinations, from now until the function is called.
func (m mesh) routeChanges(destinations ...int) func() (changes int) {
	updates, done := make(chan netlink.RouteUpdate, 1024), make(chan struct{})
	check(m.t, m.Node(1).Do(func() error { return netlink.RouteSubscribe(updates, done) }))
	return func() (changes int) {
		close(done)
		for range len(updates) {
			if u := <-updates; u.Dst != nil && u.Family == netlink.FAMILY_V4 && slices.Contains(destinations, int(u.Dst.IP.To4()[3])) {
				changes++
			}
		}
		return changes
	}
}

// awaitSquare waits until every link is in use, and ulfrad on node 1 could tell its daemon of both.
func (s sidecar) awaitSquare() {
	s.t.Helper()
	s.awaitCorners(1, 2, 3, 4)
	s.awaitPing(4)
}

func (s sidecar) awaitCorners(nodes ...int) {
	s.t.Helper()
	for _, node := range nodes {
		eventually(s.t, fmt.Sprint("node ", node, " uses both its links"), func() bool {
			routes, _ := s.Node(node).Netlink.RouteList(nil, netlink.FAMILY_V4)
			direct := 0
			for _, r := range routes {
				// OSPF spreads the route to the far corner over both.
				direct += len(r.MultiPath)
				if r.Gw.Equal(r.Dst.IP) && s.router.Routing != config.BFD && s.router.Routing != config.FRR {
					direct++
				}
			}
			return direct == 2 && s.gateway(node, 5-node) != 0
		})
	}
	eventually(s.t, "the two have found each other", func() bool {
		status := s.status(1)
		return status.BusClients == 1 && status.Interfaces[0].Links == 2 && (status.Adapter == nil || status.Adapter.Neighbours == 2)
	})
	testbed.Sleep(s.t.Context(), 2*time.Second) // for the daemons to spread what they know
}

func (s sidecar) awaitPing(to int) {
	s.t.Helper()
	eventually(s.t, "a ping is answered", func() bool {
		_, err := s.Node(1).Run("ping", "-n", "-c", "1", "-W", "1", scene.Address(to).String())
		return err == nil
	})
}

// wantTold cuts node 1's link to its relay. With no bypasses, the packets last only if the daemon is quicker than its own timers.
func (s sidecar) wantTold(streams ...testbed.Stream) {
	s.t.Helper()
	relay, before := s.gateway(1, 4), s.stats(1)
	changes := s.routeChanges(relay)
	var scores []func() judge.Score
	for _, stream := range append(streams, s.Stream(scene.Flow{From: 1, To: 4, Rate: 20, Size: 1400})) {
		scores = append(scores, flow(s.t, stream, 4*time.Second))
	}
	s.Air.Add(time.Now(), scene.Outage{Node: 1, Peer: relay, At: 525 * ms, For: 5 * time.Second})
	for _, score := range scores {
		// A daemon that deletes a route before it adds the next leaves the kernel without one for a moment.
		if got := score(); got.Delivered < got.Sent-1 || got.Duplicated > 0 {
			s.t.Errorf("%+v, %+v", got, s.stats(1))
		}
	}
	// A worse cost alone may have moved the flow, and a daemon is told only while packets wait.
	// Only a link that is gone sends the relay's own packets three hops round.
	_, _ = s.Node(1).Run("ping", "-n", "-c", "1", "-W", "1", scene.Address(relay).String())
	if changes() == 0 {
		s.t.Error("the daemon kept the link")
	}
	if after, adapter := s.stats(1), s.status(1).Adapter; after.DeclaredDown == before.DeclaredDown || (adapter != nil && (adapter.Told == 0 || adapter.Problem != "")) {
		s.t.Errorf("%+v, %+v", after, adapter)
	}
}

func (s sidecar) wantFadesUnnoticed() {
	s.t.Helper()
	s.ping(1, 2)
	changes, score, before := s.routeChanges(2), s.flow(1, 2, 2*time.Second), s.stats(1)
	for _, at := range []time.Duration{225 * ms, 825 * ms, 1425 * ms} {
		s.Air.Add(time.Now(), scene.Outage{Node: 1, Peer: 2, At: at, For: 150 * ms})
	}
	if got, after := score(), s.stats(1); got.Delivered != got.Sent || after.Vetoed < before.Vetoed+3 || after.DeclaredDown > before.DeclaredDown || changes() > 0 {
		s.t.Errorf("fades were noticed: %+v, %+v", got, after)
	}
}

func TestBabeldIsToldAndOutlivesUlfrad(t *testing.T) {
	wantToldAndIndependent(t, peers.Babeld, peers.Options{Timer: 2 * time.Second})
}

func TestBIRDIsToldAndOutlivesUlfrad(t *testing.T) {
	wantToldAndIndependent(t, peers.BIRD, peers.Options{Timer: 1200 * ms})
}

func TestFRRIsToldAndOutlivesUlfrad(t *testing.T) {
	wantToldAndIndependent(t, peers.FRR, peers.Options{Timer: 2 * time.Second, WithUlfra: true})
}

func TestOlsrdIsToldAndOutlivesUlfrad(t *testing.T) {
	wantToldAndIndependent(t, peers.Olsrd, peers.Options{WithUlfra: true})
}

func TestOlsrdTakesALinkBackWithNoHelloAndWithNoUlfrad(t *testing.T) {
	labtest.Long(t)
	s := newSidecar(t, square(), peers.Olsrd, peers.Options{WithUlfra: true})
	for node := 1; node <= 4; node++ {
		s.startUlfrad(node, "--bridge", "off")
		s.startRouter(node)
	}
	direct := func() bool { return s.gateway(1, 2) == 2 }
	withdraw := func() {
		s.awaitSquare()
		s.cut(1, 2, 3*time.Second)
		score := s.flow(1, 2, time.Second)
		eventually(t, "olsrd has withdrawn the link", func() bool { return !direct() })
		score()
	}
	neighbour := s.Node(2).Others[0]
	withdraw()
	neighbour.Signal(syscall.SIGSTOP)
	eventually(t, "olsrd uses the link again, though its neighbour is silent", direct)
	neighbour.Signal(syscall.SIGCONT)

	withdraw()
	s.Node(1).Daemon.Stop(syscall.SIGKILL)
	eventually(t, "a hello has brought the link back", direct)
}

func wantToldAndIndependent(t *testing.T, router peers.Router, options peers.Options) {
	labtest.Long(t)
	flags := []string{"--lfn", "500ms", "--bridge", "off", "--max-age", "5s"}
	s := newSidecar(t, square(), router, options)
	var ipv6 []testbed.Stream
	for node := 1; node <= 4; node++ {
		check(t, s.Node(node).Up("w0", netip.PrefixFrom(v6(node), 128).String()))
		if node%2 == 0 {
			s.startUlfrad(node, flags...)
		}
		s.startRouter(node)
		if node%2 == 1 {
			s.startUlfrad(node, flags...)
		}
	}
	if router.Routing == config.Babeld {
		ipv6 = append(ipv6, s.Stream(scene.Flow{From: 1, To: 4, Rate: 20, Size: 1400}))
		ipv6[0].Source, ipv6[0].Destination = v6(1), v6(4)
	}
	s.awaitSquare()
	s.wantFadesUnnoticed()
	s.wantTold(ipv6...)
	s.awaitSquare()

	s.Node(1).Daemon.Signal(syscall.SIGSTOP)
	s.awaitPing(4)
	s.Node(1).Daemon.Stop(syscall.SIGKILL)
	testbed.Sleep(t.Context(), 3*time.Second) // FRR's neighbours lose their sessions
	eventually(t, "there is a route", func() bool { return s.gateway(1, 4) != 0 })
	relay := s.gateway(1, 4)
	s.cut(1, relay, 12*time.Second)
	eventually(t, "the daemon has found the failure by itself", func() bool { return s.gateway(1, 4) == 5-relay })

	s.startUlfrad(1, flags...)
	for _, p := range s.Node(1).Others {
		p.Signal(syscall.SIGSTOP)
	}
	s.awaitPing(5 - relay)
	s.stats(1)
	for _, p := range s.Node(1).Others {
		p.Stop(syscall.SIGTERM)
	}
	s.startRouter(1)
	s.awaitCorners(1) // olsrd's peers distrust a restarted node's messages for longer
	s.wantTold()
}

func TestFRRKeepsItsRoutesThroughARestartOfUlfrad(t *testing.T) {
	labtest.Long(t)
	// BFD takes 4 s to give up by itself: less than the restart, and more than ulfrad rides out.
	s := newSidecar(t, square(), peers.FRR, peers.Options{Timer: time.Second, BFDMisses: 8, WithUlfra: true})
	s.startUlfrad(1)
	eventually(t, "it says what is missing", func() bool { return strings.Contains(s.status(1).Adapter.Problem, "--dplaneaddr") })
	for node := 1; node <= 4; node++ {
		// Node 3 has FRR's own BFD, so ours meets another's on the wire.
		s.options.WithUlfra = node != 3
		if node%2 == 0 {
			s.startUlfrad(node)
		}
		s.startRouter(node)
	}
	check(t, s.Start(t.Context(), 3, "--routing", "bfd"))
	s.awaitSquare()
	changes := s.routeChanges(4, 2)
	s.Node(2).Daemon.Stop(syscall.SIGTERM)
	testbed.Sleep(t.Context(), 5*time.Second)
	s.startUlfrad(2)
	s.awaitSquare()
	if changes() > 0 {
		t.Error("the route changed")
	}
	// BFD's packets keep to their link, though the route to the neighbour leads elsewhere.
	strays := count(t, s.Node(3).Namespace, "ip daddr 10.0.0.2 udp dport 3784")
	s.run(1, "ip route add 10.0.0.2 via 10.0.0.3")
	testbed.Sleep(t.Context(), time.Second)
	if strays() > 0 {
		t.Error("BFD's packets took the route")
	}
	there, back := s.flow(1, 3, time.Second), s.flow(3, 1, time.Second)
	s.cut(1, 3, time.Hour)
	eventually(t, "both ends are told", func() bool { return s.status(1).Adapter.Notices == 1 && s.status(3).Adapter.Notices == 1 })
	there()
	back()
	if !s.status(1).Bypassing {
		t.Error("plain OSPF gets no bypasses")
	}
}

func TestAnAuthenticatedProtocolGetsNoBypasses(t *testing.T) {
	labtest.Long(t)
	t.Parallel()
	for _, router := range []peers.Router{peers.Babeld, peers.BIRD} {
		t.Run(router.Name, func(t *testing.T) {
			s := newSidecar(t, scene.Line(3), router, peers.Options{Timer: 500 * ms, Key: "a lab's key"})
			for node := 1; node <= 3; node++ {
				s.startUlfrad(node, "--lfn", "1s")
				s.startRouter(node)
			}
			eventually(t, "there are routes", func() bool { return s.gateway(1, 3) == 2 && s.gateway(3, 1) == 2 })
			testbed.Sleep(t.Context(), 2*time.Second)
			s.wantFadesUnnoticed()
			if status := s.status(1); status.Bypassing || strings.Contains(status.Adapter.Problem, "authentication is on") != (router.Name == "babeld") {
				t.Errorf("%+v, %+v", status, status.Adapter)
			}
		})
	}
}

// The other tests lengthen the lfn and turn bypasses off, to show the daemon's own part. This one is what a user gets.
func TestWithTheDefaultsADeadRelayCostsNoPacket(t *testing.T) {
	t.Parallel()
	labtest.Long(t)
	for _, router := range []peers.Router{peers.Babeld, peers.BIRD, peers.FRR} {
		t.Run(router.Name, func(t *testing.T) {
			onAth9k := square()
			onAth9k.Driver = scene.Ath9k
			s := newSidecar(t, onAth9k, router, peers.Options{WithUlfra: true})
			for node := 1; node <= 4; node++ {
				s.startUlfrad(node)
				s.startRouter(node)
			}
			testbed.Sleep(t.Context(), router.Settle/2)
			s.awaitSquare()
			score := s.flow(1, 4, 4*time.Second)
			for i, relay := range []int{2, 3} { // OSPF may have hashed the flow to either
				s.Air.Add(time.Now(), scene.Outage{Node: relay, At: 525*ms + time.Duration(i)*2*time.Second, For: 1500 * ms})
			}
			if got := score(); got.Delivered != got.Sent || got.Duplicated > 0 || s.stats(1).DeclaredDown == 0 {
				t.Errorf("%+v, %+v", got, s.stats(1))
			}
		})
	}
}

func TestAPeerThatCannotStartIsReportedWithItsOutput(t *testing.T) {
	t.Parallel()
	labtest.NeedRoot(t)
	labtest.NeedPrograms(t, "bird")
	m, err := testbed.Build(t.Context(), scene.Line(1), &air.Radios{}, binary("ulfrad"))
	check(t, err)
	defer m.Close()
	check(t, os.WriteFile(m.Path(1, "conf"), []byte("nonsense"), 0o600), m.StartOther(1, "bird", "-f", "-c", m.Path(1, "conf"), "-s", m.Path(1, "bird")))
	eventually(t, "its end is noticed", func() bool { return m.CheckOthers() != nil })
	if err := m.CheckOthers(); !strings.Contains(err.Error(), "node 1: bird has ended") || !strings.Contains(err.Error(), "syntax error") {
		t.Error(err)
	}
}
