package daemon

import (
	"cmp"
	"context"
	"fmt"
	"net/netip"
	"time"

	"github.com/ulfra/ulfra/aodv"
	"github.com/ulfra/ulfra/internal/config"
	"github.com/ulfra/ulfra/internal/control"
	"github.com/ulfra/ulfra/internal/kernel"
	"github.com/ulfra/ulfra/monitor"
	"github.com/ulfra/ulfra/salvage"
)

// answer serves a request, from outside the loop.
func (d *daemon) answer(ctx context.Context, request control.Request) control.Reply {
	stopping := control.Reply{Error: "ulfrad is starting afresh; ask again"}
	var routing aodv.Snapshot
	if d.router != nil {
		var err error
		if routing, err = d.router.Inspect(ctx, request.Command == control.GetRoutes); err != nil {
			return stopping
		}
	}
	replies := make(chan control.Reply, 1)
	d.post(func(now time.Time) {
		var reply control.Reply
		switch request.Command {
		case control.GetStatus:
			reply.Status = d.status()
			reply.Status.Waiting = control.InMilliseconds(max(routing.WaitsUntil.Sub(now), 0))
		case control.GetLinks:
			reply.Links = d.links(now)
		case control.GetRoutes:
			reply.Routes = d.routes(now, routing.Routes)
		case control.GetPaths:
			reply = d.meshPaths()
		case control.GetStats:
			reply.Stats = d.stats(routing.Stats)
		case control.GetLFN:
			reply.LFN = d.lfn()
		case control.Tune:
			reply.Tuning = d.tuning()
		case control.GetHistory:
			reply.History = d.history.List()
		case control.SetHandoff:
			if err := d.handoff(now, request.Handoff); err != nil {
				reply.Error = err.Error()
			}
		default:
			reply.Error = fmt.Sprintf("unknown command %q", request.Command)
		}
		replies <- reply
	})
	select {
	case reply := <-replies:
		return reply
	case <-ctx.Done():
		return stopping
	}
}

func (d *daemon) lfn() *control.LFN { return describeLFN(d.node.Monitor.LFN()) }

func (d *daemon) status() *control.Status {
	s := &control.Status{
		LFN:     *d.lfn(),
		Routing: string(d.config.Routing), Prefixes: append([]netip.Prefix{}, d.node.Salvage.Claims()...),
		Multipath: string(d.config.Multipath), Upstream: d.config.Upstream, Bridging: d.node.Bridges.Enabled(), Lacks: d.lacks,
		Salvage: d.config.Salvage && (d.outlet != nil || d.config.Routing == config.HWMP), Held: d.accounts().Held, BusClients: d.bus.Stats().Clients,
	}
	if d.adapter != nil {
		a := d.adapter.Status()
		s.Adapter = &control.Adapter{Neighbours: a.Neighbours, Told: a.Told, Problem: a.Problem}
	}
	links := map[int]int{}
	for _, l := range d.node.Monitor.Links() {
		links[l.Interface]++
	}
	for i, dev := range d.devices {
		hooks := dev.Status()
		s.Interfaces = append(s.Interfaces, control.Interface{
			Name: dev.name, Running: dev.running, Feedback: string(hooks.Source), Reason: hooks.Reason, Links: links[dev.Index()],
			MAC: d.mesh.MACs[i], Addresses: kernel.Addresses(dev.Index()), Proven: hooks.Proven,
			Copies: (hooks.Blind && d.config.Salvage && dev.repairer == nil) || d.config.Upstream,
		})
	}
	return s
}

func (d *daemon) links(now time.Time) []control.Link {
	links := []control.Link{}
	for _, l := range d.node.Monitor.Links() {
		links = append(links, control.Link{
			Neighbour: d.neighbour(l), State: l.State.String(), Marginal: l.Marginal, For: control.InMilliseconds(now.Sub(l.Since)), Verdicts: control.Verdicts(l.Counts),
		})
	}
	return links
}

