package daemon

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"net/netip"
	"time"

	"github.com/ulfra/ulfra/aodv"
	"github.com/ulfra/ulfra/internal/core/control"
	"github.com/ulfra/ulfra/internal/core/multipath"
	"github.com/ulfra/ulfra/internal/core/node"
	"github.com/ulfra/ulfra/internal/daemon/config"
	"github.com/ulfra/ulfra/internal/linux/kernel"
	"github.com/ulfra/ulfra/internal/linux/stacked"
	"github.com/ulfra/ulfra/plugin"
	"github.com/ulfra/ulfra/plugin/adapter"
)

// routing is the part of the routing protocol that runs inside ulfrad. It is a client of the bus like any other.
type routing interface {
	Run(context.Context) error
	Close() error
	// Claims are the prefixes that it must have claimed before the daemon is ready.
	Claims() []netip.Prefix
	// Hear takes what the bus does not carry: the routes out of the mesh, the interfaces' carrier, and the
	// relays that have failed their trial.
	Hear(node.News)
	// Describe adds its part to a reply. It may wait, and so is not for the loop.
	Describe(context.Context, *control.Reply) error
}

func (d *daemon) openRouting() (routing, error) {
	switch {
	case d.config.Routing == config.AODV:
		return d.openAODV()
	case d.config.Routing.HasAdapter():
		return d.openAdapter()
	}
	return outsideRouting{}, nil
}

// outsideRouting is a protocol of which ulfrad runs no part.
type outsideRouting struct{}

func (outsideRouting) Run(context.Context) error                      { return nil }
func (outsideRouting) Close() error                                   { return nil }
func (outsideRouting) Claims() []netip.Prefix                         { return nil }
func (outsideRouting) Hear(node.News)                                 {}
func (outsideRouting) Describe(context.Context, *control.Reply) error { return nil }

// adapterRouting tells another daemon of links.
type adapterRouting struct {
	outsideRouting
	adapter *adapter.Adapter
	routing config.Routing
}

func (d *daemon) openAdapter() (routing, error) {
	a, err := adapter.Open(adapter.Config{
		Daemon: adapter.Daemon(d.config.Routing), Interfaces: d.mesh.Interfaces, FRRSocket: d.config.FRRSocket, Log: d.log,
		Authenticates: func(yes bool) { d.post(node.Authenticated(yes)) }, Tells: func(hop plugin.Hop) { d.post(node.Telling(hop)) },
		IsWay: func(iface int) bool { return !stacked.RunsOver(iface, d.mesh.Interfaces) },
	})
	return adapterRouting{adapter: a, routing: d.config.Routing}, err
}

func (r adapterRouting) Run(ctx context.Context) error { return r.adapter.Run(ctx) }

func (r adapterRouting) Close() error {
	r.adapter.Close()
	return nil
}

func (r adapterRouting) Describe(_ context.Context, reply *control.Reply) error {
	if reply.Status == nil {
		return nil
	}
	a, own := reply.Status.Adapter, r.adapter.Status()
	a.Neighbours, a.Notices, a.Problem = own.Neighbours, own.Told, own.Problem
	// FRR's adapter has a connection, and finds this out by itself.
	if port := map[config.Routing]uint16{config.Babeld: config.BabelPort, config.BFD: config.BFDPort}[r.routing]; port != 0 &&
		!kernel.HasUDPPort(port) {
		a.Problem = fmt.Sprintf("the routing daemon is not running: no program listens on UDP port %d", port)
	}
	return nil
}

// aodvRouting is ulfra's own protocol.
type aodvRouting struct {
	*aodv.Runner
	profile node.Profile
	log     *slog.Logger
	running map[int]bool
}

func (d *daemon) openAODV() (routing, error) {
	c, p := d.config, d.host.Profile()
	costs := map[int]int{}
	for i := 0; c.HasCosts() && i < len(p.Interfaces); i++ {
		costs[p.Interfaces[i].Index] = cmp.Or(c.InterfaceCost[p.Interfaces[i].Name], c.Cost)
	}
	runner, err := aodv.NewRunner(aodv.RunnerConfig{
		Config: aodv.Config{
			Addresses: d.mesh.Addresses, Sources: d.mesh.Sources, Prefixes: d.mesh.Prefixes,
			Subnets: c.Announce, Internet: c.Internet, RefusesTransit: !c.Transit, Costs: costs,
			Multipath: p.Multipath.Detours(), FarQueries: p.Multipath.SeeksFar(), LongerAlternates: p.Multipath == multipath.Detour,
		},
		Interfaces: d.mesh.Interfaces, StateFile: c.StateFile(), KeyFile: c.KeyFile, Log: d.log,
	})
	if err != nil {
		return nil, err
	}
	if c.Internet == aodv.InternetShare && !kernel.Forwards() {
		d.log.Warn("replies from the Internet will not be forwarded unless the uplink allows it; set net.ipv4.ip_forward=1")
	}
	return aodvRouting{runner, p, d.log, map[int]bool{}}, nil
}

func (r aodvRouting) Hear(news node.News) {
	r.SetUplink(news.Uplink)
	r.SetOutside(news.Outside)
	for _, client := range news.Roaming {
		r.Roams(client)
	}
	for _, s := range news.Shuns {
		r.Shun(s.Destination, s.Relay)
	}
	for _, c := range news.Carriers {
		r.running[c.Interface] = c.Running
		r.draw(c.Interface)
	}
	if !news.Undrawn {
		return
	}
	for _, iface := range r.profile.Indexes() {
		if r.draw(iface) {
			r.log.Warn("the route to the mesh's prefix was removed; ulfrad has put it back", "interface", r.profile.Name(iface))
		}
	}
}

// draw writes the routes that lead the prefixes' packets to an interface, if that can send.
func (r aodvRouting) draw(iface int) (written bool) {
	if !r.running[iface] {
		return false
	}
	err := r.InterfaceUp(iface)
	if err != nil {
		r.log.Warn("cannot route the mesh's prefix", "interface", r.profile.Name(iface), "error", err)
	}
	return err == nil
}

func (r aodvRouting) Describe(ctx context.Context, reply *control.Reply) error {
	snapshot, err := r.Inspect(ctx, reply.Routes != nil)
	if err != nil {
		return err
	}
	if reply.Status != nil {
		reply.Status.Waiting = control.InMilliseconds(max(time.Until(snapshot.WaitsUntil), 0))
	}
	if s := snapshot.Stats; reply.Stats != nil {
		reply.Stats.AODV = control.AODVStats{
			RREQSent: s.Sent.RREQ, RREPSent: s.Sent.RREP, RERRSent: s.Sent.RERR,
			RREQReceived: s.Received.RREQ, RREPReceived: s.Received.RREP, RERRReceived: s.Received.RERR,
			Discoveries: s.Discoveries, FailedDiscoveries: s.FailedDiscoveries, Malformed: s.Malformed, Foreign: s.Foreign, Overflowed: s.Overflowed,
			Throttled: s.Throttled, Unauthentic: s.Unauthentic, Replayed: s.Replayed, InternetRefused: s.InternetRefused,
		}
	}
	details := map[netip.Prefix]aodv.Route{}
	for _, route := range snapshot.Routes {
		details[route.Destination] = route
	}
	for i := range reply.Routes {
		row := &reply.Routes[i]
		if d := details[row.Destination]; d.Valid && d.NextHop.Address == row.NextHop && r.profile.Name(d.NextHop.Interface) == row.Interface {
			row.Hops, row.Sequence, row.Expires = d.Hops, d.Sequence, control.InMilliseconds(max(time.Until(d.Expires), 0))
		}
	}
	return nil
}
