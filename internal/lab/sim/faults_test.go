package sim

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/ulfra/ulfra/internal/lab/labtest"
	"github.com/ulfra/ulfra/internal/lab/scene"
)

// twoWays has a flow from node 1 to 4, whose shortest way is by node 2. The other is by 3 and 5.
func twoWays(driver scene.Driver, o scene.Outage) scene.Scene {
	s := scene.Line(2)
	s.Nodes, s.Driver, s.Duration = 5, driver, 12*time.Second
	s.Links = []scene.Link{{A: 1, B: 2}, {A: 2, B: 4}, {A: 1, B: 3}, {A: 3, B: 5}, {A: 4, B: 5}}
	s.Flows, s.Outages = []scene.Flow{{From: 1, To: 4, Rate: 50, Size: 1400}}, []scene.Outage{o}
	return s
}

func TestAGreyFailureIsNamedAndRoutedRoundWithinASecond(t *testing.T) {
	t.Parallel()
	for name, scheme := range schemesForMoving() {
		for _, driver := range []scene.Driver{scene.Ath9k, scene.MT7915, scene.FullMAC, scene.Ethernet} {
			for _, kind := range scene.OutageKinds {
				for seed := range uint64(4) {
					o := scene.Outage{Node: 2, Kind: kind, At: 4*time.Second + time.Duration(seed)*83*time.Millisecond, For: time.Hour}
					if kind == scene.LargeFrames || kind == scene.OneWay {
						o.Node, o.Peer = 1, 2
					}
					s := twoWays(driver, o)
					s.Seed = seed
					r := play(t, s, scheme)
					isNamed := slices.ContainsFunc(r.Faults, func(f Found) bool { return string(f.Fault) == string(kind) })
					// Where only echoes watch a link, a host that has hung is like one that is off. A one-way link shows only by a broadcast.
					mayBeNameless := kind == scene.OneWay || (kind == scene.Hung && driver != scene.Ath9k && driver != scene.MT7915)
					if r.LongestGap > time.Second || r.Sent-r.Delivered > 50 || (!isNamed && !mayBeNameless) || (len(r.Faults) > 0 && !isNamed) {
						t.Errorf("%s, %v, %s, seed %d: a gap of %v, %d lost, and %v", name, driver, kind, seed, r.LongestGap, r.Sent-r.Delivered, r.Faults)
					}
				}
			}
		}
	}
}

func TestAFaultyLinkThatIsTheOnlyWayCarriesWhatItCanAndComesBack(t *testing.T) {
	t.Parallel()
	for name, scheme := range schemesForMoving() {
		for _, kind := range []scene.OutageKind{scene.LargeFrames, scene.NoForwarding} {
			s := scene.Line(3)
			s.Driver, s.Duration = scene.Ath9k, 20*time.Second
			s.Flows = []scene.Flow{{From: 1, To: 3, Rate: 50, Size: 1400}, {From: 1, To: 2, Rate: 20, Size: 100}}
			s.Outages = []scene.Outage{{Node: 2, Kind: kind, At: 3 * time.Second, For: 5 * time.Second}}
			r := play(t, s, scheme)
			if len(r.Faults) != 1 || r.Flows[0].Delivered < 745 || r.Flows[1].Delivered != r.Flows[1].Sent || r.DeclaredDown > 0 || len(r.Standing) > 0 {
				t.Errorf("%s, %s: %v, %v; %d and %d have arrived", name, kind, r.Faults, r.Standing, r.Flows[0].Delivered, r.Flows[1].Delivered)
			}
		}
	}
}

func TestAnHourOfLoadedAirHasNoFault(t *testing.T) {
	t.Parallel()
	labtest.Long(t)
	for seed := range uint64(30) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			t.Parallel()
			s := scene.Ladder(200, 0, 2*time.Minute, seed)
			s.Driver, s.Collisions = append(scene.Drivers, scene.Ethernet)[seed%6], seed%5 < 3
			s.Flows = append(s.Flows, scene.Flow{From: 6, To: 2, Rate: 50 << (seed % 4), Size: 1400, TCP: true})
			if seed%2 == 0 {
				s.Fades = scene.Fitted
			}
			if r := play(t, s, schemesForMoving()["aodv"]); len(r.Faults) > 0 {
				t.Errorf("seed %d, %v: %v", seed, s.Driver, r.Faults)
			}
		})
	}
}
