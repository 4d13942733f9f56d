package salvage_test

import (
	"testing"

	"github.com/ulfra/ulfra/salvage"
	"github.com/ulfra/ulfra/salvage/backlog"
	"github.com/ulfra/ulfra/veto"
)

func lendingRig(t *testing.T) (*rig, []salvage.Loan) {
	r := newRig(t)
	r.SetMaxAge(backlog.MaxAge{All: backlog.DefaultLifetime})
	r.add(via(right.Address, right))
	if err := r.ClaimPackets(subnet); err != nil {
		t.Fatal(err)
	}
	r.link(left, veto.Suspect)
	r.take(salvage.Failed, 1, 2)
	r.take(salvage.Local, 3, 4, 5, 6)
	r.take(salvage.Transit, 7)
	r.link(left, veto.Down)
	return r, r.loans
}

func TestEveryLentPacketIsAccountedFor(t *testing.T) {
	r, loans := lendingRig(t)
	if len(loans) != 6 || r.Accounts().Held != 7 {
		t.Fatalf("%d loans: all but the one that the firewall has yet to see are due", len(loans))
	}
	// The fourth has no route, which only the kernel can tell.
	for i, c := range []struct {
		data    []byte
		refused bool
	}{
		{packet(salvage.Local, right.Address, 1, 0).Data, false}, {nil, false}, {[]byte("noise"), true},
		{packet(salvage.Local, addr("192.0.2.1"), 4, 0).Data, false}, {loans[4].Data, false},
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
	if d := a.Dropped; a.Held != 2 || d[backlog.Discarded] != 1 || d[backlog.Malformed] != 1 || d[backlog.Refused] != 1 || d[backlog.Unreturned] != 1 {
		t.Errorf("%+v", a)
	}
	r.Release(r.now, subnet)
	r.step()
	r.wantReleased(1, 5, 7)
}
