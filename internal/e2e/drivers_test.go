package e2e

import (
	"os/exec"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/ulfra/ulfra/internal/core/control"
	"github.com/ulfra/ulfra/internal/lab/labtest"
	"github.com/ulfra/ulfra/internal/lab/netns"
	"github.com/ulfra/ulfra/internal/lab/scene"
	"github.com/ulfra/ulfra/internal/lab/testbed"
)

func (m mesh) feedback(node int) control.Interface {
	reply, err := m.Node(node).Daemon.Ask(m.t.Context(), control.GetStatus)
	check(m.t, err)
	return reply.Status.Interfaces[0]
}

func TestAFaultyDriverIsFoundOut(t *testing.T) {
	for _, fault := range []scene.FaultKind{scene.AcksEverything, scene.NoStatus} {
		t.Run(string(fault), func(t *testing.T) {
			m := start(t, idleLadder())
			m.ping(1, 6)
			m.Air.Spoil(time.Now(), scene.Fault{Node: 1, Kind: fault})
			relay, score := m.nextHop(1, 6), m.flow(1, 6, 8*time.Second)
			m.Air.Add(time.Now(), scene.Outage{Node: relay, At: 2 * time.Second, For: time.Hour})
			s, log := score(), m.Node(1).Daemon.Output()
			if s.Delivered < s.Sent/2 || m.nextHop(1, 6) == relay || m.feedback(1).Feedback != "probe" || strings.Count(log, "feedback is now probe") != 1 {
				t.Errorf("%+v, %+v\n%s", s, m.feedback(1), log)
			}
		})
	}
}

func TestProbesAloneFindAFailureAndRestWhenIdle(t *testing.T) {
	m := start(t, idleLadder(), "--feedback", "probe")
	m.ping(1, 6)
	relay, score := m.nextHop(1, 6), m.flow(1, 6, 4*time.Second)
	m.Air.Add(time.Now(), scene.Outage{Node: 1, Peer: relay, At: 2 * time.Second, For: time.Hour})
	if s := score(); s.Delivered != s.Sent || !m.feedback(1).Copies || m.nextHop(1, 6) == relay {
		t.Errorf("%+v", s)
	}
	eventually(t, "the mesh is quiet", func() bool { return m.IdleFrames(t.Context(), 3*time.Second) == 0 })
}

func TestBroadcastsReportedAsFailedAreIgnored(t *testing.T) {
	m := start(t, scene.Line(2))
	m.Air.Spoil(time.Now(), scene.Fault{Node: 1, Kind: scene.FailsBroadcasts})
	m.ping(1, 2)
	if s := m.stats(1); s.Suspected+s.FailedFrames > 0 || m.feedback(1).Links != 1 {
		t.Errorf("%+v", s)
	}
}

func TestTuneAdvisesWhatAutoHasLearnt(t *testing.T) {
	m := buildAlone(t, scene.Line(2)) // a busy machine lengthens the fades that it learns from
	check(t, m.StartAll(t.Context(), "--lfn", "auto"))
	m.ping(1, 2)
	score := m.flow(1, 2, 4*time.Second)
	m.Air.Add(time.Now(), scene.Outage{Node: 1, Peer: 2, At: 525 * ms, For: 400 * ms}, scene.Outage{Node: 1, Peer: 2, At: 2525 * ms, For: 250 * ms})
	wantAll(t, score())
	if s := m.stats(1); s.DeclaredDown != 1 || s.Vetoed != 1 {
		t.Errorf("the first fade must be a false alarm, and the second vetoed: %+v", s)
	}
	output := m.run(1, binary("ulfractl")+" --socket "+m.Node(1).Daemon.Socket+" tune --apply")
	reply, err := m.Node(1).Daemon.Ask(t.Context(), control.Tune)
	check(t, err)
	if tuning := reply.Tuning; tuning.Fades != 2 || *tuning.Value != tuning.Advice || !strings.Contains(strings.Join(strings.Fields(output), " "), "0 of 2 advised") {
		t.Errorf("%+v\n%s", tuning, output)
	}
	t.Log(output)
}

