package node_test

import (
	"testing"
	"time"

	"github.com/ulfra/ulfra/driverhooks/feedback"
	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/core/layer2/hwmp"
	"github.com/ulfra/ulfra/internal/core/node"
	"github.com/ulfra/ulfra/internal/core/receipt"
	"github.com/ulfra/ulfra/internal/proto/dot11"
)

func TestAnObserverCountsTheFramesThatAMeshPointRelaysButNotItsOwnProbes(t *testing.T) {
	// A silence of a second loses that second's frames, and those of the 30 ms before it showed.
	for perTenth, want := range map[uint32]uint64{0: 0, 10: 103} {
		r := newRig(t, func(p *node.Profile) { p.Observes, p.Layer, p.Filters, p.Salvage = true, node.MeshPoint, false, false })
		sent := dot11.Counter{Known: true}
		tenths := func(count int) {
			for range count {
				r.wait(100 * time.Millisecond)
				sent.Value += perTenth
				for _, effect := range r.effects {
					if effect == "probe 2" {
						sent.Value++
					}
				}
				r.effects = nil
				r.turn(node.MeshTables{Interface: radio, Tables: hwmp.Tables{Sent: map[mesh.MAC]dot11.Counter{mac(left): sent}}})
			}
		}
		tenths(3)
		r.turn(r.failed(left, nil))
		tenths(10)
		if got := r.Stats().Estimate.Lost; got != want || sent.Value == 13*perTenth {
			t.Errorf("with %d frames in a tenth of a second, and %d sent in all, %d were lost", perTenth, sent.Value, got)
		}
	}
}

func TestAnObserverTakesANextHopThatHasHadNoTrafficForAnotherWay(t *testing.T) {
	const unused = 4
	for _, hasRoute := range []bool{false, true} {
		r := newRig(t, func(p *node.Profile) { p.Observes, p.Filters, p.Salvage = true, false, false })
		r.turn(r.failed(right, nil))
		if hasRoute {
			r.turn(node.RouteAdded{Route: route(unused, unused)})
		}
		r.turn(r.failed(left, nil))
		for number := range byte(50) {
			r.wait(100 * time.Millisecond)
			r.turn(node.Logs{{Interface: radio, Sent: []receipt.Sent{{To: mac(left), At: r.now, Packet: packet(number)}}}})
		}
		if got := r.Stats().Estimate; got.Lost != 50 || (got.Saved == 50) != hasRoute {
			t.Errorf("with a route by another neighbour %v: %+v", hasRoute, got)
		}
	}
}

func TestAnObserverLeavesASilentNeighboursEntryAlone(t *testing.T) {
	for _, observes := range []bool{false, true} {
		r := newRig(t, func(p *node.Profile) { p.Observes, p.Filters, p.Salvage = observes, !observes, !observes })
		r.turn(r.failed(left, nil))
		for number := range byte(50) {
			r.wait(100 * time.Millisecond)
			r.turn(r.failed(left, packet(number)), node.Logs{{Interface: radio, Sent: []receipt.Sent{{To: mac(left), At: r.now, Packet: packet(number)}}}})
		}
		if (r.verified == 0) != observes {
			t.Errorf("observing %v: %d checks", observes, r.verified)
		}
	}
}

// An observer's host has no socket for them.
func TestAnObserverSendsNoReceiptsAfterAFade(t *testing.T) {
	r := newRig(t, func(p *node.Profile) { p.Observes, p.Filters, p.Salvage = true, false, false })
	r.turn(node.Feedback{Interface: radio, Kind: feedback.Chosen, Method: feedback.Trusted, Time: r.now})
	r.turn(r.failed(left, packet(1)))
	r.wait(20 * ms)
	r.turn(r.acked(left))
	r.wait(time.Second)
	if vetoes := r.Stats().Vetoed; vetoes != 1 || len(r.receipts) > 0 {
		t.Errorf("after %d vetoes it has sent %+v", vetoes, r.receipts)
	}
}
