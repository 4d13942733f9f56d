package sim

import (
	"reflect"
	"slices"
	"testing"
	"time"

	"github.com/ulfra/ulfra/driverhooks/feedback"
	"github.com/ulfra/ulfra/internal/core/multipath"
	"github.com/ulfra/ulfra/internal/core/receipt"
	"github.com/ulfra/ulfra/internal/lab/labtest"
	"github.com/ulfra/ulfra/internal/lab/medium"
	"github.com/ulfra/ulfra/internal/lab/scene"
	"github.com/ulfra/ulfra/monitor"
	"github.com/ulfra/ulfra/salvage/backlog"
	"github.com/ulfra/ulfra/veto"
)

var ulfra = Scheme{LFN: veto.Timeout(veto.DefaultLFN), Feedback: feedback.Auto, Salvage: true}

// detouring is what ulfrad does by default.
var detouring = Scheme{LFN: ulfra.LFN, Feedback: feedback.Auto, Salvage: true, Multipath: multipath.Detour}

// patient keeps packets for as long as a search may last, so that each one that is lost is a fault.
var patient = Scheme{LFN: ulfra.LFN, Feedback: feedback.Auto, Salvage: true, MaxAge: backlog.MaxAge{All: 20 * time.Second}}

func play(t *testing.T, s scene.Scene, scheme Scheme) Result {
	r, err := Run(t.Context(), s, scheme)
	labtest.Check(t, err)
	r.FailedFrames = nil // too many to print
	return r
}

// losesOnlyLate reports whether a flow of 25 packets a second, whose only relay was away for a while,
// has resumed at once with the packets that were not too old.
func losesOnlyLate(r Result, away time.Duration) bool {
	const interval, kept = 40 * time.Millisecond, 700 * time.Millisecond
	return r.Sent-r.Delivered <= int((away-kept)/interval) && r.Duplicated == 0 && r.LongestDelay <= time.Second && r.LongestGap < away+500*time.Millisecond
}

// These are faults that operators have met with other mesh software.
func TestFieldScenes(t *testing.T) {
	t.Parallel()
	whole := func(r Result) bool { return r.Delivered == r.Sent && r.Duplicated == 0 }
	for name, right := range map[string]func(Result) bool{
		"relay-dies":      func(r Result) bool { return whole(r) && r.TrueAlarms > 0 },
		"broadcasts-only": func(r Result) bool { return whole(r) && r.DeclaredDown <= 2 },
		"lying-driver":    func(r Result) bool { return r.Share(r.Delivered) > 85 && r.TrueAlarms >= 2 },
		"saturated":       func(r Result) bool { return r.DeclaredDown == 0 && r.Delivered > 5000 },
		"poor-link":       func(r Result) bool { return r.Share(r.Delivered) > 80 },
		"late-acks":       func(r Result) bool { return r.Delivered == r.Sent && r.Vetoed > 50 && r.Share(r.Duplicated) < 1 },
		"lost-acks":       func(r Result) bool { return r.Delivered == r.Sent && r.Share(r.Duplicated) < 1 },
		"relay-away":      func(r Result) bool { return whole(r) && r.LongestGap < 8500*time.Millisecond },
		"long-chain":      func(r Result) bool { return r.Share(r.Delivered) >= 99 },
		"radio-away":      func(r Result) bool { return whole(r) && r.RouteErrors <= 3 },
		"robots":          func(r Result) bool { return r.Share(r.Delivered) > 99 && r.TrueAlarms > 0 },
	} {
		s, err := scene.Load("../../../docs/scenes/" + name + ".toml")
		labtest.Check(t, err)
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			for s.Seed = 1; s.Seed <= 10 && (s.Seed == 1 || !testing.Short()); s.Seed++ {
				if r := play(t, s, patient); !right(r) {
					t.Errorf("seed %d: %+v", s.Seed, r)
				}
			}
		})
	}
}

// The poor leaf's share varies by a tenth from seed to seed, and is about 900 packets without ulfra.
func TestAPoorLeafCostsTheOthersNothingAndKeepsItsShare(t *testing.T) {
	t.Parallel()
	s, err := scene.Load("../../../docs/scenes/poor-leaf.toml")
	labtest.Check(t, err)
	const seeds = 10
	poor := 0
	for s.Seed = 1; s.Seed <= seeds; s.Seed++ {
		r := play(t, s, patient)
		if r.Flows[0].Delivered+r.Flows[1].Delivered != 3000 {
			t.Errorf("seed %d: %+v", s.Seed, r)
		}
		poor += r.Flows[2].Delivered
	}
	if poor < seeds*900 {
		t.Errorf("the poor leaf got %d packets in the mean", poor/seeds)
	}
}

