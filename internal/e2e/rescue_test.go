package e2e

import (
	"fmt"
	"io"
	"net"
	"net/netip"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/ulfra/ulfra/internal/lab"
	"github.com/ulfra/ulfra/internal/lab/judge"
	"github.com/ulfra/ulfra/internal/lab/labtest"
	"github.com/ulfra/ulfra/internal/lab/peers"
	"github.com/ulfra/ulfra/internal/lab/scene"
	"github.com/ulfra/ulfra/internal/lab/testbed"
)

// A rescue must never break a connection. Each of these scenes once made ulfra do worse than no ulfra.

func loadScene(t *testing.T, name string, routing scene.Routing) scene.Scene {
	s, err := scene.Load("../../docs/scenes/" + name + ".toml")
	check(t, err)
	s.Routing = routing
	return s
}

// underBoth runs a test under babeld and under AODV.
func underBoth(t *testing.T, test func(t *testing.T, routing scene.Routing)) {
	t.Parallel()
	t.Run("babeld", func(t *testing.T) { test(t, scene.Babeld) })
	t.Run("AODV", func(t *testing.T) { test(t, scene.AODV) })
}

// startSettled waits until babeld has left any dearer route that it heard of first. The first flow's shortest way is by node 2.
func startSettled(t *testing.T, s scene.Scene) mesh {
	m, f := startSite(t, s), s.Flows[0]
	by2 := func(node int, to netip.Addr) bool {
		return strings.Contains(m.run(node, fmt.Sprint("ip route get ", to)), "via 10.0.0.2 ")
	}
	eventually(t, "the shortest way is in use", func() bool {
		return s.Routing == scene.AODV || f.Download || (by2(1, f.Destination()) && (!f.TCP || f.To < 0 || by2(f.To, scene.Address(1))))
	})
	return m
}

func (m mesh) want(right func(testbed.Result) bool) {
	m.t.Helper()
	var story strings.Builder
	r, err := m.Play(m.t.Context(), func(l testbed.Line) { fmt.Fprintf(&story, "%v node %d %s\n", l.At, l.Node, l.Text) })
	check(m.t, err)
	if !right(r) {
		m.t.Errorf("%+v\n%s", r, story.String())
	}
}

func isWhole(r testbed.Result) bool {
	return r.Delivered == r.Sent && !r.Broken && r.Moved+r.Misdelivered+r.Untranslated == 0
}

// losesOnlyTheBlink allows for the 65 packets that 1.3 s take.
func losesOnlyTheBlink(r testbed.Result) bool {
	return r.Sent-r.Delivered <= 65 && r.Misdelivered == 0 && r.DeclaredDown > 0
}

func TestRescues(t *testing.T) {
	t.Parallel()
	for name, right := range map[string]func(testbed.Result) bool{
		"two-gateways":  func(r testbed.Result) bool { return isWhole(r) && r.DeclaredDown > 0 },
		"private-lan":   losesOnlyTheBlink,
		"closed-relay":  losesOnlyTheBlink,
		"strict-relays": func(r testbed.Result) bool { return isWhole(r) && r.Suspected > 0 },
		"handed-back":   func(r testbed.Result) bool { return isWhole(r) && r.DeclaredDown > 0 },
		"robot-away":    func(r testbed.Result) bool { return r.LongestDelay <= time.Second && r.Delivered > 150 },
	} {
		t.Run(name, func(t *testing.T) {
			underBoth(t, func(t *testing.T, routing scene.Routing) { startSettled(t, loadScene(t, name, routing)).want(right) })
		})
	}
	t.Run("joystick", func(t *testing.T) {
		startSite(t, loadScene(t, "joystick", scene.Babeld)).want(func(r testbed.Result) bool { return isWhole(r) && r.Suspected > 0 })
	})
}

// The relay's owner has not said that it refuses transit, so only the trial can show that.
func TestAODVLeavesARelayWhoseFirewallDropsItsPackets(t *testing.T) {
	m := build(t, loadScene(t, "closed-relay", scene.AODV))
	check(t, m.BuildSite(), m.StartAll(t.Context()))
	m.want(func(r testbed.Result) bool { return losesOnlyTheBlink(r) && m.stats(1).TrialsFailed > 0 })
}

