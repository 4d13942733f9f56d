package sim

import (
	"slices"
	"testing"
	"time"

	"github.com/ulfra/ulfra/internal/core/multipath"
	"github.com/ulfra/ulfra/internal/lab/scene"
)

func balanced() Scheme {
	s := ulfra
	s.Multipath, s.Segments = multipath.Balance, true
	return s
}

// The flow offers more than one path can carry, and its first seconds have only one.
func TestBalancingCarriesMoreAndKeepsTheOrder(t *testing.T) {
	t.Parallel()
	plain := balanced()
	plain.Multipath = multipath.Off
	for seed := range uint64(2) {
		for _, s := range []scene.Scene{scene.Diamond(10*time.Second, seed), scene.UnevenDiamond(10*time.Second, seed)} {
			one, two := play(t, s, plain), play(t, s, balanced())
			if first := two.Nodes[0].Balance; two.Delivered < one.Delivered*5/4 || two.Reordered+two.Duplicated > 0 || first.Trials != 1 || int(first.Packets) < two.Sent*3/4 {
				t.Errorf("seed %d: against %d, %+v", seed, one.Delivered, two)
			}
		}
	}
}

// About one trial in twelve looks hopeful by chance, and lasts longer. So it is the median that is held to a share.
func TestPathsOnOneChannelAreTriedEverMoreRarely(t *testing.T) {
	t.Parallel()
	var shares []float64
	for seed := range uint64(3) {
		s := scene.SharedDiamond(time.Minute, seed)
		s.Flows[0].Rate = 500
		r := play(t, s, balanced())
		first := r.Nodes[0].Balance
		if first.Trials != 2 || first.Fallbacks != 2 {
			t.Errorf("seed %d: %+v", seed, r)
		}
		shares = append(shares, r.Share(int(first.Packets)))
	}
	slices.Sort(shares)
	if shares[1] > 100.0/15 {
		t.Errorf("%v%% of the packets were balanced", shares)
	}
}

func TestAFlowThatOnePathCarriesGoesBackToTheKernel(t *testing.T) {
	t.Parallel()
	s := scene.Diamond(10*time.Second, 1)
	s.Flows[0].Rate = 300
	if r := play(t, s, balanced()); r.Delivered != r.Sent || r.Reordered+r.Duplicated > 0 || r.Nodes[0].Balance.Trials != 1 || r.Nodes[0].Balance.Fallbacks != 1 {
		t.Errorf("%+v", r)
	}
}

func TestOnePathsRateIsMeasuredAgainEachMinute(t *testing.T) {
	t.Parallel()
	if r := play(t, scene.Diamond(70*time.Second, 1), balanced()); r.Reordered+r.Duplicated > 0 || r.Nodes[0].Balance.Trials != 2 || int(r.Nodes[0].Balance.Packets) < r.Sent*9/10 {
		t.Errorf("%+v", r)
	}
}

func TestADeadRelaysPacketsTakeTheOtherPath(t *testing.T) {
	t.Parallel()
	for seed := range uint64(6) {
		s := scene.Diamond(6*time.Second, seed)
		s.Outages = []scene.Outage{{Node: 2 + int(seed%2), At: 5 * time.Second, For: time.Hour}}
		r := play(t, s, balanced())
		if first := r.Nodes[0].Balance; first.Rescued == 0 || first.Fallbacks != 1 || r.TrueAlarms == 0 || r.FalseAlarms > 0 || r.FailureGaps[0] >= 200*time.Millisecond {
			t.Errorf("seed %d: %+v", seed, r)
		}
	}
}
