package node

import (
	"net/netip"
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/base/deadline"
	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/core/balance"
	"github.com/ulfra/ulfra/internal/core/fib"
	"github.com/ulfra/ulfra/internal/core/multipath"
	"github.com/ulfra/ulfra/salvage"
	"github.com/ulfra/ulfra/veto"
)

// meterInterval is how often the rates of flows are read, while any might be balanced.
const meterInterval = 200 * time.Millisecond

// meter turns the filter's counts of bytes into rates.
type meter struct {
	next  time.Time
	read  time.Time // zero before the first reading, which gives no rate
	bytes FlowBytes
}

// hopsTo is the balancer's view of routing: a route's own next hop, and its alternates.
func (n *Node) hopsTo(destination netip.Addr, hops []balance.Hop) (_ []balance.Hop, ends bool) {
	route := n.table.RouteFor(destination)
	own, routed := route.NextHop()
	if !routed {
		return hops, route.Kind == fib.Own || route.Kind == fib.Elsewhere
	}
	alternates, _ := n.paths.Alternates(route.Prefix)
	for i, hop := range slices.Insert(alternates, 0, own) {
		if i == 0 || hop != own {
			link := n.links.LinkOf(hop)
			hops = append(hops, balance.Hop{Hop: hop, Link: link, Up: n.links.State(link) == veto.Up})
		}
	}
	return hops, false
}

// takeBalancing gives salvage the packets that the balancer has no link for, and the planner its ways back.
func (n *Node) takeBalancing(now time.Time, work balance.Work) {
	packets := &n.out.Packets
	packets.Balanced, packets.Passed, packets.Taken = work.Sends, work.Passed, work.Taken
	n.out.Messages.Balance = work.Messages
	n.out.Queries.Resolve = append(n.out.Queries.Resolve, work.Unknown...)
	if work.PlanChanged {
		n.state.Filter.Flows.Leaving, n.state.Filter.Flows.Arriving = work.Plan.Leaving, work.Plan.Arriving
		n.renewFlowRules(now)
	}
	for _, s := range work.Stranded {
		n.takeFailed(now, s.To, salvage.Packet{Data: s.Data})
	}
	var preferences []multipath.Preference
	for _, r := range work.Returns {
		for _, address := range n.links.Addresses(r.Link) {
			preferences = append(preferences, multipath.Preference{Prefix: n.table.RouteFor(r.Source).Prefix, Via: mesh.Hop{Interface: r.Link.Interface, Address: address}})
		}
	}
	n.paths.Prefer(preferences)
}

func (n *Node) renewFlowRules(now time.Time) { n.state.Filter.Flows.Renewed, n.restate = now, true }

func (n *Node) pollFlowBytes(now time.Time) {
	rules := &n.state.Filter.Flows
	wanted := n.profile.Multipath == multipath.Balance && (n.paths.HasAlternates() || n.balancer.Active())
	if wanted != rules.Metered {
		rules.Metered, n.meter = wanted, meter{}
		n.renewFlowRules(now)
	}
	if !wanted || now.Before(n.meter.next) {
		return
	}
	n.meter.next, n.out.Queries.FlowBytes = now.Add(meterInterval), true
	if len(rules.Leaving)+len(rules.Arriving) > 0 && deadline.Due(rules.Renewed.Add(fib.FlowLease/3), now) {
		n.renewFlowRules(now)
	}
}

func (n *Node) takeFlowBytes(now time.Time, bytes FlowBytes) {
	if !n.meter.read.IsZero() {
		var uses []balance.Use
		for flow, count := range bytes {
			if before := n.meter.bytes[flow]; count > before {
				uses = append(uses, balance.Use{Flow: flow, Rate: float64(count-before) / now.Sub(n.meter.read).Seconds()})
			}
		}
		n.balancer.Meter(now, uses)
	}
	n.meter.read, n.meter.bytes = now, bytes
}