func (d *daemon) routes(now time.Time, found []aodv.Route) []control.Route {
	states := map[monitor.Hop]string{}
	for _, l := range d.node.Monitor.Links() {
		for _, address := range l.Addresses {
			states[monitor.Hop{Interface: l.Interface, Address: address}] = l.State.String()
		}
	}
	details := map[netip.Prefix]aodv.Route{}
	for _, r := range found {
		details[r.Destination] = r
	}
	routes := []control.Route{}
	for _, s := range d.node.Bridges.Spans() {
		prefix := netip.PrefixFrom(s.Destination, s.Destination.BitLen())
		routes = append(routes, control.Route{
			Destination: prefix, NextHop: s.Via.Address, Interface: d.device(s.Via.Interface).name, Bridge: true,
			Link: cmp.Or(states[monitor.Hop(s.Via)], "unknown"), Held: d.node.Salvage.Held(prefix), Expires: control.InMilliseconds(s.Until.Sub(now)),
		})
	}
	for _, r := range d.node.Salvage.MeshRoutes() {
		hop, _ := r.NextHop()
		row := control.Route{
			Destination: r.Prefix, NextHop: hop.Address, Interface: d.device(hop.Interface).name,
			Link: "unknown", Held: d.node.Salvage.Held(r.Prefix),
		}
		alternates, detour := d.node.Paths.Alternates(r.Prefix)
		for _, alternate := range alternates {
			row.Alternates = append(row.Alternates, control.Alternate{NextHop: alternate.Address, Interface: d.device(alternate.Interface).name, InUse: alternate == detour})
		}
		if state, known := states[monitor.Hop(hop)]; known {
			row.Link = state
		}
		if detail := details[r.Prefix]; detail.Valid && salvage.Hop(detail.NextHop) == hop {
			row.Hops, row.Sequence, row.Expires = detail.Hops, detail.Sequence, control.InMilliseconds(max(detail.Expires.Sub(now), 0))
		}
		routes = append(routes, row)
	}
	d.addShares(now, routes)
	return routes
}

func (d *daemon) accounts() salvage.Accounts {
	accounts := d.node.Salvage.Accounts()
	for _, dev := range d.devices {
		if dev.repairer != nil {
			accounts.Add(dev.repairer.Accounts())
		}
	}
	return accounts
}

func (d *daemon) stats(routing aodv.Stats) *control.Stats {
	accounts, bus := d.accounts(), d.bus.Stats()
	s := &control.Stats{
		Verdicts: control.Verdicts(d.node.Monitor.Counts()),
		Detours:  d.node.Paths.Detours(),
		Taken:    accounts.Taken, Released: accounts.Released, Held: accounts.Held, HeldBytes: accounts.HeldBytes,
		DroppedBy: map[string]uint64{}, FailedFrames: accounts.FailedFrames,
		LinksRefused: d.node.Monitor.Refused(), RoutesIgnored: d.node.Salvage.RoutesIgnored(), MalformedFrames: d.malformed,
		Balance: d.balanceStats(),
		Bus:     control.BusStats{Denied: bus.Denied, Malformed: bus.Malformed, Resyncs: bus.Resyncs},
		AODV: control.AODVStats{
			RREQSent: routing.Sent.RREQ, RREPSent: routing.Sent.RREP, RERRSent: routing.Sent.RERR,
			RREQReceived: routing.Received.RREQ, RREPReceived: routing.Received.RREP, RERRReceived: routing.Received.RERR,
			Discoveries: routing.Discoveries, FailedDiscoveries: routing.FailedDiscoveries,
			Malformed: routing.Malformed, Foreign: routing.Foreign, Overflowed: routing.Overflowed,
			Throttled: routing.Throttled, Unauthentic: routing.Unauthentic, Replayed: routing.Replayed,
		},
	}
	s.BridgesFound, s.BridgesFailed = d.node.Bridges.Counts()
	for why, count := range accounts.Dropped {
		s.Dropped += count
		s.DroppedBy[why.String()] = count
	}
	if d.queue != nil {
		s.Vanished = uint64(d.queue.Vanished())
	}
	for _, dev := range d.devices {
		hooks := dev.Status()
		if dev.repairer != nil {
			s.PathsRepaired += dev.repairer.Repairs()
		}
		s.Probes += uint64(hooks.Probes)
		s.Hellos += uint64(hooks.Hellos)
		s.MalformedFrames += uint64(hooks.Malformed)
	}
	return s
}