func TestTrafficResumesWhenItsOnlyRelayDoes(t *testing.T) {
	t.Parallel()
	s, err := scene.Load("../../../docs/scenes/relay-away.toml")
	labtest.Check(t, err)
	for away := 6500 * time.Millisecond; away <= 11*time.Second; away += 250 * time.Millisecond {
		s.Outages[0].For = away
		if r := play(t, s, ulfra); !losesOnlyLate(r, away) {
			t.Errorf("away for %v: %+v", away, r)
		}
	}
}

func TestLostHellosDoNotFillAnIdleCell(t *testing.T) {
	t.Parallel()
	frames := func(loss float64) int {
		s := scene.Scene{Nodes: 22, Seed: 1, Duration: 10 * time.Second, PHY: scene.OFDM}
		for a := 1; a <= s.Nodes; a++ {
			for b := 1; b < a; b++ {
				s.Links = append(s.Links, scene.Link{A: a, B: b, Loss: loss})
			}
		}
		return play(t, s, Scheme{LFN: ulfra.LFN, Feedback: feedback.Hello, Salvage: true}).Frames[medium.Hook]
	}
	if calm, lossy := frames(0), frames(0.2); calm == 0 || lossy >= 2*calm {
		t.Errorf("%d frames, and %d with loss", calm, lossy)
	}
}

func TestThirtyMarginalNeighboursKeepToTheProbeBudget(t *testing.T) {
	t.Parallel()
	s := scene.Scene{Nodes: 31, Seed: 1, Duration: time.Minute, PHY: scene.OFDM, Fades: scene.Fades{Every: time.Second, Median: 200 * time.Millisecond, Spread: 0.5}}
	for leaf := 2; leaf <= s.Nodes; leaf++ {
		s.Links, s.Flows = append(s.Links, scene.Link{A: 1, B: leaf, Loss: 0.3}), append(s.Flows, scene.Flow{From: 1, To: leaf, Rate: 10, Size: 100})
	}
	ours, hello := play(t, s, ulfra), play(t, s, Scheme{Passive: true, Feedback: feedback.Hello})
	// Each echo has its answer, and each ask its receipt.
	if most := 64 * (monitor.ProbeBudget + 2*monitor.EchoBudget + 2*receipt.AskBudget); ours.Frames[medium.Hook] > most || ours.Delivered < hello.Delivered {
		t.Errorf("at most %d probes\nulfra %+v\nhello %+v", most, ours, hello)
	}
}

func TestAutoDampsAFlappingLinkAndKeepsUsingIt(t *testing.T) {
	t.Parallel()
	s, err := scene.Load("../../../docs/scenes/poor-link.toml")
	labtest.Check(t, err)
	s.Duration = 5 * time.Minute
	learning := ulfra
	learning.LFN = veto.Auto
	if fixed, damped := play(t, s, ulfra), play(t, s, learning); 2*damped.FalseAlarms > fixed.FalseAlarms || damped.Share(damped.Delivered) < 95 {
		t.Errorf("fixed %+v\nauto %+v", fixed, damped)
	}
}

func TestUnderFadesUlfraBeatsRawFeedbackAndHellos(t *testing.T) {
	t.Parallel()
	s := scene.Ladder(25, 4, 2*time.Minute, 7)
	s.Fades = scene.Fitted
	ours, raw, hello := play(t, s, ulfra), play(t, s, Scheme{Passive: true}), play(t, s, Scheme{Passive: true, Feedback: feedback.Hello})
	if ours.FalseAlarms*100 > raw.FalseAlarms || ours.Share(ours.Delivered-hello.Delivered) < 20 {
		t.Errorf("ulfra %+v\nraw %+v\nhello %+v", ours, raw, hello)
	}
	if again := play(t, s, ulfra); !reflect.DeepEqual(again, ours) {
		t.Errorf("the same seed gave %+v, and then %+v", ours, again)
	}
}

