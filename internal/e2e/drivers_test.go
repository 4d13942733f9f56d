package e2e

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ulfra/ulfra/internal/control"
	"github.com/ulfra/ulfra/internal/dot11"
	"github.com/ulfra/ulfra/internal/lab/scene"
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
			if s.Delivered < s.Sent/2 || m.nextHop(1, 6) == relay || m.feedback(1).Feedback != "probe" || strings.Count(log, "did not report") != 1 {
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
	if s := score(); s.Delivered < s.Sent*3/4 || m.nextHop(1, 6) == relay {
		t.Errorf("%+v", s)
	}
	eventually(t, "the mesh is quiet", func() bool { return m.IdleFrames(t.Context(), 3*time.Second) == 0 })
}

func TestBroadcastsReportedAsFailedAreIgnored(t *testing.T) {
	m := start(t, scene.Line(2))
	own := scene.MAC(1)
	m.radios.Monitor(1, dot11.NewReport(dot11.FromEthernet(slices.Concat(slices.Repeat([]byte{0xff}, 6), own[:], []byte{8, 0, 0x45}), own), true, 0))
	m.ping(1, 2)
	if s := m.stats(1); s.Suspected+s.FailedFrames > 0 || m.feedback(1).Links != 1 {
		t.Errorf("%+v", s)
	}
}

func TestTuneAdvisesWhatAutoHasLearnt(t *testing.T) {
	m := start(t, scene.Line(2), "--lfn", "auto")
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
