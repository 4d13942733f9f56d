package aodv

import (
	"testing"
	"time"
)

// Node 9 has lost its number, and node 3 still tells of the one that it had.
func TestANumberFromAcrossTheRingIsNotFresher(t *testing.T) {
	for _, old := range []sequence{horizon + 100, 1<<31 + 1} {
		n := newNetwork(t, []int{1})
		offer := func(from int, seq sequence) {
			n.hear(1, from, 1, rrep{destination: at(9), destinationSeq: seq, originator: at(1), hops: 1, lifetime: time.Second})
		}
		offer(2, 5)
		offer(3, old)
		if e := n.routers[1].validRoute(at(9)); e == nil || e.next.Address != at(2) || e.seq != 5 {
			t.Fatalf("after an offer of %d, the route is %+v", old, e)
		}
		n.hear(1, 2, 1, rerr{unreachable: []unreachable{{at(9), old}}})
		if e := n.routers[1].knownRoute(at(9)); e.valid || e.seq != 6 {
			t.Fatalf("after an error with %d, the route is %+v", old, e)
		}
		n.wait(deletePeriod + time.Second)
		offer(3, old)
		if n.routers[1].validRoute(at(9)) == nil {
			t.Errorf("%d is still refused when the route is forgotten", old)
		}
	}
}

func TestTheDestinationCatchesUpFromFarBehind(t *testing.T) {
	n := newNetwork(t, []int{1})
	n.hear(1, 2, 1, rreq{destination: at(1), destinationSeq: 2_000_000_000, originator: at(8)})
	n.want("1>2 RREP 1#2000000000 hops 0")
}
