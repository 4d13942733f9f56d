package aodv

import (
	"testing"
	"time"
)

func (n *network) crash(node int) {
	n.restart(node, func(c *Config) { c.Memory = Memory{Sequence: n.routers[node].Sequence() + 1000, Lost: true} })
}

func TestANodeThatHasCrashedRoutesByProvedNumbers(t *testing.T) {
	for crashed := 1; crashed <= 4; crashed++ {
		n := newNetwork(t, []int{1, 2, 3, 4})
		n.crash(crashed)
		n.need(1, 4)
		n.wait(time.Second)
		n.wantPath(4, 1, 2, 3, 4)
		n.wantPath(1, 4, 3, 2, 1)
		if !n.routers[crashed].waiting() {
			t.Errorf("node %d does not wait", crashed)
		}
	}
}

func TestAnOfferThatIsNoAnswerToTheChallengeIsNotTaken(t *testing.T) {
	n := newNetwork(t, []int{1, 2})
	n.crash(1)
	offer := func(seq sequence) {
		n.hear(1, 2, 9, rrep{hops: 2, destination: at(9), destinationSeq: seq, originator: at(1), lifetime: time.Minute})
	}
	offer(500)
	e := n.routers[1].knownRoute(at(9))
	first := e.challenge
	offer(first - 1)
	offer(first + 1)
	offer(first)
	if e.valid || !first.atLeast(500+leastRaise) || !e.challenge.atLeast(first+leastRaise) {
		t.Fatalf("after a challenge of %d: %+v", first, e)
	}
	offer(e.challenge)
	if !e.valid {
		t.Errorf("%+v", e)
	}
}

func TestANodeInItsOwnWaitProvesNothing(t *testing.T) {
	n := newNetwork(t, []int{1, 2})
	n.crash(1)
	n.crash(2)
	n.need(1, 2)
	n.wait(deletePeriod - ms)
	n.wantPath(2, 1)
	n.wait(time.Second)
	n.wantPath(2, 1, 2)
}

func TestANeighbourWhoseNumberWentBackIsRaised(t *testing.T) {
	for _, old := range []uint32{5000, 1<<30 + 5000} {
		n := newNetwork(t, []int{1, 2})
		n.restart(2, func(c *Config) { c.Memory.Sequence = old })
		n.discover(1, 2)
		n.restart(2, func(c *Config) { c.Memory = Memory{Lost: true} })
		n.wait(time.Second)
		if got := n.routers[2].Sequence(); got < old {
			t.Errorf("its number is %d, and was %d", got, old)
		}
	}
}
