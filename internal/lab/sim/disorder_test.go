package sim

import (
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	"github.com/ulfra/ulfra/driverhooks/feedback"
	"github.com/ulfra/ulfra/internal/core/multipath"
	"github.com/ulfra/ulfra/internal/lab/labtest"
	"github.com/ulfra/ulfra/internal/lab/scene"
)

const ms = time.Millisecond

// wantServed checks that every flow arrives at the end of a run, and that every packet that a node took has had its verdict.
func wantServed(t *testing.T, s scene.Scene, r Result) {
	t.Helper()
	for i, last := range r.LastArrivals {
		if last < s.Duration-time.Second {
			t.Errorf("seed %d: flow %d was cut off at %v", s.Seed, i, last)
		}
	}
	for i, n := range r.Nodes {
		if n.Taken != n.Released+n.Dropped || n.Held > 0 {
			t.Errorf("seed %d: node %d took %d, released %d, dropped %d and holds %d", s.Seed, i+1, n.Taken, n.Released, n.Dropped, n.Held)
		}
	}
	if r.StillQueued > 0 {
		t.Errorf("seed %d: %d packets are left in the kernels' queues", s.Seed, r.StillQueued)
	}
}

// The source stalls just after it has asked for a route. The reply comes meanwhile, and then the
// error, for the far link has failed. It reads both in one batch, so that salvage never sees the route.
func TestASourceThatStallsOverAReplyAndAnErrorSearchesAgain(t *testing.T) {
	t.Parallel()
	for seed := range uint64(12) {
		s := scene.Line(3)
		s.Seed, s.Duration, s.Links[0].Delay = seed, 10*time.Second, 5*ms
		s.Flows = []scene.Flow{{From: 1, To: 3, Rate: 50, Size: 100}, {From: 2, To: 3, Rate: 50, Size: 100}}
		s.Outages = []scene.Outage{{Node: 2, Peer: 3, At: 20 * ms, For: 2 * time.Second}}
		stalling := ulfra
		stalling.Disorder.Stalls = []Stall{{Node: 1, At: 3 * ms, For: time.Second}}
		wantServed(t, s, play(t, s, stalling))
	}
}

func TestThatFlowIsCutOffUnlessANeedIsRepeated(t *testing.T) {
	t.Parallel()
	output := labtest.Mutant(t, "../../../salvage/needs.go", "n.repeat, n.transit = now.Add(repeatNeed), false", "n.repeat, n.transit = now.Add(time.Hour), false", "^TestASourceThatStalls")
	if !strings.Contains(output, "flow 0 was cut off") {
		t.Error("the scene does not show the fault")
	}
}

// disordered draws a ladder on which all goes wrong for a while, and then nothing more.
func disordered(seed uint64) (scene.Scene, Scheme) {
	const trouble = 15 * time.Second
	random := rand.New(rand.NewPCG(seed, 9))
	within := func(d time.Duration) time.Duration { return time.Duration(random.Int64N(int64(d))) }
	s, scheme := scene.Ladder(25, 0, trouble+20*time.Second, seed), ulfra
	s.Flows = append(s.Flows, scene.Flow{From: 6, To: 2, Rate: 100, Size: 100}, scene.Flow{From: 3, To: 5, Rate: 5, Size: 100})
	scheme.Multipath = []multipath.Mode{multipath.Off, multipath.Detour}[random.IntN(2)]
	scheme.Counters = random.IntN(4) == 0
	scheme.Disorder = Disorder{Latency: within(20 * ms), BusDelay: within(20 * ms), BusLoss: random.Float64() / 2, Until: trouble}
	for range 6 {
		at := within(trouble)
		s.Outages = append(s.Outages, scene.Outage{Node: 1 + random.IntN(s.Nodes), At: at, For: within(trouble - at)})
		scheme.Disorder.Stalls = append(scheme.Disorder.Stalls, Stall{Node: 1 + random.IntN(s.Nodes), At: within(trouble), For: within(2 * time.Second)})
	}
	if random.IntN(4) == 0 {
		scheme.Daemon, scheme.Bypass = Daemons[scene.Babeld], true
	}
	return s, scheme
}

func TestBatchesStallsAndLostOrdersLeaveNoNodeStuck(t *testing.T) {
	t.Parallel()
	seeds, lostOrders, largestBatch := uint64(50), 0, 0
	if testing.Short() {
		seeds = 20
	}
	for seed := range seeds {
		s, scheme := disordered(seed)
		r := play(t, s, scheme)
		wantServed(t, s, r)
		lostOrders, largestBatch = lostOrders+r.LostOrders, max(largestBatch, r.LargestBatch)
	}
	if lostOrders < int(seeds) || largestBatch < 64 {
		t.Errorf("only %d orders were lost, and the largest batch was %d", lostOrders, largestBatch)
	}
}

func TestBypassesCarryAFlowUntilASlowDaemonConverges(t *testing.T) {
	t.Parallel()
	s, slow := scene.Ladder(25, 1, time.Minute, 1), ulfra
	slow.Daemon = Daemon{Notices: 10 * time.Second, Rejoins: 10 * time.Second}
	without := play(t, s, slow)
	slow.Bypass = true
	with := play(t, s, slow)
	if with.Delivered != with.Sent || with.Duplicated > 0 || with.Nodes[0].BypassesFound == 0 || without.LongestGap < 2*time.Second || with.LongestGap > 400*ms {
		t.Errorf("with %+v\nwithout %+v", with.Score, without.Score)
	}
}

func TestANodeWhoseDriverFallsSilentTurnsToProbes(t *testing.T) {
	t.Parallel()
	s := scene.Ladder(25, 4, 30*time.Second, 1)
	s.Faults = []scene.Fault{{Node: 1, Kind: scene.NoStatus}}
	if r := play(t, s, ulfra); r.Feedback[0] != feedback.Probe || r.Feedback[1] != feedback.Monitor || r.Share(r.Delivered) < 99 {
		t.Errorf("%v, %+v", r.Feedback, r.Score)
	}
}
