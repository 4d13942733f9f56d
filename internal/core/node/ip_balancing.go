package node

import (
	"bytes"
	"net/netip"
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/base/deadline"
	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/core/balance"
	"github.com/ulfra/ulfra/internal/core/control"
	"github.com/ulfra/ulfra/internal/core/fib"
	"github.com/ulfra/ulfra/internal/core/multipath"
	"github.com/ulfra/ulfra/monitor"
	"github.com/ulfra/ulfra/salvage"
	"github.com/ulfra/ulfra/veto"
)

// balancingPlane is the IP plane under --multipath balance. It also spreads busy TCP flows over a route's alternates.
type balancingPlane struct {
	*ipPlane
	balancer *balance.Balancer
	meter    meter
	unsent   uint64
}

func newBalancingPlane(ip *ipPlane) *balancingPlane {
	p := &balancingPlane{ipPlane: ip}
	p.balancer = balance.New(p.hopsTo, uint32(p.profile.Seed))
	ip.divert = func(now time.Time, link mesh.Link, packet *salvage.Packet) bool {
		return !packet.Unsure && p.balancer.Failed(now, link, packet.Data)
	}
	return p
}

func (p *balancingPlane) take(now time.Time, input Input) {
	p.ipPlane.take(now, input)
	switch in := input.(type) {
	case FlowPacket:
		p.balancer.Take(now, balance.Packet(in))
	case FlowBytes:
		p.takeFlowBytes(now, in)
	case PeerFrame:
		if bytes.HasPrefix(in.Data, []byte{balance.Tag}) && p.isKnown(now, in.From) {
			p.balancer.Receive(now, in.From, in.Data)
		}
	case Unsent:
		p.unsent += uint64(in.Balanced)
	}
}

func (p *balancingPlane) step(now time.Time, verdicts monitor.Work) {
	hasNewTrouble := p.takeVerdicts(now, verdicts)
	p.takeBalancing(now, p.balancer.Step(now))
	p.moveOn(now, verdicts, hasNewTrouble)
	p.pollFlowBytes(now)
}

func (p *balancingPlane) flush(now time.Time) {
	p.takeBalancing(now, p.balancer.Flush(now))
	p.ipPlane.flush(now)
}

func (p *balancingPlane) deadline() time.Time {
	return deadline.Earliest(p.ipPlane.deadline(), p.balancer.Deadline(), p.meter.next)
}

// meterInterval is how often the rates of flows are read, while any might be balanced.
const meterInterval = 200 * time.Millisecond

// meter turns the filter's counts of bytes into rates.
type meter struct {
	next  time.Time
	read  time.Time // zero before the first reading, which gives no rate
	bytes FlowBytes
}

// hopsTo is the balancer's view of routing: a route's own next hop, and its alternates.
func (p *balancingPlane) hopsTo(destination netip.Addr, hops []balance.Hop) (_ []balance.Hop, ends bool) {
	route := p.table.RouteFor(destination)
	own, routed := route.NextHop()
	if !routed {
		return hops, route.Kind == fib.Own || route.Kind == fib.Elsewhere
	}
	alternates, _ := p.paths.Alternates(route.Prefix)
	for i, hop := range slices.Insert(alternates, 0, own) {
		if i == 0 || hop != own {
			link := p.links.LinkOf(hop)
			hops = append(hops, balance.Hop{Hop: hop, Link: link, Up: p.links.State(link) == veto.Up})
		}
	}
	return hops, false
}

