package bypass

import (
	"math"
	"net/netip"
	"testing"
	"time"

	"github.com/ulfra/ulfra/internal/core/trend"

	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/core/detour"
	"github.com/ulfra/ulfra/internal/core/fib"
	"github.com/ulfra/ulfra/internal/core/receipt"
)

// diamond is 1-{2,3}-4, with the flow on its way by node 2.
func diamond(t *testing.T) *world {
	return newWorld(t, 1, 4, []int{1, 2, 4}, [2]int{1, 3}, [2]int{3, 4})
}

// Node 7 has an exit too, to which every node off the path has a route.
func TestNoScheduleMakesALoopOrChangesTheExit(t *testing.T) {
	var found uint64
	seeds := []uint64{311, 392} // in these a relay shares two bypasses, and has its own Seek answered after its part has ended
	for seed := range uint64(70) {
		seeds = append(seeds, seed)
	}
	for _, seed := range seeds {
		const nodes = 7
		w := newWorld(t, seed, nodes, []int{1, 2, 3, 4})
		w.nodes[5].routes.Add(routeVia(7))
		w.nodes[6].routes.Add(routeVia(7))
		w.nodes[7].routes.Add(exit)
		w.loss = 0.3 * w.random.Float64()
		for range 100 {
			for range 3 {
				if a, b := 1+w.random.IntN(nodes), 1+w.random.IntN(nodes); a != b {
					w.join(a, b, w.random.IntN(5) < 3)
				}
			}
			if seed >= 40 {
				w.recede(1+w.random.IntN(nodes), 1+w.random.IntN(nodes), 1+w.random.IntN(mesh.MaxCost))
			}
			w.stream(20*ms + time.Duration(math.Pow(w.random.Float64(), 4)*float64(time.Second)))
		}
		w.run(longPatience + ShunTime)
		for n, b := range w.nodes[1:] {
			found += b.found
			if len(b.entries)+len(b.searches)+len(b.routes.Overrides()) > 0 || !b.Deadline().IsZero() {
				t.Fatalf("seed %d: node %d never comes to rest: %+v", seed, n+1, b.Finder)
			}
		}
		if strays := w.nodes[7].arrived; strays > 0 {
			t.Errorf("seed %d: %d packets have left by the other exit", seed, strays)
		}
	}
	if found < 200 {
		t.Errorf("only %d bypasses were found", found)
	}
}

func TestABypassRejoinsThePathAndEndsWhenItsLinkIsBack(t *testing.T) {
	w := diamond(t)
	w.join(1, 2, false)
	w.stream(200 * ms)
	w.wantWay(1, 3, 4)
	before := w.nodes[4].arrived
	w.stream(5 * Lifetime)
	if found, failed := w.nodes[1].Counts(); found != 1 || failed != 0 || w.nodes[4].arrived-before != 250 {
		t.Errorf("%d found, %d failed, and %d of 250 packets arrived", found, failed, w.nodes[4].arrived-before)
	}
	w.join(1, 2, true)
	w.stream(2 * detour.Linger)
	w.wantWay(1)
	w.stream(Lifetime + margin)
	w.wantWay(3)
}

func TestABypassEndsWithItsFlow(t *testing.T) {
	w := diamond(t)
	w.join(1, 2, false)
	w.stream(200 * ms)
	w.wantWay(1, 3, 4)
	w.run(idle + 3*Lifetime)
	w.wantWay(1)
}

func TestANodeUpstreamTakesAFlowOver(t *testing.T) {
	w := diamond(t)
	w.join(2, 4, false)
	w.stream(200 * ms)
	w.wantWay(1, 3, 4)
}

func TestARelayThatStopsOrFailsItsTrialIsGoneRound(t *testing.T) {
	for _, spoil := range []func(w *world){
		func(w *world) { w.nodes[3].SetEnabled(false) },
		func(w *world) { w.nodes[1].Fail(w.now, receipt.FailedTrial{Flow: flow, Via: key(3), Refuted: true}) },
	} {
		w := newWorld(t, 1, 5, []int{1, 2, 4}, [2]int{1, 3}, [2]int{3, 4})
		w.join(1, 2, false)
		w.stream(200 * ms)
		w.wantWay(1, 3, 4)
		spoil(w)
		w.stream(200 * ms)
		w.wantWay(1)
		w.join(1, 5, true)
		w.join(5, 4, true)
		w.stream(time.Second)
		w.wantWay(1, 5, 4)
	}
}