func TestAHealthyAODVMeshKeepsBothDirectionsOnOnePath(t *testing.T) {
	s := loadScene(t, "strict-relays", scene.AODV)
	s.Nodes, s.Links, s.Outages, s.Duration, s.Flows[0].Rate = 4, square().Links, nil, time.Second, 50
	m := startSite(t, s)
	for range 8 {
		m.want(isWhole)
	}
}

func TestAFlowMovesToAnotherGatewayWhenItsOwnHasDied(t *testing.T) {
	underBoth(t, func(t *testing.T, routing scene.Routing) {
		s := loadScene(t, "two-gateways", routing)
		s.Flows, s.Outages, s.Duration = s.Flows[1:], []scene.Outage{{Node: 2, At: time.Second, For: time.Hour}}, 6*time.Second
		// It may lose what is sent in 3 s, less what is still young enough at the end of them.
		startSettled(t, s).want(func(r testbed.Result) bool { return r.Moved > 0 && r.Sent-r.Delivered <= 2*s.Flows[0].Rate })
	})
}

func TestARouteThatIsWithdrawnOnPurposeHoldsNothing(t *testing.T) {
	s := chain(scene.Babeld, 3*time.Second)
	s.Flows[0].Withdraw = time.Second
	m := startSite(t, s)
	m.want(func(r testbed.Result) bool { return isWhole(r) && m.stats(1).Taken < 10 })
}

// slowConnections makes 2,000 short connections from node 1 to 400 servers within 8 s, and counts those that take over a second.
func (m mesh) slowConnections() int {
	const connections, servers, pause = 2000, 400, 4 * ms
	t := m.t
	run(t, m.Internet, "ip route add local 198.51.0.0/16 dev lo")
	var listener net.Listener
	check(t, m.Internet.Do(func() (err error) {
		listener, err = net.Listen("tcp4", ":80")
		return err
	}))
	defer func() { _ = listener.Close() }()
	go func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			_, _ = conn.Write([]byte("a short page"))
			_ = conn.Close()
		}
	}()
	fetch := func(server int) error {
		var conn net.Conn
		err := m.Node(1).Do(func() (err error) {
			conn, err = net.DialTimeout("tcp4", fmt.Sprintf("198.51.%d.%d:80", 1+server/200, 1+server%200), time.Second)
			return err
		})
		if err != nil {
			return err
		}
		defer func() { _ = conn.Close() }()
		_ = conn.SetDeadline(time.Now().Add(time.Second))
		_, err = io.ReadAll(conn)
		return err
	}
	eventually(t, "there is a way", func() bool { return fetch(0) == nil })
	start := time.Now()
	for i := range 8 {
		m.Air.Add(start, scene.Outage{Node: 1, Peer: 2 + i%2, At: time.Duration(1+i) * 900 * ms, For: 60 * ms})
	}
	var slow atomic.Int32
	var fetches sync.WaitGroup
	for i := range connections {
		testbed.Sleep(t.Context(), time.Until(start.Add(time.Duration(i)*pause)))
		fetches.Go(func() {
			if fetch(i%servers) != nil {
				slow.Add(1)
			}
		})
	}
	fetches.Wait()
	return int(slow.Load())
}

func TestNoMoreShortConnectionsAreSlowThanAlone(t *testing.T) {
	labtest.Long(t)
	for name, routing := range map[string]scene.Routing{"babeld": scene.Babeld, "AODV": scene.AODV} {
		t.Run(name, func(t *testing.T) {
			s := loadScene(t, "handed-back", routing)
			labtest.NeedPrograms(t, lab.Programs(s)...)
			with, without := buildAlone(t, s), buildAlone(t, s.WithoutUlfra())
			var starts errgroup.Group
			starts.Go(func() error { return lab.StartSite(t.Context(), with.Mesh) })
			check(t, lab.StartSite(t.Context(), without.Mesh), starts.Wait())
			slow, alone := with.slowConnections(), without.slowConnections()
			t.Logf("%d are slow, and %d alone", slow, alone)
			_, untranslated, err := with.Strays()
			check(t, err)
			if slow > alone || untranslated > 0 {
				t.Errorf("%d packets have left untranslated", untranslated)
			}
		})
	}
}