// takeBalancing gives salvage the packets that the balancer has no link for, and the planner its ways back.
func (p *balancingPlane) takeBalancing(now time.Time, work balance.Work) {
	packets := &p.packets
	packets.Balanced, packets.Passed, packets.Taken = work.Sends, work.Passed, work.Taken
	p.messages.Balance = work.Messages
	p.lookups.Resolve = append(p.lookups.Resolve, work.Unknown...)
	if work.PlanChanged {
		p.wanted.Filter.Flows.Leaving, p.wanted.Filter.Flows.Arriving = work.Plan.Leaving, work.Plan.Arriving
		p.renewFlowRules(now)
	}
	for _, s := range work.Stranded {
		p.takeFailed(now, s.To, salvage.Packet{Data: s.Data})
	}
	var preferences []multipath.Preference
	for _, r := range work.Returns {
		for _, address := range p.links.Addresses(r.Link) {
			via := mesh.Hop{Interface: r.Link.Interface, Address: address}
			preferences = append(preferences, multipath.Preference{Prefix: p.table.RouteFor(r.Source).Prefix, Via: via})
		}
	}
	p.paths.Prefer(preferences)
}

func (p *balancingPlane) renewFlowRules(now time.Time) {
	p.wanted.Filter.Flows.Renewed, p.restate = now, true
}

func (p *balancingPlane) pollFlowBytes(now time.Time) {
	rules := &p.wanted.Filter.Flows
	wanted := p.paths.HasAlternates() || p.balancer.Active()
	if wanted != rules.Metered {
		rules.Metered, p.meter = wanted, meter{}
		p.renewFlowRules(now)
	}
	if !wanted || now.Before(p.meter.next) {
		return
	}
	p.meter.next, p.readings.FlowBytes = now.Add(meterInterval), true
	if len(rules.Leaving)+len(rules.Arriving) > 0 && deadline.Due(rules.Renewed.Add(fib.FlowLease/3), now) {
		p.renewFlowRules(now)
	}
}

func (p *balancingPlane) takeFlowBytes(now time.Time, bytes FlowBytes) {
	if !p.meter.read.IsZero() {
		var uses []balance.Use
		for flow, count := range bytes {
			if before := p.meter.bytes[flow]; count > before {
				uses = append(uses, balance.Use{Flow: flow, Rate: float64(count-before) / now.Sub(p.meter.read).Seconds()})
			}
		}
		p.balancer.Meter(now, uses)
	}
	p.meter.read, p.meter.bytes = now, bytes
}

func (p *balancingPlane) describe(a answer) {
	p.ipPlane.describe(a)
	if a.stats != nil {
		c := p.balancer.Counts()
		a.stats.Balance = control.BalanceStats{
			Packets: c.Packets, Rescued: c.Rescued, Unsent: p.unsent, Marked: c.Marked, Dropped: c.Dropped, Reordered: c.Reordered,
			GapsLost: c.GapsLost, GapsExpired: c.GapsExpired, Trials: c.Trials, Fallbacks: c.Fallbacks, Refused: c.Refused, Malformed: c.Malformed,
		}
	}
	if a.routes == nil {
		return
	}
	routes := *a.routes
	for _, f := range p.balancer.Flows(a.now) {
		prefix := p.table.RouteFor(f.Destination).Prefix
		// A flow that ends here has no row.
		if i := slices.IndexFunc(routes, func(r control.Route) bool { return r.Destination == prefix }); i >= 0 {
			routes[i].Flows = append(routes[i].Flows, p.describeFlow(f))
		}
	}
}

func (p *balancingPlane) describeFlow(f balance.Status) control.Flow {
	row := control.Flow{
		Source: f.Source, Destination: f.Destination, Stage: string(f.Stage), Reason: string(f.Reason),
		Price: finite(f.Price), Held: f.Held, Rate: uint64(8 * f.Rate), OnePathRate: uint64(8 * f.Plain),
	}
	for _, path := range f.Paths {
		row.Paths = append(row.Paths, control.Share{
			NextHop: path.Address, Interface: p.profile.Name(path.Interface),
			Share: path.Share, Price: finite(path.Price), Delay: control.InMilliseconds(path.Delay),
		})
	}
	return row
}

func finite(price balance.Price) *int {
	if price == balance.Infinite {
		return nil
	}
	return new(int(price))
}
