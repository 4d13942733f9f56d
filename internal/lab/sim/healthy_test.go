package sim

import (
	"slices"
	"testing"
	"time"

	"github.com/ulfra/ulfra/internal/lab/labtest"
	"github.com/ulfra/ulfra/internal/lab/scene"
)

// These are scenes in which little or nothing fails, and the channel or the processor has little to spare.

func load(t *testing.T, name string) scene.Scene {
	s, err := scene.Load("../../../docs/scenes/" + name + ".toml")
	labtest.Check(t, err)
	return s
}

// beside is ulfrad's default beside a routing daemon.
var beside = Scheme{LFN: detouring.LFN, Feedback: detouring.Feedback, Salvage: true, Multipath: detouring.Multipath, Bypass: true, Daemon: Daemons[scene.Babeld]}

// onTime returns the percentage of each flow that is at most 150 ms later than is usual without ulfra,
// over some seeds, and how many links went down.
func onTime(t *testing.T, s scene.Scene, scheme Scheme, seeds uint64) (percent []float64, down uint64) {
	percent, usual := make([]float64, len(s.Flows)), play(t, s.WithoutUlfra(), scheme).Flows
	for s.Seed = 1; s.Seed <= seeds; s.Seed++ {
		r := play(t, s, scheme)
		down += r.DeclaredDown
		for i, f := range r.Flows {
			percent[i] += f.Share(f.Within(usual[i].UsualDelay()+150*time.Millisecond)) / float64(seeds)
		}
	}
	return percent, down
}

func TestAmongHiddenNodesAsManyPacketsAreOnTimeAsWithoutUlfra(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		driver scene.Driver
		video  int
		scheme Scheme
	}{{scene.Ath9k, 90, detouring}, {scene.FullMAC, 90, detouring}, {scene.Ath9k, 180, beside}} {
		s := load(t, "hidden-nodes")
		s.Driver, s.Flows[1].Rate = c.driver, c.video
		with, _ := onTime(t, s, c.scheme, 4)
		without, _ := onTime(t, s.WithoutUlfra(), c.scheme, 4)
		if with[0] < without[0]-1 || with[1] < without[1]-1 {
			t.Errorf("%v, a video of %d packets/s: %.1f%% on time, and alone %.1f%%", c.driver, c.video, with, without)
		}
	}
}

func TestMovingRobotsWhoseFramesCollideHaveFewerLatePacketsThanWithHellos(t *testing.T) {
	t.Parallel()
	s := load(t, "robots")
	s.Driver, s.Collisions = scene.Ath9k, true
	with, _ := onTime(t, s, detouring, 2)
	if without, _ := onTime(t, s.WithoutUlfra(), detouring, 2); slices.Min(with) <= slices.Max(without) {
		t.Errorf("%.1f%% on time, and with hellos %.1f%%", with, without)
	}
}

func TestASlowDaemonLeavesAFastFlowToTheKernel(t *testing.T) {
	t.Parallel()
	s := load(t, "slow-relay")
	r := play(t, s, beside)
	if relay := r.Nodes[1]; r.Share(r.Flows[0].Within(150*time.Millisecond)) < 99 || relay.Suspected == 0 || relay.Taken > 0 || r.Duplicated > 0 {
		t.Errorf("%d of %d on time, and the relay has %+v", r.Flows[0].Within(150*time.Millisecond), r.Sent, relay)
	}
}

func TestADaemonThatIsOftenLateBlamesNoLink(t *testing.T) {
	t.Parallel()
	for _, driver := range scene.Drivers {
		s, busy := scene.Line(3), beside
		s.Driver, s.Duration, s.Flows = driver, 10*time.Second, []scene.Flow{{From: 1, To: 3, Rate: 400, Size: 1400}}
		busy.Disorder.Latency = 3 * time.Millisecond
		for at := time.Duration(0); at < s.Duration; at += 137 * time.Millisecond {
			busy.Disorder.Stalls = append(busy.Disorder.Stalls, Stall{Node: 2, At: at, For: 90 * time.Millisecond})
		}
		if r := play(t, s, busy); r.Suspected > 0 || r.Nodes[0].Taken+r.Nodes[1].Taken > 0 || r.Delivered != r.Sent {
			t.Errorf("%v: %+v, %+v", driver, r.Verdicts, r.Nodes[:2])
		}
	}
}