func TestASilentDriverIsFoundOutBeforeAnyLinkFails(t *testing.T) {
	m := start(t, idleLadder())
	m.ping(1, 6)
	if f := m.feedback(1); f.Feedback != "monitor" {
		t.Fatalf("%+v", f)
	}
	m.Air.Spoil(time.Now(), scene.Fault{Node: 1, Kind: scene.NoStatus})
	relay, score := m.nextHop(1, 6), m.flow(1, 6, 10*time.Second)
	eventually(t, "probes have taken over", func() bool { return m.feedback(1).Feedback == "probe" })
	time.Sleep(200 * ms)
	m.cut(1, relay, time.Hour)
	if s, f := score(), m.feedback(1); s.Delivered != s.Sent || m.nextHop(1, 6) == relay || !strings.Contains(f.Reason, "monitor reports nothing") {
		t.Errorf("%+v, %+v", s, f)
	}
}

func TestARadioWithNoUsableFeedbackRunsOnHellos(t *testing.T) {
	m := build(t, scene.Line(2))
	m.Air.Spoil(time.Now(), scene.Fault{Node: 1, Kind: scene.NoStatus})
	// Node 2 answers ordinary ARP, and no echo.
	m.run(2, "nft add table arp fw ; add chain arp fw in { type filter hook input priority 0 ; } ; add rule arp fw in arp saddr ip 0.0.0.0 drop")
	check(t, m.StartAll(t.Context(), "--hello-interval", "200ms"))
	ping, err := testbed.StartProcess(m.Node(1).Namespace, exec.Command("ping", "-n", "-i", "0.1", "-w", "60", "10.0.0.2"))
	check(t, err)
	defer ping.Stop(syscall.SIGKILL)
	eventually(t, "node 2 answers hellos", func() bool { return m.stats(2).Hellos > 3 })
	if f := m.feedback(1); f.Feedback != "hello" || !strings.Contains(f.Reason, "no neighbour answers") || m.stats(1).DeclaredDown > 0 {
		t.Errorf("%+v, %+v", f, m.stats(1))
	}
	m.cut(1, 2, time.Hour)
	eventually(t, "the link is down", func() bool { return m.stats(1).DeclaredDown > 0 })
}

// The two wires have one name, index and address, and differ only in their namespace.
func TestTheHookSeesWhatOurOwnWireDropsAndNoMore(t *testing.T) {
	t.Parallel()
	var daemons []*testbed.Daemon
	var near, far *netns.Namespace
	for range 2 {
		near, far = labtest.Namespace(t), labtest.Namespace(t)
		check(t, near.Wire("e0", far, "e0"))
		run(t, near, "ip link set e0 address 02:00:00:00:00:01")
		check(t, near.Up("e0", "10.0.0.1/24"), far.Up("e0", "10.0.0.2/24"))
		daemons = append(daemons, daemon(t, near, "--interface", "e0", "--routing", "external", "--feedback", "ebpf"))
		run(t, near, "ping -n -c 1 -W 20 10.0.0.2")
	}
	stream := testbed.Stream{From: near, To: far, Source: scene.Address(1), Destination: scene.Address(2), Flow: scene.Flow{Rate: 1000, Size: 1400}}
	run(t, near, "tc qdisc add dev e0 root tbf rate 1mbit burst 3000 limit 6000")
	if s := flow(t, stream, 300*ms)(); s.Delivered == s.Sent || stats(t, daemons[1]).Suspected > 0 {
		t.Errorf("a full queue is no failure: %+v, %+v", s, stats(t, daemons[1]))
	}
	run(t, near, "tc qdisc del dev e0 root")

	// The driver drops what is too large for the far end. The link falls silent too, so that the frames wait.
	run(t, far, "ip link set e0 mtu 1000 arp off")
	run(t, near, binary("ulfractl")+" --socket "+daemons[1].Socket+" set lfn 10s")
	stream.Rate = 10
	score := flow(t, stream, time.Second)
	eventually(t, "the frame is held", func() bool { return stats(t, daemons[1]).FailedFrames > 0 })
	run(t, far, "ip link set e0 mtu 1500 arp on")
	wantAll(t, score())
	if stats(t, daemons[0]).Suspected > 0 {
		t.Errorf("the other namespace saw it: %+v", stats(t, daemons[0]))
	}
}
