package salvage_test

import (
	"net/netip"
	"testing"

	"github.com/ulfra/ulfra/salvage"
	"github.com/ulfra/ulfra/veto"
)

func lendingRig(t *testing.T) (*rig, []salvage.Loan) {
	r := newRig(t)
	r.AddRoute(via(right.Address, right))
	if err := r.ClaimPackets(mesh); err != nil {
		t.Fatal(err)
	}
	r.link(left, veto.Suspect)
	r.take(salvage.Failed, 1, 2)
	r.take(salvage.Local, 3, 4, 5, 6)
	r.take(salvage.Transit, 7)
	r.SetTroubled(map[salvage.Hop]veto.State{left: veto.Down})
	return r, r.Step(r.now).Loans
}

func TestEveryLentPacketIsAccountedFor(t *testing.T) {
	r, loans := lendingRig(t)
	if len(loans) != 6 || r.Accounts().Held != 7 {
		t.Fatalf("%d loans: all but the one that the firewall has yet to see are due", len(loans))
	}
	for i, c := range []struct {
		data    []byte
		refused bool
	}{
		{packet(salvage.Local, right.Address, 1, 0).Data, false}, {nil, false}, {[]byte("noise"), true},
		{packet(salvage.Local, addr("192.0.2.1"), 4, 0).Data, true}, {loans[4].Data, false},
	} {
		if err := r.Return(r.now, loans[i].ID, c.data); (err != nil) != c.refused {
			t.Errorf("loan %d: %v", i, err)
		}
	}
	r.step()
	r.wait(salvage.LoanTime)
	r.wantReleased(1)
	if err := r.Return(r.now, loans[5].ID, loans[5].Data); err == nil {
		t.Error("a late return was taken")
	}
	a := r.Accounts()
	if d := a.Dropped; a.Held != 2 || d[salvage.Discarded] != 1 || d[salvage.Malformed] != 1 || d[salvage.Refused] != 1 || d[salvage.Unreturned] != 1 {
		t.Errorf("%+v", a)
	}
	r.Release(r.now, mesh)
	r.step()
	r.wantReleased(1, 5, 7)
}

func TestARouteWithSeveralHopsHoldsOnlyAFlowThatHasFailed(t *testing.T) {
	r := newRig(t)
	r.ReplaceRoute(via(far, left).Over(left, right))
	r.link(right, veto.Suspect)
	if r.holds(far) {
		t.Error("a flow that may never cross the link is held")
	}
	failed := packet(salvage.Failed, far, 1, 0)
	failed.Neighbour = []netip.Addr{right.Address}
	r.Take(r.now, failed)
	r.take(salvage.Local, 2)
	r.wantReleased()
	r.ReplaceRoute(via(far, left))
	r.step()
	r.wait(10 * ms)
	r.wantReleased(1, 2)
}