func TestAfterAFailureAFlowKeepsOutOfItsDaemonsLoop(t *testing.T) {
	w := diamond(t)
	w.join(2, 4, false)
	w.stream(100 * ms)
	w.join(2, 4, true)
	w.stream(3 * time.Second)
	before := w.nodes[4].arrived
	w.reroute(2, 1)
	w.stream(3 * time.Second)
	w.wantWay(2, 4)
	if arrived := w.nodes[4].arrived - before; arrived != 150 {
		t.Errorf("%d of 150 packets have arrived", arrived)
	}
	w.reroute(2, 4)
	w.stream(20 * ms)
	w.wantWay(2)
}

func TestABypassOutlastsARouteThatLeadsBack(t *testing.T) {
	w := newWorld(t, 1, 5, []int{1, 2, 3, 5}, [2]int{2, 4}, [2]int{4, 5})
	w.join(2, 3, false)
	w.stream(200 * ms)
	w.reroute(2, 1)
	before := w.nodes[5].arrived
	w.stream(2 * settle)
	w.wantWay(2, 4, 5)
	if arrived := w.nodes[5].arrived - before; arrived != 200 {
		t.Errorf("%d of 200 packets have arrived", arrived)
	}
}

func TestAFlowThatItsDaemonMovesToADeadLinkReturnsToItsPath(t *testing.T) {
	w := diamond(t)
	w.join(1, 3, false)
	w.reroute(1, 3)
	w.stream(300 * ms)
	before := w.nodes[4].arrived
	w.stream(time.Second)
	w.wantWay(1, 2)
	if arrived := w.nodes[4].arrived - before; arrived != 50 {
		t.Errorf("%d of 50 packets have arrived", arrived)
	}
}

// Node 3 has never carried the flow, and has heard no Seek for it.
func TestAFlowThatItsDaemonMovesTowardsADeadRelayReturnsToItsPath(t *testing.T) {
	for _, unnoticed := range []time.Duration{0, 300 * ms} {
		w := newWorld(t, 1, 6, []int{1, 2, 4, 6}, [2]int{1, 3})
		w.reroute(3, 5)
		w.reroute(1, 3)
		w.deafUntil = w.now.Add(unnoticed)
		w.stream(unnoticed + 200*ms)
		before := w.nodes[6].arrived
		w.stream(3 * Lifetime)
		w.wantWay(1, 2)
		if arrived := w.nodes[6].arrived - before; arrived != 150 {
			t.Errorf("with the failure unnoticed for %v, %d of 150 packets have arrived", unnoticed, arrived)
		}
	}
}

func TestAFlowThatHasSettledFurtherOnIsNotLedBackToItsFormerExit(t *testing.T) {
	for _, settled := range []time.Duration{time.Second, 2 * settle} {
		w := newWorld(t, 1, 4, []int{1, 2}, [2]int{1, 3}, [2]int{3, 4})
		w.nodes[4].routes.Add(exit)
		w.reroute(3, 4)
		w.reroute(1, 3)
		w.stream(settled)
		before := w.nodes[2].arrived
		w.join(3, 4, false)
		w.stream(2 * settle)
		if strays := w.nodes[2].arrived - before; strays > 0 {
			t.Errorf("after %v, %d packets have left by the former exit", settled, strays)
		}
	}
}

func TestAFlowThatItsDaemonMovesToALinkThatIsDownKeepsToItsPath(t *testing.T) {
	w := diamond(t)
	w.join(1, 3, false)
	w.try(1, 3)
	w.stream(200 * ms)
	w.reroute(1, 3)
	before := w.nodes[4].arrived
	w.stream(3 * Lifetime)
	if found, _ := w.nodes[1].Counts(); found != 1 || w.nodes[4].arrived-before != 150 {
		t.Errorf("%d of 150 packets have arrived, by %d bypasses", w.nodes[4].arrived-before, found)
	}
}

