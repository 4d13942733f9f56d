package salvage_test

import (
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/ulfra/ulfra/salvage"
	"github.com/ulfra/ulfra/veto"
)

// Whatever happens: the accounts balance (the rig checks), each destination's
// packets leave in order, none leaves by a troubled link, live packets cannot
// pass held ones, and in the end nothing is left.
func TestInvariantsUnderRandomEvents(t *testing.T) {
	destinations, hops := []netip.Addr{far, addr("10.0.0.7"), addr("fd00::6")}, []salvage.Hop{left, right}
	released := 0
	for seed := range uint64(300) {
		random, r := rand.New(rand.NewPCG(seed, 0)), newRig(t)
		routes, troubled := map[netip.Addr]salvage.Hop{far: left}, map[salvage.Hop]veto.State{}
		last, checked := map[netip.Addr]int{}, 0
		for number := 1; number <= 200; number++ {
			to, hop := destinations[random.IntN(3)], hops[random.IntN(2)]
			switch random.IntN(9) {
			case 0:
				routes[to] = hop
				r.ReplaceRoute(via(to, hop))
			case 1:
				r.DeleteRoute(via(to, routes[to]))
				delete(routes, to)
			case 2:
				troubled = map[salvage.Hop]veto.State{hop: veto.State(random.IntN(3))}
				r.link(hop, troubled[hop])
			case 3:
				r.wait(time.Duration(random.ExpFloat64() * float64(100*ms)))
			case 4:
				r.Purge(netip.PrefixFrom(to, to.BitLen()))
			default:
				r.Take(r.now, packet(salvage.Origin(random.IntN(3)), to, number, 0))
			}
			r.step()
			for ; checked < len(r.released); checked++ {
				p := r.released[checked]
				if hop, routed := routes[p.Destination]; !routed || troubled[hop] != veto.Up || numberOf(p.Packet) <= last[p.Destination] {
					t.Fatalf("seed %d: packet %d left after %d, by %v, with %v", seed, numberOf(p.Packet), last[p.Destination], hop, troubled)
				}
				last[p.Destination] = numberOf(p.Packet)
			}
			for _, to := range destinations {
				hop, routed := routes[to]
				if want := r.Held(netip.PrefixFrom(to, to.BitLen())) > 0 || (routed && troubled[hop] != veto.Up); r.holds(to) != want {
					t.Fatalf("seed %d: %v: held is %v", seed, to, !want)
				}
			}
		}
		if r.wait(salvage.DefaultLifetime); r.Accounts().Held != 0 || !r.Deadline().IsZero() {
			t.Fatalf("seed %d: left over: %+v", seed, r.Accounts())
		}
		released += checked
	}
	if released == 0 {
		t.Fatal("no schedule released anything")
	}
}

// The hold is kept up one host at a time. It must be what a pass over all routes gives.
func TestTheHoldIsTheSameHoweverItWasReached(t *testing.T) {
	for seed := range uint64(100) {
		random, r := rand.New(rand.NewPCG(seed, 1)), newRig(t)
		if err := r.Claim(prefix("10.0.0.0/29")); err != nil {
			t.Fatal(err)
		}
		for range 100 {
			switch route := via(netip.AddrFrom4([4]byte{10, 0, 0, byte(random.IntN(12))}), []salvage.Hop{left, right}[random.IntN(2)]); random.IntN(3) {
			case 0:
				r.ReplaceRoute(route)
			case 1:
				r.DeleteRoute(route)
			default:
				r.link(left, veto.State(random.IntN(3)))
			}
			r.step()
			before := slices.Clone(r.hold)
			r.Unclaim(mesh) // which was never claimed, but takes the full pass
			if r.step(); !slices.Equal(before, r.hold) {
				t.Fatalf("seed %d: %v, and afresh %v", seed, before, r.hold)
			}
		}
	}
}
