package salvage_test

import (
	"net/netip"
	"testing"
	"time"

	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/salvage"
	"github.com/ulfra/ulfra/salvage/backlog"
	"github.com/ulfra/ulfra/veto"
)

func TestOnlyTCPIsReleasedLate(t *testing.T) {
	r := newRig(t)
	r.link(left, veto.Down)
	r.take(salvage.Local, 1)
	r.takeSegment(2)
	r.wait(500 * ms)
	r.take(salvage.Local, 3)
	r.wait(500 * ms)
	r.link(left, veto.Up)
	r.wait(10 * ms)
	r.wantReleased(2, 3)
	r.wantDropped(backlog.Late, 1)
}

func TestAHoldAtAnEarlierNodeCounts(t *testing.T) {
	r := newRig(t)
	r.link(left, veto.Down)
	old := packet(salvage.Transit, far, 1, 0)
	old.HeldBefore = r.now.Add(-700 * ms)
	r.Take(r.now, old)
	r.take(salvage.Transit, 2)
	r.wait(300 * ms)
	r.link(left, veto.Up)
	r.wantReleased(2)
}

func TestAFlowsFirstSearchKeepsItsNewestThree(t *testing.T) {
	for _, established := range []bool{false, true} {
		r := newRig(t)
		if err := r.Claim(subnet); err != nil {
			t.Fatal(err)
		}
		if established {
			r.Census(r.now, []netip.Addr{far})
		}
		r.delete(via(far, left))
		r.take(salvage.Local, 1, 2, 3, 4, 5)
		r.wait(2 * time.Second)
		r.add(via(far, right))
		r.step()
		r.wait(10 * ms)
		r.wantReleased(map[bool][]int{false: {3, 4, 5}}[established]...)
	}
}

func TestAClassMayHaveItsOwnMaxAge(t *testing.T) {
	const expedited = 46
	r := newRig(t)
	r.SetMaxAge(backlog.MaxAge{All: 10 * time.Second, ByClass: map[uint8]time.Duration{expedited: 100 * ms}})
	r.link(left, veto.Down)
	voice := packet(salvage.Local, far, 1, 0)
	voice.Data[1] = expedited << 2
	r.Take(r.now, voice)
	r.take(salvage.Local, 2)
	r.wait(100 * ms)
	r.wantDropped(backlog.Late, 1)
	r.wait(8 * time.Second)
	r.link(left, veto.Up)
	r.wantReleased(2)
}

func TestALongBacklogOfALiveFlowLosesItsOldestUnlessItsOwnerPrefersThemLate(t *testing.T) {
	for limit, first := range map[time.Duration]int{0: 400 - 256, 5 * time.Second: 0} {
		r := newRig(t)
		r.SetMaxAge(backlog.MaxAge{All: limit})
		r.link(left, veto.Down)
		for number := range 400 {
			r.take(salvage.Local, number)
			r.wait(2500 * time.Microsecond)
		}
		r.link(left, veto.Up)
		if got := numberOf(r.released[0].Packet); got != first {
			t.Errorf("with max-age %v, the first to leave is %d", limit, got)
		}
	}
}

func TestAPacketIsNotHandedBackToTheNeighbourThatItCameFrom(t *testing.T) {
	r := newRig(t)
	linkOf := func(h mesh.Hop) mesh.Link { return mesh.Link{Interface: 1, MAC: mesh.MAC{5: h.Address.As4()[3]}} }
	r.table.SetLinks(linkOf, func(mesh.Hop) *backlog.Window { return nil })
	r.link(left, veto.Down)
	relayed := packet(salvage.Transit, far, 1, 0)
	relayed.From = linkOf(right)
	r.Take(r.now, relayed)
	r.step()
	r.replace(via(far, right))
	r.step()
	r.wantReleased()
	r.wantDropped(backlog.TurnedBack, 1)
}
