package fib

import (
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/veto"
)

var (
	epoch = time.Unix(1000, 0)
	flow  = Selector{Destination: address(9), Source: address(1)}
)

func address(n byte) netip.Addr { return netip.AddrFrom4([4]byte{10, 0, 0, n}) }
func hop(n byte) mesh.Hop       { return mesh.Hop{Interface: 1, Address: address(n)} }

func route(prefix string, via byte) Route {
	return Route{Prefix: netip.MustParsePrefix(prefix), Interface: 1, Gateway: address(via), Metric: 10}
}

// answered returns a table in which the kernel has given the flow a route.
func answered(r Route) *Table {
	t := New()
	t.Add(r)
	t.Ask(epoch, Question{Selector: flow}, AnswerLife)
	t.Questions(epoch)
	t.Answered(epoch, Answer{Selector: flow, Route: r})
	return t
}

func TestTheCopyFindsTheRouteThatASearchOfAllWould(t *testing.T) {
	random, table := rand.New(rand.NewPCG(1, 1)), New()
	var all []Route
	for range 3000 {
		prefix := netip.PrefixFrom(address(byte(random.IntN(16))), 27+random.IntN(6)).Masked()
		r := Route{Prefix: prefix, Interface: 1, Gateway: address(byte(100 + random.IntN(40))), Metric: uint32(random.IntN(3))}
		i := slices.IndexFunc(all, func(o Route) bool { return o.Prefix == r.Prefix && o.Metric == r.Metric })
		switch {
		case i < 0:
			table.Add(r)
			all = append(all, r)
		case random.IntN(3) == 0:
			table.Replace(r)
			all[i] = r
		default:
			table.Delete(all[i])
			all = slices.Delete(all, i, i+1)
		}
		destination, want := address(byte(random.IntN(16))), Route{}
		for _, o := range all {
			isBetter := o.Prefix.Bits() > want.Prefix.Bits() || (o.Prefix == want.Prefix && o.Metric < want.Metric)
			if o.Prefix.Contains(destination) && isBetter {
				want = o
			}
		}
		if got := table.RouteFor(destination); got != want {
			t.Fatalf("the route for %v is %+v, want %+v", destination, got, want)
		}
		isNextHop := slices.ContainsFunc(all, func(o Route) bool { return o.Gateway == r.Gateway })
		if table.IsNextHop(mesh.Hop{Interface: 1, Address: r.Gateway}) != isNextHop {
			t.Fatalf("%v is a next hop: %v", r.Gateway, !isNextHop)
		}
	}
}

func TestAFullCopyCountsWhatItLeavesOutAndStillTakesOwnAddresses(t *testing.T) {
	table := New()
	for i := range MaxListed + 5 {
		table.Add(Route{Prefix: Host(netip.AddrFrom4([4]byte{11, 0, byte(i >> 8), byte(i)})), Interface: 1, Gateway: address(2)})
	}
	table.Add(Route{Prefix: Host(address(1)), Kind: Own})
	if table.Ignored() != 5 || !slices.Equal(table.OwnAddresses(), []netip.Addr{address(1)}) {
		t.Errorf("%d were left out, and its own are %v", table.Ignored(), table.OwnAddresses())
	}
}

func TestTheKernelIsAskedAgainOnlyWhenItsAnswerIsOldOrItsRouteMayHaveChanged(t *testing.T) {
	for name, c := range map[string]struct {
		after    time.Duration
		rerouted string
		asks     int
	}{
		"fresh":                   {AnswerLife - 1, "10.1.0.0/16", 0},
		"old":                     {AnswerLife, "10.1.0.0/16", 1},
		"a wider route has moved": {0, "10.0.0.0/8", 1},
	} {
		table, now := answered(route("10.0.0.9/32", 2)), epoch.Add(c.after)
		table.Rerouted(now, netip.MustParsePrefix(c.rerouted))
		table.Ask(now, Question{Selector: flow}, AnswerLife)
		table.Ask(now, Question{Selector: flow}, AnswerLife)
		if got := len(table.Questions(now)); got != c.asks {
			t.Errorf("%s: %d questions", name, got)
		}
	}
}

