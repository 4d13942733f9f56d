package node

import (
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/core/bypass"
	"github.com/ulfra/ulfra/internal/core/control"
	"github.com/ulfra/ulfra/internal/core/fib"
	"github.com/ulfra/ulfra/internal/core/multipath"
	"github.com/ulfra/ulfra/plugin"
	"github.com/ulfra/ulfra/salvage"
	"github.com/ulfra/ulfra/salvage/backlog"
)

// This file has what the plane tells the watchers, the history and ulfractl.

func (p *ipPlane) reportWays(now time.Time, detours []multipath.Change, bypasses []bypass.Span) {
	for _, c := range detours {
		if c.Ending == "" {
			p.recordMove(now, c.Route, c.Route.Prefix, c.Via)
		}
		p.report(control.Event{
			Time: now, Kind: detourKind(c.Ending != ""), Neighbour: p.describeHop(c.Via), Route: c.Route.Prefix,
			Reason: string(c.Ending), After: control.InMilliseconds(c.Lasted),
		})
	}
	for _, s := range bypasses {
		p.recordMove(now, p.table.RouteFor(s.Destination), fib.Host(s.Destination), s.Via)
		p.report(control.Event{Time: now, Kind: control.Bypass, Neighbour: p.describeHop(s.Via), Destination: s.Destination})
	}
}

// recordMove takes a way round the link of a route.
func (p *ipPlane) recordMove(now time.Time, from fib.Route, to netip.Prefix, via mesh.Hop) {
	destination := to.String()
	if to.IsSingleIP() {
		destination = to.Addr().String()
	}
	if hop, hasHop := from.NextHop(); hasHop && hop != via {
		p.history.Move(now, p.links.LinkOf(hop), destination, via.Address.String())
	}
}

func (p *ipPlane) reportPackets(now time.Time, work salvage.Work) {
	p.history.Packets(now, work, p.salvage, p.links.Monitor)
	for _, need := range work.Needs {
		p.publish(plugin.Need(need))
	}
	for _, q := range work.Drained {
		p.report(control.Event{
			Time: now, Kind: control.Release, Destination: q.Destination, Count: q.Packets, After: control.InMilliseconds(q.Lasted),
		})
	}
	if len(work.Drops) == 0 {
		return
	}
	dropped := map[backlog.Reason]int{}
	for _, drop := range work.Drops {
		if drop.Reason.IsLoss() {
			dropped[drop.Reason]++
		}
	}
	for _, why := range slices.Sorted(maps.Keys(dropped)) {
		p.report(control.Event{Time: now, Kind: control.Drop, Count: dropped[why], Reason: why.String()})
	}
}

func (p *ipPlane) describe(a answer) {
	p.rescuer.describe(a)
	if s := a.status; s != nil {
		s.Prefixes = append(s.Prefixes, p.salvage.Claims()...)
		s.Bypassing = p.bypasses.Enabled()
		s.Adapter = &control.Adapter{Told: p.telling.heeded}
	}
	if s := a.stats; s != nil {
		s.Detours = p.paths.Detours()
		s.BypassesFound, s.BypassesFailed = p.bypasses.Counts()
	}
	if a.routes == nil {
		return
	}
	for i := range *a.routes {
		row := &(*a.routes)[i]
		row.Held = p.salvage.Held(row.Destination)
		alternates, taken := p.paths.Alternates(row.Destination)
		for _, hop := range alternates {
			alternate := control.Alternate{NextHop: hop.Address, Interface: p.profile.Name(hop.Interface), InUse: hop == taken}
			row.Alternates = append(row.Alternates, alternate)
		}
	}
	*a.routes = slices.Insert(*a.routes, 0, p.describeBypasses(a.now)...)
}

func (p *ipPlane) describeBypasses(now time.Time) (rows []control.Route) {
	for _, s := range p.bypasses.Spans() {
		prefix := fib.Host(s.Destination)
		if slices.ContainsFunc(rows, func(r control.Route) bool { return r.Destination == prefix }) {
			continue // all the bypasses to a destination have one next hop
		}
		row := p.describeRoute(prefix, s.Via)
		row.Bypass, row.Expires = true, control.InMilliseconds(s.Until.Sub(now))
		row.Held = p.salvage.Held(prefix)
		rows = append(rows, row)
	}
	return rows
}
