package multipath

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/core/detour"
	"github.com/ulfra/ulfra/internal/core/fib"
	"github.com/ulfra/ulfra/internal/core/fib/fibtest"
	"github.com/ulfra/ulfra/plugin"
	"github.com/ulfra/ulfra/salvage"
	"github.com/ulfra/ulfra/veto"
)

const ms = time.Millisecond

func at(node byte) netip.Addr   { return netip.AddrFrom4([4]byte{10, 0, 0, node}) }
func to(node byte) netip.Prefix { return netip.PrefixFrom(at(node), 32) }
func hop(node byte) mesh.Hop    { return mesh.Hop{Interface: 1, Address: at(node)} }

func hops(nodes ...byte) (all []plugin.Hop) {
	for _, node := range nodes {
		all = append(all, hop(node))
	}
	return all
}

// rig has a route to node 9 through node 2, with the alternates 3 and 4.
type rig struct {
	*Planner
	copier   *Copier
	used     []netip.Addr
	marginal mesh.Hop
	t        *testing.T
	now      time.Time
	salvage  *salvage.Manager
	// What the kernel would have, as of the last step.
	direct []netip.Prefix
	copies []mesh.Duplicate
}

func newRig(t *testing.T, mode Mode) *rig {
	routes := fib.New()
	r := &rig{Planner: New(mode, routes, func(netip.Prefix) bool { return false }, func(time.Time, mesh.Hop) bool { return false }), t: t, now: time.Unix(1000, 0), salvage: salvage.New(true, routes, nil)}
	r.copier = NewCopier(r.Planner)
	r.routes.Add(fib.Route{Prefix: netip.PrefixFrom(at(0), 24), Interface: 1})
	r.route(2)
	routes.SetTraffic([]fib.Traffic{{Selector: fib.Selector{Destination: at(9), Source: at(1)}, Via: hop(2)}})
	if err := r.SetAlternates(r.now, plugin.Alternates{Prefix: to(9), Hops: hops(3, 4), Duration: time.Minute}); err != nil {
		t.Fatal(err)
	}
	return r
}

func (r *rig) route(via byte) {
	r.routes.Replace(fib.Route{Prefix: to(9), Interface: 1, Gateway: at(via), Metric: 654})
}

func (r *rig) trouble(state veto.State, nodes ...byte) {
	troubled := map[mesh.Hop]veto.State{}
	for _, node := range nodes {
		troubled[hop(node)] = state
	}
	r.routes.SetTroubled(troubled)
}

// step returns what has changed.
func (r *rig) step() (told []string) {
	r.copier.Step(r.now)
	for _, c := range r.Step(r.now) {
		told = append(told, strings.TrimSpace(fmt.Sprintf("via %v %s", c.Via.Address, c.Ending)))
	}
	direct := r.routes.Overridden(fib.NeighbourRoute)
	for _, p := range slices.Concat(direct, r.direct) {
		if !slices.Contains(r.direct, p) {
			told = append(told, fmt.Sprint("route to ", p.Addr()))
		} else if !slices.Contains(direct, p) {
			told = append(told, fmt.Sprint("no route to ", p.Addr()))
		}
	}
	copies := r.copier.Duplicates(r.used, func(h mesh.Hop) bool { return h == r.marginal })
	if !slices.Equal(copies, r.copies) {
		if len(copies) == 0 {
			told = append(told, "no copies")
		}
		for _, d := range copies {
			told = append(told, fmt.Sprint(map[bool]string{true: "class to ", false: "all to "}[d.ClassOnly], d.Via.Address))
		}
	}
	r.direct, r.copies = direct, copies
	return told
}

// want steps after a time, and checks what has changed.
func (r *rig) want(after time.Duration, want string) {
	r.t.Helper()
	r.now = r.now.Add(after)
	told := r.step()
	if got := strings.ReplaceAll(strings.Join(told, ", "), "10.0.0.", ""); got != want {
		r.t.Fatalf("the work is %q, want %q", got, want)
	}
}

func (r *rig) wantHeld(want bool) {
	r.t.Helper()
	holds := r.salvage.Step(r.now).Holds
	for fibtest.Answer(r.now, r.routes) {
		holds = r.salvage.Step(r.now).Holds
	}
	if (len(holds.Selectors) > 0) != want {
		r.t.Fatalf("the hold is %v", holds)
	}
}

func TestADetourOutlastsABurstOfFadesAndDrainsBeforeItEnds(t *testing.T) {
	r := newRig(t, Detour)
	r.want(0, "")
	r.trouble(veto.Suspect, 2)
	r.want(0, "via 3")
	r.wantHeld(false)
	for range 3 {
		r.trouble(veto.Up)
		r.want(30*ms, "")
		r.want(detour.Linger-ms, "")
		r.trouble(veto.Suspect, 2)
		r.want(0, "")
	}
	r.trouble(veto.Up)
	r.want(0, "")
	r.want(r.Deadline().Sub(r.now), "")
	r.wantHeld(true)
	r.want(detour.Drain, "via 3 back")
	if next, _ := r.routes.NextHop(at(9)); next != hop(2) || r.Detours() != 1 {
		t.Errorf("by %v, after %d detours", next, r.Detours())
	}
}

