package salvage_test

import (
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/core/fib"
	"github.com/ulfra/ulfra/salvage"
	"github.com/ulfra/ulfra/salvage/backlog"
	"github.com/ulfra/ulfra/veto"
)

func flowTo(to netip.Addr, from string, in int, hop mesh.Hop) fib.Traffic {
	return fib.Traffic{Selector: fib.Selector{Destination: to, Source: addr(from), In: in}, Via: hop}
}

func TestOfARouteWithSeveralHopsOnlyTheFlowOnTheFailedOneIsHeld(t *testing.T) {
	r := newRig(t)
	r.replace(via(far, left).Over(left, right))
	spared, caught := flowTo(far, "10.0.0.1", 0, left), flowTo(far, "10.0.0.8", 1, right)
	r.table.SetTraffic([]fib.Traffic{spared, caught})
	r.table.SetTroubled(map[mesh.Hop]veto.State{right: veto.Suspect})
	if held := r.Step(r.now).Holds.Selectors; !slices.Equal(held, []fib.Selector{caught.Selector}) {
		t.Errorf("%v are held", held)
	}
}

func TestATranslatedFrameKeepsAheadOfItsLANsPackets(t *testing.T) {
	const lan = 2
	r := newRig(t)
	r.add(fib.Route{Prefix: prefix("10.0.0.1/32"), Kind: fib.Own})
	r.table.SetTraffic([]fib.Traffic{flowTo(far, "192.168.1.2", lan, left)})
	r.link(left, veto.Suspect)
	later := packet(salvage.Ingress, far, 2, 0)
	copy(later.Data[12:], addr("192.168.1.2").AsSlice())
	later.Original.In = lan
	r.Take(r.now, later)
	r.take(salvage.Failed, 1)
	r.link(left, veto.Up)
	r.wait(time.Second)
	r.wantReleased(1, 2)
}

func TestAPacketInDoubtHoldsUpItsFlowUntilItsFateIsKnown(t *testing.T) {
	r := newRig(t)
	r.fates = map[int]backlog.Fate{1: backlog.Arrived, 2: backlog.Pending}
	r.link(left, veto.Suspect)
	for number := 1; number <= 2; number++ {
		p := packet(salvage.Failed, far, number, 0)
		p.Unsure = true
		r.Take(r.now, p)
	}
	r.take(salvage.Local, 3)
	r.link(left, veto.Up)
	r.wait(50 * ms)
	r.wantReleased()
	r.fates[2] = backlog.Lost
	r.step()
	r.wait(10 * ms)
	r.wantReleased(2, 3)
	r.wantDropped(backlog.Vetoed, 1)
}

// The kernel would discard it without a word if it were let go by a route that has been replaced.
func TestAPacketThatABypassHasRoutedIsRoutedAgain(t *testing.T) {
	for _, next := range []func(r *rig){
		func(r *rig) { r.bypass(far, right) },
		func(r *rig) { r.endBypass(far); r.table.EndOverride(fib.Withdrawn, fib.Host(far)) },
	} {
		r := newRig(t)
		r.delete(via(far, left))
		r.add(fib.Route{Prefix: subnet, Interface: 1})
		r.table.SetOverride(fib.PlaceholderFor(via(far, left)))
		r.bypass(far, left)
		r.wait(time.Second)
		r.link(left, veto.Suspect)
		p := packet(salvage.Local, far, 1, 0)
		p.Original = salvage.Original{Queued: true, Routed: true, Out: 1, Mark: mesh.BypassMark}
		r.Take(r.now, p)
		r.step()
		r.wantReleased()
		next(r)
		r.step()
		r.wantReleased(1)
		if way := r.released[0].Way; !way.Moved || way.OnLink {
			t.Errorf("%+v", way)
		}
	}
}