func TestAMeshWithBabelsKeysGetsBypassesFromAKeyFile(t *testing.T) {
	labtest.Long(t)
	site := square()
	site.Duration, site.Flows = 5*time.Second, []scene.Flow{{From: 1, To: 4, Rate: 50, Size: 1400, TCP: true}, {From: 1, To: 4, Rate: 100, Size: 1400}, {From: 4, To: 1, Rate: 20, Size: 100}}
	s := newSidecar(t, site, peers.Babeld, peers.Options{Timer: time.Second, Key: "a lab's key", WithUlfra: true})
	keys := s.Path(0, "keys")
	check(t, os.WriteFile(keys, []byte("another secret, for ulfrad alone\n"), 0o600))
	for node := 1; node <= 4; node++ {
		s.startUlfrad(node, "--key-file", keys)
		s.startRouter(node)
	}
	s.awaitSquare()
	// babeld may yet change its mind, so the relay is chosen as it is cut.
	defer time.AfterFunc(1610*ms, func() { s.cut(s.gateway(1, 4), 0, time.Hour) }).Stop()
	s.want(func(r testbed.Result) bool {
		return isWhole(r) && s.stats(1).BypassesFound+s.stats(4).BypassesFound > 0 && s.stats(1).UnsealedFrames == 0
	})
}

func TestNothingOfOursOutlastsAKill(t *testing.T) {
	m := build(t, scene.Line(2))
	uplink := labtest.Namespace(t)
	check(t, m.Node(1).Wire("wan", uplink, "eth0"), m.Node(1).Up("wan", "100.64.9.2/30"))
	m.run(1, "ip route add default via 100.64.9.1", "ip route add 10.9.0.0/24 via 10.0.0.2")
	check(t, m.StartAll(t.Context(), "--routing", "external", "--bridge", "on"))
	m.run(1, "ip route del 10.9.0.0/24")
	ours := func() string { return m.run(1, "ip route show table all proto 157") }
	eventually(t, "a route stands in", func() bool { return ours() != "" })
	m.Node(1).Daemon.Stop(syscall.SIGKILL)
	eventually(t, "it is gone", func() bool { return ours() == "" && !strings.Contains(m.run(1, "ip rule"), "lookup 65") })
	wantText(t, m.run(1, "ip route get 10.9.0.1"), "dev wan")
}

func TestAnObserverSurvivesAFadeOnADriverThatGivesFramesBack(t *testing.T) {
	s := scene.Line(2)
	s.Duration, s.Flows = 2*time.Second, []scene.Flow{{From: 1, To: 2, Rate: 100, Size: 100}}
	s.Outages = []scene.Outage{{Node: 1, Peer: 2, At: time.Second, For: 100 * ms}}
	m := start(t, s, "--observe", "--routing", "external", "--feedback", "monitor")
	m.want(func(r testbed.Result) bool { return r.Suspected > 0 && r.Estimate.Lost > 0 })
}

func TestARelayThatComesBackWithAnotherMACIsFoundAtOnce(t *testing.T) {
	for _, away := range []time.Duration{time.Second, 4 * time.Second} {
		t.Run(away.String(), func(t *testing.T) {
			m := start(t, scene.Line(3))
			m.ping(1, 3)
			const rate = 20
			stream := func(from, to int) func() judge.Score {
				return flow(t, m.Stream(scene.Flow{From: from, To: to, Rate: rate, Size: 100}), away+3*time.Second)
			}
			scores := []func() judge.Score{stream(1, 3), stream(3, 1)}
			testbed.Sleep(t.Context(), 500*ms)
			m.cut(2, 0, away)
			m.Node(2).Daemon.Stop(syscall.SIGTERM)
			check(t, m.radios.Replace(2, m.Node(2).Namespace), m.Start(t.Context(), 2))
			for _, score := range scores {
				if s := score(); s.Sent-s.Delivered > int(away.Seconds()*rate) {
					t.Errorf("%+v\n%s%s", s, m.ctl(1, "history"), m.ctl(3, "history"))
				}
			}
		})
	}
}