func TestADetourGivesWayToRoutingAndToTrouble(t *testing.T) {
	r := newRig(t, Detour)
	r.trouble(veto.Suspect, 2)
	r.want(0, "via 3")
	r.trouble(veto.Suspect, 2, 3)
	r.want(0, "via 3 blocked, via 4")
	r.trouble(veto.Down, 2, 3, 4)
	r.want(0, "via 4 blocked")
	r.wantHeld(true)
	r.trouble(veto.Down, 2)
	r.want(0, "via 3")
	r.route(3)
	r.want(0, "via 3 moved")
}

func TestAlternatesEndWithTheirOrder(t *testing.T) {
	r := newRig(t, Detour)
	r.trouble(veto.Down, 2)
	r.want(0, "via 3")
	r.want(time.Minute, "via 3 blocked")
	if !r.Deadline().IsZero() {
		t.Errorf("due at %v", r.Deadline())
	}
}

func TestOffTakesNoDetour(t *testing.T) {
	r := newRig(t, Off)
	r.trouble(veto.Suspect, 2)
	r.want(0, "")
	r.wantHeld(true)
}

func TestAClassIsCopiedAlwaysAndTheRestWhileInDoubt(t *testing.T) {
	r := newRig(t, Redundant)
	r.want(0, "")
	r.used = []netip.Addr{at(9)}
	r.want(0, "class to 3")
	r.trouble(veto.Suspect, 2)
	r.want(0, "via 3, class to 4")
	r.trouble(veto.Up)
	r.want(0, "all to 2")
	r.want(detour.Linger, "class to 3")
	r.want(detour.Drain, "via 3 back")
	r.marginal = hop(2)
	r.want(0, "all to 3")
	r.used = nil
	r.want(0, "no copies")
}

func TestOnlyAHandoffGoesOnOverASuspectLink(t *testing.T) {
	for kind, suspect := range map[fib.RouteKind]string{fib.Elsewhere: "", fib.Mesh: "no copies"} {
		r := newRig(t, Redundant)
		r.routes.Add(fib.Route{Prefix: to(200), Kind: kind, Interface: 1, Gateway: at(2)})
		if err := r.copier.SetRedundant(r.now, plugin.Redundant{Prefix: to(200), Hops: hops(7), Duration: time.Second}); err != nil {
			t.Fatal(err)
		}
		r.want(0, "route to 7, all to 7")
		r.trouble(veto.Suspect, 7)
		r.want(0, suspect)
		r.trouble(veto.Up)
		r.step()
		r.trouble(veto.Down, 7)
		r.want(0, "no route to 7, no copies")
		r.trouble(veto.Up)
		r.want(0, "route to 7, all to 7")
		r.want(time.Second, "no route to 7, no copies")
	}
}

func TestAnOrderPastALimitIsRefusedWithItsCause(t *testing.T) {
	r := newRig(t, Redundant)
	var altSets, copies error
	for i := range MaxRoutes {
		prefix := netip.PrefixFrom(netip.AddrFrom4([4]byte{10, 1, 0, byte(i)}), 32)
		altSets = r.SetAlternates(r.now, plugin.Alternates{Prefix: prefix, Hops: hops(3), Duration: time.Second})
		copies = r.copier.SetRedundant(r.now, plugin.Redundant{Prefix: prefix, Hops: hops(3), Duration: time.Second})
	}
	for cause, err := range map[string]error{
		"256 routes": altSets, "64 redundant routes": copies,
		"at most 1m": r.SetAlternates(r.now, plugin.Alternates{Prefix: to(9), Duration: time.Hour}),
		"only IPv4":  r.copier.SetRedundant(r.now, plugin.Redundant{Prefix: netip.MustParsePrefix("fd00::/8")}),
	} {
		if err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("%s: %v", cause, err)
		}
	}
}

func TestAPreferredAlternateIsADetourWhileItIsWanted(t *testing.T) {
	r := newRig(t, Balance)
	r.Prefer([]Preference{{to(9), hop(5)}, {to(9), hop(2)}, {to(8), hop(3)}})
	r.want(0, "")
	r.Prefer([]Preference{{to(9), hop(4)}})
	r.want(0, "via 4")
	r.want(time.Second, "")
	r.Prefer(nil)
	r.want(0, "")
	r.want(detour.Linger, "")
	r.want(detour.Drain, "via 4 back")
}