func TestLinksThatTCPFillsAreNotDeclaredDown(t *testing.T) {
	t.Parallel()
	for _, driver := range scene.Drivers {
		s := scene.Line(3)
		s.Driver, s.Duration, s.Links[0].Bitrate, s.Links[1].Bitrate = driver, 15*time.Second, 2, 2
		s.Flows = []scene.Flow{{From: 1, To: 3, Rate: 50, Size: 160}}
		for range 4 {
			s.Flows = append(s.Flows, scene.Flow{From: 1, To: 3, Rate: 100, Size: 1400, TCP: true})
		}
		with, down := onTime(t, s, beside, 6)
		if without, _ := onTime(t, s.WithoutUlfra(), beside, 6); down > 0 || with[0] < without[0]-1 {
			t.Errorf("%v: %d links down; %.1f%% of the voice on time, and alone %.1f%%", driver, down, with[0], without[0])
		}
	}
}

func TestAsksThatOvertakeTheDataBringFewCopies(t *testing.T) {
	t.Parallel()
	for fades, mostPercent := range map[scene.Fades]float64{{}: 0, scene.Fitted: 3} {
		s, hasty := scene.Ladder(200, 0, 20*time.Second, 1), beside
		s.Driver, s.Collisions, s.Fades, hasty.Disorder.UrgentAsks = scene.Ath9k, true, fades, true
		if r := play(t, s, hasty); r.Share(r.Duplicated) > mostPercent {
			t.Errorf("with fades %+v, %d of %d came twice", fades, r.Duplicated, r.Sent)
		}
	}
}

func TestADriverThatAcknowledgesWhatItIsUnsureOfBringsNoDeadLinkBack(t *testing.T) {
	t.Parallel()
	s := scene.Ladder(25, 4, time.Minute, 1)
	s.Driver = scene.MT7915
	for node := 1; node <= s.Nodes; node++ {
		s.Faults = append(s.Faults, scene.Fault{Node: node, Kind: scene.AcksWhenUnsure})
	}
	if r := play(t, s, detouring); r.FalseRecoveries > 0 || r.Delivered != r.Sent {
		t.Errorf("%d of %d; %d times a dead link was taken for up", r.Delivered, r.Sent, r.FalseRecoveries)
	}
}

func TestBacklogsOnABusyChannelAreNotTakenForACrowd(t *testing.T) {
	t.Parallel()
	s := scene.Ladder(300, 4, 30*time.Second, 1)
	s.Driver, s.Fades = scene.Ath9k, scene.Fitted
	if r := play(t, s, detouring); r.Share(r.Delivered) < 99.9 {
		t.Errorf("%d of %d", r.Delivered, r.Sent)
	}
}

func TestAPollWhoseStatusIsLostHoldsNoPacketAfterwards(t *testing.T) {
	t.Parallel()
	s := scene.Line(3)
	s.Driver, s.Duration = scene.Ath9k, 10*time.Second
	s.Flows = []scene.Flow{{From: 1, To: 3, Rate: 50, Size: 1400, TCP: true}, {From: 3, To: 1, Rate: 200, Size: 100}}
	for at := 2 * time.Second; at < 2500*time.Millisecond; at += 50 * time.Millisecond {
		s.Outages = []scene.Outage{{Node: 2, At: at, For: 130 * time.Millisecond, Kind: scene.Hung}}
		if f := play(t, s, beside).Flows[1]; f.Sent-f.Within(150*time.Millisecond) > 60 {
			t.Errorf("a hang at %v: %d of %d on time", at, f.Within(150*time.Millisecond), f.Sent)
		}
	}
}