// Node 2 gets the flow from its daemon while it still relays the bypass, and so has no path of its own when its link fails.
func TestARouteThatIsWithdrawnUpstreamOfABypassIsBypassedToo(t *testing.T) {
	w := newWorld(t, 1, 5, []int{1, 3, 5}, [2]int{1, 2}, [2]int{2, 5}, [2]int{2, 4}, [2]int{4, 5})
	w.reroute(2, 4)
	w.join(1, 3, false)
	w.stream(200 * ms)
	w.wantWay(1, 2, 5)
	w.reroute(1, 2)
	w.stream(settle + 200*ms)
	w.reroute(2, 5)
	w.stream(Lifetime + margin)
	w.join(2, 5, false)
	w.stream(time.Second)
	w.wantWay(2, 4, 5)
	w.withdraw(1, 2)
	w.stream(200 * ms)
	w.wantWay(1, 2, 4, 5)
}

func TestADaemonsLoopIsNotTakenForTheFlowsPath(t *testing.T) {
	w := newWorld(t, 1, 5, []int{1, 2, 4, 5}, [2]int{1, 3}, [2]int{3, 5})
	w.nodes[3].routes.Add(routeVia(1))
	w.join(2, 4, false)
	w.stream(200 * ms)
	w.reroute(1, 3)
	w.stream(2 * settle)
	if course, _ := w.nodes[3].book.CourseOf(flow); course.Link == key(1) {
		t.Errorf("node 3 takes the way back for the flow's path: %+v", course)
	}
	w.withdraw(3, 1)
	w.stream(200 * ms)
	w.wantWay(3, 5)
}

func TestAFlowThatHasSettledAtAnotherExitIsNotLedBackToItsFormerOne(t *testing.T) {
	w := newWorld(t, 1, 4, []int{1, 2}, [2]int{1, 3}, [2]int{1, 4}, [2]int{4, 2})
	w.nodes[3].routes.Add(exit)
	w.join(1, 2, false)
	w.stream(200 * ms)
	w.wantWay(1, 4, 2)
	w.reroute(1, 3)
	w.stream(2 * settle)
	before := w.nodes[2].arrived
	w.join(1, 3, false)
	w.stream(time.Second)
	if strays := w.nodes[2].arrived - before; strays > 0 {
		t.Errorf("%d packets have left by the former exit", strays)
	}
}

func TestWhatIsNotBypassed(t *testing.T) {
	for name, prepare := range map[string]func(w *world){
		"by way of an operator's unreachable route": func(w *world) { w.nodes[3].routes.Add(fib.Route{Prefix: exit.Prefix, Kind: fib.Reject}) },
		"to another holder of the address":          func(w *world) { w.join(3, 4, false); w.nodes[3].routes.Add(exit) },
		"through another gateway":                   func(w *world) { w.nodes[3].routes.Add(exit) },
		"through a gateway to its source": func(w *world) {
			w.nodes[3].routes.Add(fib.Route{Prefix: fib.Host(flow.Source), Kind: fib.Elsewhere, Interface: 2})
		},
		"through a node that refuses transit": func(w *world) { w.nodes[3].refusesTransit = true },
		"through a node with bypasses off":    func(w *world) { w.nodes[3].SetEnabled(false) },
		"from a node with bypasses off":       func(w *world) { w.nodes[1].SetEnabled(false) },
	} {
		w := diamond(t)
		prepare(w)
		w.join(1, 2, false)
		w.stream(2 * time.Second)
		if found, _ := w.nodes[1].Counts(); found > 0 || w.nodes[3].arrived > 0 {
			t.Errorf("a flow has gone %s", name)
		}
	}
}

// The neighbour has overheard the flow, and so its samples are true.
func TestANeighbourCannotDivertAHealthyFlow(t *testing.T) {
	for _, sequence := range []uint32{1, math.MaxUint32} {
		w := diamond(t)
		course, _ := w.nodes[1].book.CourseOf(flow)
		m := Message{Kind: Seek, Flow: flow, ID: 7, Goal: Goal{course.Samples, anySkips}, Silenced: true}
		for _, m.Kind = range []Kind{Seek, Found, Lost} {
			w.nodes[1].Receive(w.now, key(3), m)
			w.stream(20 * ms)
			w.wantWay(1)
			m.Sequence = sequence
		}
		if w.nodes[4].arrived != int(w.sent) {
			t.Errorf("%d of %d packets have arrived", w.nodes[4].arrived, w.sent)
		}
	}
}

func TestSequenceNumbersWrapRound(t *testing.T) {
	w := diamond(t)
	for _, b := range w.nodes[1:] {
		b.ensure(w.now, flow).sequence = math.MaxUint32
	}
	w.join(1, 2, false)
	w.stream(200 * ms)
	w.wantWay(1, 3, 4)
}