func TestADriverThatCountsRetriesAsFailuresRaisesNoAlarm(t *testing.T) {
	t.Parallel()
	s, err := scene.Load("../../../docs/scenes/counts-retries.toml")
	labtest.Check(t, err)
	counters := ulfra
	counters.Counters = true
	if r := play(t, s, counters); r.Delivered != r.Sent || r.Duplicated > 0 || r.Suspected > 0 {
		t.Errorf("%+v", r)
	}
}

func TestCopiesSaveWhatABlindDriverLoses(t *testing.T) {
	t.Parallel()
	s := scene.Ladder(25, 4, 2*time.Minute, 1)
	for _, blind := range []Scheme{{LFN: ulfra.LFN, Counters: true}, {LFN: ulfra.LFN, Feedback: feedback.Probe}} {
		without := play(t, s, blind)
		blind.Salvage = true
		if with := play(t, s, blind); with.Sent-with.Delivered > 2 || with.Duplicated > 5*with.TrueAlarms || without.Share(without.Delivered) > 99 {
			t.Errorf("%+v\nwith %+v\nwithout %+v", blind, with, without)
		}
	}
}

func TestOnEachDriverTheLadderLosesNothingAmongFades(t *testing.T) {
	t.Parallel()
	for _, driver := range scene.Drivers {
		s := scene.Ladder(25, 4, 4*time.Minute, 1)
		s.Driver, s.Fades = driver, scene.Fitted
		// A driver with no status may learn too late of a relay that has died with a packet, just as its flow left a detour.
		for spare, scheme := range []Scheme{patient, detouring} {
			if r := play(t, s, scheme); r.Sent-r.Delivered > map[scene.Driver]int{scene.FullMAC: spare}[driver] || r.Share(r.Duplicated) >= 0.1 || r.TrueAlarms < 50 {
				t.Errorf("%v, %+v: %+v", driver, scheme, r)
			}
		}
	}
}

func TestTowardsANeighbourWithoutUlfraFewPacketsArriveTwice(t *testing.T) {
	t.Parallel()
	s := scene.Fading(100, time.Minute, 1)
	s.Driver, s.Plain = scene.Ath9k, []int{3}
	if with, without := play(t, s, ulfra), play(t, s.WithoutUlfra(), ulfra); with.Share(with.Duplicated) >= 2 || with.Sent-with.Delivered >= (without.Sent-without.Delivered)/2 {
		t.Errorf("with %+v\nwithout %+v", with, without)
	}
}

func TestCopiesDoNotFeedOnThemselves(t *testing.T) {
	t.Parallel()
	s, err := scene.Load("../../../docs/scenes/late-acks.toml")
	labtest.Check(t, err)
	if r := play(t, s, Scheme{LFN: ulfra.LFN, Counters: true, Salvage: true}); r.Vetoed < 10 || r.Share(r.Duplicated) > 2 {
		t.Errorf("%+v", r)
	}
}

func TestDetoursShortenGapsWithNoMoreFalseAlarms(t *testing.T) {
	t.Parallel()
	s := scene.Ladder(25, 4, 5*time.Minute, 1)
	s.Fades = scene.Fitted
	on, off := play(t, s, detouring), play(t, s, ulfra)
	median := func(r Result) time.Duration { return slices.Sorted(slices.Values(r.FailureGaps))[len(r.FailureGaps)/2] }
	if on.Delivered < off.Delivered || on.Duplicated > 0 || on.FalseAlarms > off.FalseAlarms+1 || 3*median(on) > 2*median(off) {
		t.Errorf("with detours %+v\nwithout %+v", on, off)
	}
}

// No duplicate filter may take a joystick's new packets for copies, whichever way a packet has come back to its node.
func TestAFlowThatRepeatsItselfLosesNothingInFades(t *testing.T) {
	t.Parallel()
	s, err := scene.Load("../../../docs/scenes/joystick.toml")
	labtest.Check(t, err)
	scheme := detouring
	scheme.Bypass, scheme.Daemon = true, Daemons[scene.Babeld]
	for _, s.Driver = range scene.Drivers {
		for s.Seed = 1; s.Seed <= 6; s.Seed++ {
			if r := play(t, s, scheme); r.Delivered != r.Sent {
				t.Errorf("%v, seed %d: %d of %d have arrived", s.Driver, s.Seed, r.Delivered, r.Sent)
			}
		}
	}
}
