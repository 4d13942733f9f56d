package salvage_test

import (
	"fmt"
	"maps"
	"math/rand/v2"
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

// model is what the manager has been told, in the plainest form.
type model struct {
	routes, detours map[netip.Prefix]mesh.Hop
	bypasses        map[netip.Addr]mesh.Hop
	troubled        map[mesh.Hop]veto.State
}

// The routes, longest first, and an address in each. The last address is in a second one too.
var (
	prefixes     = []netip.Prefix{prefix("fd00::6/128"), prefix("fd01::/64"), prefix("10.0.0.6/32"), prefix("10.0.0.0/24")}
	destinations = []netip.Addr{addr("fd00::6"), addr("fd01::9"), addr("10.0.0.7"), far}
)

// way says whether a destination has a route, and whether that can be used now.
func (m model) way(to netip.Addr) (routed, open bool) {
	hop, routed := m.bypasses[to]
	for _, p := range prefixes {
		if own, has := m.routes[p]; has && !routed && p.Contains(to) {
			hop, routed = own, true
			if detour, has := m.detours[p]; has {
				hop = detour
			}
		}
	}
	return routed, routed && hop != mesh.Hop{} && m.troubled[hop] == veto.Up
}

// change tells both the model and the manager of one random event that is not a packet.
func (m *model) change(random *rand.Rand, r *rig) {
	p, to := prefixes[random.IntN(len(prefixes))], destinations[random.IntN(len(destinations))]
	hop, orHold := []mesh.Hop{left, right}[random.IntN(2)], []mesh.Hop{left, right, {}}[random.IntN(3)]
	route := func() fib.Route { return fib.Route{Prefix: p, Interface: 1, Gateway: m.routes[p].Address} }
	switch random.IntN(12) {
	case 0, 1:
		m.routes[p] = hop
		r.replace(route())
	case 2:
		r.delete(route())
		delete(m.routes, p)
	case 3:
		m.troubled = map[mesh.Hop]veto.State{hop: veto.State(1 + random.IntN(2))}
		r.table.SetTroubled(m.troubled)
	case 4:
		m.troubled = nil
		r.table.SetTroubled(nil)
	case 5:
		m.detours[p] = orHold
		r.detour(p, orHold)
	case 6, 7:
		delete(m.detours, p)
		r.table.EndOverride(fib.Detour, p)
	case 8:
		m.bypasses[to] = orHold
		r.bypass(to, orHold)
	case 9, 10:
		delete(m.bypasses, to)
		r.endBypass(to)
	default:
		r.Purge(p)
	}
}

// Whatever happens, in batches of any size: the accounts balance (the rig checks), none leaves by a
// troubled link, live packets cannot pass held ones, and in the end nothing is left. A destination's
// failed frames leave in order, as do its other packets, and none of those passes a failed frame.
func TestInvariantsUnderRandomEvents(t *testing.T) {
	type line struct {
		to     netip.Addr
		failed bool
	}
	released := map[bool]int{}
	for seed := range uint64(300) {
		random, r := rand.New(rand.NewPCG(seed, 0)), newRig(t)
		m := model{routes: map[netip.Prefix]mesh.Hop{prefix("10.0.0.6/32"): left}, detours: map[netip.Prefix]mesh.Hop{}, bypasses: map[netip.Addr]mesh.Hop{}}
		last, failedFrames := map[line]int{}, map[int]netip.Addr{}
		for number := 1; number <= 400; {
			for range 1 + random.IntN(6) {
				origin, to := salvage.Origin(random.IntN(4)), destinations[random.IntN(len(destinations))]
				if random.IntN(2) == 0 {
					m.change(random, r)
					continue
				}
				r.Take(r.now, packet(origin, to, number, 0))
				if origin == salvage.Failed {
					failedFrames[number] = to
				}
				number++
			}
			releases, drops := len(r.released), len(r.drops)
			r.use(destinations...)
			r.step()
			r.wait(time.Duration(random.IntN(2)) * time.Duration(random.ExpFloat64()*float64(100*ms)))
			for _, d := range r.drops[drops:] {
				delete(failedFrames, numberOf(d.Packet))
			}
			for _, p := range r.released[releases:] {
				n, l := numberOf(p.Packet), line{p.Destination, p.Origin == salvage.Failed}
				delete(failedFrames, n)
				if _, open := m.way(l.to); !open || n <= last[l] || (!l.failed && slices.Contains(slices.Collect(maps.Values(failedFrames)), l.to)) {
					t.Fatalf("seed %d: packet %d of %+v left after %d, with %+v and failed frames %v", seed, n, l, last[l], m, failedFrames)
				}
				last[l] = n
				released[l.failed]++
			}
			for _, to := range destinations {
				routed, open := m.way(to)
				detour, hasOne := m.detours[fib.Host(to)]
				mayWait := hasOne && detour == mesh.Hop{} // whatever has become of the route that it stood in for
				if want := r.HasBacklog(to) || (routed && !open); r.holds(to) != want && (want || !mayWait) {
					t.Fatalf("seed %d: %v: held is %v, by %v, with %v", seed, to, !want, r.filter, fmt.Sprint(m.routes, m.detours, m.bypasses, m.troubled))
				}
			}
		}
		r.wait(backlog.DefaultLifetime)
		if r.Accounts().Held != 0 || !r.Deadline().IsZero() {
			t.Fatalf("seed %d: left over: %+v", seed, r.Accounts())
		}
	}
	if released[true] < 10_000 || released[false] < 30_000 {
		t.Fatalf("the schedules released too little to show much: %v", released)
	}
}

func TestTheEndOfADetourHoldsAWidePrefix(t *testing.T) {
	for _, p := range prefixes {
		r := newRig(t)
		r.replace(fib.Route{Prefix: p, Interface: 1, Gateway: left.Address})
		r.use(p.Addr())
		r.detour(p, mesh.Hop{})
		r.step()
		if !r.holds(p.Addr()) {
			t.Errorf("%v: the hold is %v", p, r.hold)
		}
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
			switch route := via(netip.AddrFrom4([4]byte{10, 0, 0, byte(random.IntN(12))}), []mesh.Hop{left, right}[random.IntN(2)]); random.IntN(3) {
			case 0:
				r.replace(route)
			case 1:
				r.delete(route)
			default:
				r.link(left, veto.State(random.IntN(3)))
			}
			r.step()
			before := slices.Clone(r.hold)
			r.Unclaim(subnet) // which was never claimed, but takes the full pass
			r.step()
			if !slices.Equal(before, r.hold) {
				t.Fatalf("seed %d: %v, and afresh %v", seed, before, r.hold)
			}
		}
	}
}