func TestAChangeThatIsForgottenCountsAsOneOfEveryRoute(t *testing.T) {
	table, other := New(), netip.MustParsePrefix("10.1.0.0/16")
	for i := range maxChanges + 1 {
		if table.ReroutedSince(flow.Destination, epoch) {
			t.Fatalf("after %d changes of another route", i)
		}
		table.Rerouted(epoch, other)
	}
	if !table.ReroutedSince(flow.Destination, epoch) || table.ReroutedSince(flow.Destination, epoch.Add(1)) {
		t.Error("the forgotten change is not kept to its time")
	}
}

func TestAPlaceholderHoldsAFlowOnlyAgainstAWiderRoute(t *testing.T) {
	for prefix, awaits := range map[string]bool{"0.0.0.0/0": true, "10.0.0.0/24": false, "10.0.0.9/32": false} {
		table := answered(route(prefix, 3))
		table.SetOverride(PlaceholderFor(route("10.0.0.0/24", 2)))
		if d := table.Decide(flow); d.AwaitsBypass != awaits || !d.Stale {
			t.Errorf("beside %s: %+v", prefix, d)
		}
	}
}

func TestABypassTakesOnlyItsOwnFlowAndNoneThatStaysOutsideTheMesh(t *testing.T) {
	outside := Route{Prefix: DefaultIPv4, Kind: Elsewhere, Interface: 7}
	for name, c := range map[string]struct {
		route    Route
		from     byte
		relayed  bool
		bypassed bool
	}{
		"its flow":                      {route("10.0.0.9/32", 2), 1, false, true},
		"another source":                {route("10.0.0.9/32", 2), 5, false, false},
		"a rule leads it elsewhere":     {outside, 1, false, false},
		"a relay has its own way there": {outside, 1, true, true},
	} {
		table := answered(c.route)
		table.SetBypasses([]Override{{Kind: Bypass, Prefix: Host(address(9)), From: address(c.from), Via: hop(4), Relayed: c.relayed}})
		d := table.Decide(flow)
		if via, _ := d.HopTo(flow.Destination); d.Bypassed != c.bypassed || (via == hop(4)) != c.bypassed {
			t.Errorf("%s: %+v", name, d)
		}
	}
}

func TestOnlyTheFlowsOfALinkInTroubleAreAffected(t *testing.T) {
	table, other := New(), Selector{Destination: address(8), Source: address(1)}
	table.SetTraffic([]Traffic{{Selector: flow, Via: hop(3)}, {Selector: other, Via: hop(3)}, {Selector: flow, Via: hop(2)}})
	version := table.Version()
	table.SetTroubled(map[mesh.Hop]veto.State{hop(2): veto.Suspect})
	flows := table.Traffic()
	if len(flows) != 2 || table.IsAffected(flows[0]) || !table.IsAffected(flows[1]) || table.Version() == version || table.IsCalm() {
		t.Errorf("%+v", flows)
	}
}

func TestRangesCoverJustTheAddressesOfTheirPrefixes(t *testing.T) {
	random := rand.New(rand.NewPCG(2, 2))
	for range 200 {
		prefixes := make([]netip.Prefix, random.IntN(8))
		for i := range prefixes {
			prefixes[i] = netip.PrefixFrom(address(byte(random.IntN(64))), 27+random.IntN(6)).Masked()
		}
		ranges := Cover(prefixes)
		for n := range byte(70) {
			want := slices.ContainsFunc(prefixes, func(p netip.Prefix) bool { return p.Contains(address(n)) })
			if Contains(ranges, address(n)) != want {
				t.Fatalf("%v as %v is wrong for %v", prefixes, ranges, address(n))
			}
		}
		for i := 1; i < len(ranges); i++ {
			if !ranges[i-1].Last.Next().Less(ranges[i].First) {
				t.Fatalf("%v touch", ranges)
			}
		}
	}
}
