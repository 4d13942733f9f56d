package bypass

import (
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/ulfra/ulfra/internal/fib"
	"github.com/ulfra/ulfra/internal/mesh"
	"github.com/ulfra/ulfra/veto"
)

// suspect has node 1 send a packet for node 4 while its link to node 2 is so.
func (w *world) suspect() {
	w.nodes[1].routes.Add(routeTo(4, 2))
	w.nodes[1].routes.SetTroubled(map[mesh.Hop]veto.State{{Interface: 1, Address: address(2)}: veto.Suspect})
	w.send(1, 4)
}

func TestASuspectLinkGetsABriefBypassThatEndsFromItsNearEndFirst(t *testing.T) {
	w := newWorld(t, 1, 4, [2]int{1, 3}, [2]int{3, 4})
	w.suspect()
	w.run(10 * ms)
	if !slices.Equal(w.way(1, 4), []int{1, 3, 4}) || w.nodes[1].released != 1 {
		t.Fatalf("the way is %v", w.way(1, 4))
	}
	w.run(briefLifetime)
	near, far := len(w.way(1, 4)), len(w.way(3, 4))
	w.run(2 * margin)
	if near != 1 || far != 2 || len(w.nodes[3].routes.Overrides()) > 0 {
		t.Errorf("the ways had %d and %d nodes, and %v is left", near, far, w.nodes[3].routes.Overrides())
	}
}

func TestOnAnOnlyPathEarlySearchesGrowRare(t *testing.T) {
	w := newWorld(t, 1, 1)
	for range 300 {
		w.suspect()
		w.run(100 * ms)
		w.nodes[1].routes.SetTroubled(nil)
		w.run(100 * ms)
	}
	// These fades are long, and so take the whole budget of late Seeks.
	if late := lateSeeks.Burst + int(time.Minute/lateSeeks.Interval); w.seeks == 0 || w.seeks > 7*earlySeeks+late {
		t.Errorf("%d Seeks for 300 fades", w.seeks)
	}
}

func TestAWayThatAnEarlySearchHasMissedIsFoundBeforeTheVerdict(t *testing.T) {
	w := newWorld(t, 1, 4, [2]int{3, 4})
	w.suspect()
	w.run((earlySeeks + 1) * earlyPause)
	w.join(1, 3, true)
	w.run(latePause)
	if !slices.Equal(w.way(1, 4), []int{1, 3, 4}) {
		t.Errorf("the way is %v", w.way(1, 4))
	}
}

func TestOnlyTheFlowsOwnGatewayAnswersAnEarlySeek(t *testing.T) {
	for _, own := range []bool{true, false} {
		w := newWorld(t, 1, 1)
		uplink := Transit{Forwards: true, HasWitness: own, Route: fib.Route{Prefix: fib.DefaultIPv4, Kind: fib.Elsewhere, Gateway: netip.MustParseAddr("192.0.2.1")}}
		seek := Message{Kind: Seek, Destination: netip.MustParseAddr("198.51.100.1"), ID: 1, Depth: 1, Via: address(1), Early: true, Lifetime: time.Second}
		w.nodes[1].Receive(w.now, key(2), seek, uplink)
		if sends := w.nodes[1].Step(w.now).Sends; (len(sends) > 0) != own {
			t.Errorf("with the witness %v, it sends %+v", own, sends)
		}
	}
}