func TestAfterASilencePacketsWaitForTheDaemonAndAfterADeliberateWithdrawalTheyDoNot(t *testing.T) {
	for _, silent := range []bool{true, false} {
		w := diamond(t)
		b := w.nodes[1]
		b.SetEnabled(false)
		b.routes.Add(fib.Route{Prefix: netip.MustParsePrefix("10.0.0.0/16"), Interface: 1, Gateway: address(3)})
		w.nodes[3].routes.Add(exit)
		w.join(1, 2, !silent)
		w.stream(100 * ms)
		w.withdraw(1, 2)
		w.stream(20 * ms)
		if wentOn := w.nodes[3].arrived > 0; wentOn == silent {
			t.Errorf("silent %t: %d packets took the wider route at once", silent, w.nodes[3].arrived)
		}
		w.stream(patience)
		if w.nodes[3].arrived == 0 {
			t.Errorf("silent %t: the wider route is never taken", silent)
		}
	}
}

func TestAFloodOfSeeksIsBounded(t *testing.T) {
	w, goal := diamond(t), Goal{Samples: receipt.Samples{TTL: 64}}
	for id := range uint32(5000) {
		w.nodes[3].Receive(w.now, key(1), Message{Kind: Seek, Flow: mesh.Flow{Source: address(50), Destination: address(51)}, ID: id, Goal: goal})
	}
	w.join(1, 3, false)
	w.join(3, 4, false)
	w.run(2 * laterSlots * slot)
	if w.seeks != relayedSeeks.Burst {
		t.Errorf("%d relayed", w.seeks)
	}
}

func TestRelaysSpreadASeekOutAndARepeatedOneFurther(t *testing.T) {
	waits := [2]map[time.Duration]bool{{}, {}}
	for seed := range uint64(60) {
		w := newWorld(t, seed, 3, []int{1, 2})
		for id := range waits {
			b := w.nodes[3]
			b.passOn(w.now, sighting{Message: Message{Kind: Seek, Flow: flow, ID: uint32(id)}, from: key(1)})
			waits[id][b.Deadline().Sub(w.now)] = true
			w.run(20 * ms)
		}
	}
	if len(waits[0]) != firstSlots || len(waits[1]) != laterSlots {
		t.Error(waits)
	}
}

func FuzzParse(f *testing.F) {
	f.Add(Message{Kind: Found, Flow: flow, Sequence: 3, Busy: true}.Marshal())
	f.Add(Message{Kind: Seek, Flow: flow, Goal: Goal{Skips: 1}, Silenced: true, Shunned: [2]netip.Addr{netip.MustParseAddr("fe80::1")}}.Marshal())
	f.Add(Message{Kind: Lost}.Marshal())
	f.Fuzz(func(t *testing.T, b []byte) {
		m, err := Parse(b)
		if again, err2 := Parse(m.Marshal()); err == nil && (err2 != nil || again != m) {
			t.Fatalf("%+v came back as %+v, %v", m, again, err2)
		}
	})
}

// recede has one link of a node do so, and all its others be good.
func (w *world) recede(n, neighbour, cost int) {
	b := w.nodes[n]
	b.config.Early, b.outlooks = true, map[mesh.Link]trend.Outlook{key(neighbour): {Cost: cost, Receding: true}}
	via, _ := b.routes.RouteFor(flow.Destination).NextHop()
	b.routes.SetTraffic([]fib.Traffic{{Selector: fib.Selector{Destination: flow.Destination, Source: flow.Source, In: min(n-1, 1)}, Via: via}})
	b.Weighed(w.now)
}

func TestAFlowLeavesALinkThatRecedesForABetterWayAndLosesNothing(t *testing.T) {
	w := diamond(t)
	w.stream(time.Second)
	before := w.nodes[4].arrived
	w.nodes[3].outlooks = map[mesh.Link]trend.Outlook{key(1): {Cost: 4}}
	w.recede(1, 2, 4)
	w.stream(time.Second)
	w.wantWay(1)
	w.nodes[3].outlooks = nil
	w.stream(3 * time.Second)
	w.wantWay(1, 3, 4)
	w.nodes[1].outlooks = nil
	w.stream(time.Second)
	w.wantWay(1)
	if arrived := w.nodes[4].arrived - before; arrived != 250 {
		t.Errorf("%d of 250 have arrived", arrived)
	}
}
