package node_test

import (
	"slices"
	"testing"
	"time"

	"github.com/ulfra/ulfra/driverhooks/feedback"
	"github.com/ulfra/ulfra/internal/core/node"
)

// metered is a node whose daemon spends a fixed time on each bell.
type metered struct {
	*rig
	spent node.Processor
}

func newMetered(t *testing.T, p node.Processor) *metered {
	m := &metered{newRig(t, plain), p}
	m.processor = func() node.Processor { return m.spent }
	m.turn(node.Feedback{Interface: radio, Kind: feedback.Chosen, Method: feedback.Trusted, Time: m.now})
	return m
}

// carry sends a healthy flow, and returns the daemon's share of a core.
func (m *metered) carry(rate int, span, perBell time.Duration) float64 {
	before := m.spent.Used
	for range rate * int(span/ms) / 1000 {
		if !m.logging.Resting && m.send(left, packet(1)) {
			m.spent.Used += perBell
		}
		m.wait(time.Second / time.Duration(rate))
	}
	return float64(m.spent.Used-before) / float64(span)
}

func TestAHealthyFlowNeverHasTheLogsRead(t *testing.T) {
	m := newMetered(t, node.Processor{Cores: 1})
	m.effects = nil
	m.carry(1000, 5*time.Second, 0)
	if slices.Contains(m.effects, readLogs) {
		t.Errorf("%q", slices.Compact(m.effects))
	}
}

func TestTheBellsAreSpacedToTheDaemonsShareOfTheProcessor(t *testing.T) {
	for perBell, want := range map[time.Duration][2]float64{10 * time.Microsecond: {0.0005, 0.0006}, ms: {0.01, 0.02}} {
		m := newMetered(t, node.Processor{Cores: 1})
		m.carry(1000, 10*time.Second, perBell)
		if share := m.carry(1000, 10*time.Second, perBell); share < want[0] || share > want[1] {
			t.Errorf("at %v for each bell the daemon takes %.4f of a core", perBell, share)
		}
	}
}

func TestALogThatTheDaemonKeepsRestsOnlyWhileItCostsTooMuch(t *testing.T) {
	for _, inDaemon := range []bool{true, false} {
		m := newMetered(t, node.Processor{Cores: 1, KeepsLogs: inDaemon})
		m.carry(100, 5*time.Second, 10*ms)
		if m.logging.Resting != inDaemon || m.Status().LogsRest != inDaemon || (m.Stats().Receipts.LogRests == 1) != inDaemon {
			t.Errorf("in the daemon %t: %+v", inDaemon, m.logging)
		}
		m.carry(100, 20*time.Second, 0)
		if m.logging.Resting {
			t.Errorf("in the daemon %t: it still rests", inDaemon)
		}
	}
}

func TestUnderAQuotaOnlyASlowFlowIsHeld(t *testing.T) {
	for rate, isHeld := range map[int]bool{50: true, 2000: false} {
		m := newMetered(t, node.Processor{Cores: 4, Quota: 0.03})
		m.carry(rate, 3*time.Second, 0)
		m.turn(m.failed(left, nil))
		if (m.has["hold"] == "9") != isHeld || m.Status().StandsAside == isHeld || !slices.Contains(m.effects, "tell routing 2 is suspect") {
			t.Errorf("at %d a second: %q", rate, slices.Compact(m.effects))
		}
	}
}

func TestAHoldThatSwampsTheDaemonIsEnded(t *testing.T) {
	for batch, isEnded := range map[int]bool{node.MaxBatch / 8: false, node.MaxBatch: true} {
		m := newMetered(t, node.Processor{Cores: 1})
		m.carry(2000, 3*time.Second, 0)
		m.turn(m.failed(left, nil))
		for range 4 {
			m.turn(slices.Repeat([]node.Input{queued(2)}, batch)...)
			m.now = m.now.Add(20 * ms)
		}
		m.turn()
		if (m.has["hold"] == "" && m.Stats().Held == 0) != isEnded {
			t.Errorf("with %d packets in each step, %d are held", batch, m.Stats().Held)
		}
	}
}
