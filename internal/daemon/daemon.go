package daemon

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"os"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/ulfra/ulfra/aodv"
	"github.com/ulfra/ulfra/driverhooks"
	"github.com/ulfra/ulfra/internal/config"
	"github.com/ulfra/ulfra/internal/control"
	"github.com/ulfra/ulfra/internal/history"
	"github.com/ulfra/ulfra/internal/hwmp"
	"github.com/ulfra/ulfra/internal/kernel"
	"github.com/ulfra/ulfra/internal/multipath"
	"github.com/ulfra/ulfra/internal/node"
	"github.com/ulfra/ulfra/internal/wire"
	"github.com/ulfra/ulfra/monitor"
	"github.com/ulfra/ulfra/plugin"
	"github.com/ulfra/ulfra/plugin/adapter"
	"github.com/ulfra/ulfra/salvage"
)

// device is a watched interface.
type device struct {
	*driverhooks.Device
	name    string
	running bool
	talk    *wire.Wire // nil if there are neither bridges nor balancing
	senders *senders   // nil without balancing
	// These are set under routing hwmp.
	meshPoint *hwmp.MeshPoint
	repairer  *hwmp.Repairer
}

type daemon struct {
	config config.Config
	mesh   Mesh
	log    *slog.Logger
	undo   []func() error // run last to first

	devices []*device
	bus     *plugin.Server
	control *control.Server
	router  *aodv.Runner     // nil under another protocol
	adapter *adapter.Adapter // nil unless the protocol has one
	// These are nil if the kernel cannot queue packets.
	table     *kernel.Table
	queue     *kernel.Queue
	outlet    *kernel.Outlet
	sysctls   kernel.Sysctls
	detours   *kernel.Detours // nil if none are taken
	bridges   *kernel.Bridges // nil unless vanished routes are guarded
	bridging  bool            // the kernel can follow a bridge
	balancing *balancing      // nil unless flows are balanced
	lacks     []control.Lack

	inbox   chan func(now time.Time)
	stopped chan struct{} // closed when the inbox is no longer read
	ready   chan struct{} // closed when the first packet would be served

	// The loop owns the rest.
	node        *node.Node
	history     *history.History
	final       control.Stats // once it has ended
	hold        []salvage.Range
	forks       []multipath.Fork
	malformed   uint64 // bridge messages
	knowsRoutes bool
	sawTraffic  bool
	sampleEnds  time.Time
	lastCensus  time.Time
	nextRepair  time.Time
}

func newDaemon(s *service, p plan) *daemon {
	p.config.LFN = s.lfn
	return &daemon{
		config: p.config, mesh: p.mesh, log: s.Log, control: s.control, history: s.history, lastCensus: time.Now().Add(-idleCensusInterval),
		inbox: make(chan func(time.Time), 256), stopped: make(chan struct{}), ready: make(chan struct{}),
	}
}

// run serves until the context ends. Whatever it returns, it has undone its changes.
func (d *daemon) run(ctx context.Context) (err error) {
	defer func() {
		close(d.stopped)
		for _, undo := range slices.Backward(d.undo) {
			err = errors.Join(err, undo())
		}
	}()
	// What can be refused comes first, and what changes the network last.
	for _, step := range []func() error{d.openBus, d.openDevices, d.openMeshPoints, d.openQueue, d.openBalancing, d.openPaths, d.openAdapter, d.openBridges, d.openTalk, d.openAODV} {
		if err := step(); err != nil {
			return err
		}
	}
	c := d.config
	d.node = node.New(node.Config{
		LFN: c.LFN, Salvage: c.Salvage && d.outlet != nil, Upstream: d.config.Upstream, Multipath: d.config.Multipath,
		BridgeAfter: bridgeAfter[c.Routing], Seed: rand.Uint64(),
	})
	if d.bridges != nil {
		d.node.Bridges.Guard()
	}
	d.node.Bridges.SetEnabled(d.bridging && c.Bridge == config.BridgeOn)
	for _, dev := range d.devices {
		d.node.Monitor.SetHelloInterval(dev.Index(), c.HelloInterval)
	}
	return d.serve(ctx)
}

func (d *daemon) onExit(undo func()) {
	d.undo = append(d.undo, func() error { undo(); return nil })
}

func (d *daemon) openBus() (err error) {
	if d.bus, err = plugin.Listen(plugin.ServerConfig{Group: d.config.Group.ID, HasGroup: d.config.Group.Name != ""}); err != nil {
		return err
	}
	d.undo = append(d.undo, d.bus.Close)
	return nil
}

func (d *daemon) openDevices() error {
	atLayer2 := d.config.Routing == config.HWMP
	for _, name := range d.config.Interfaces {
		hooks, err := driverhooks.Open(driverhooks.Config{
			Interface: name, Source: d.config.Feedback, MonitorInterface: d.config.MonitorInterfaces[name],
			HelloInterval: d.config.HelloInterval, KeepCopies: d.config.Salvage && !atLayer2, AlwaysCopy: d.config.Upstream,
			MeshForwards: atLayer2, Log: d.log,
		})
		if err != nil {
			return err
		}
		d.onExit(hooks.Close)
		d.devices = append(d.devices, &device{Device: hooks, name: name})
	}
	return nil
}

// openQueue may fail beside another routing daemon, which needs no queue to route.
func (d *daemon) openQueue() error {
	if d.config.Routing == config.HWMP {
		return nil // what it relays never reaches IP
	}
	err := d.divertPackets()
	switch {
	case !errors.Is(err, kernel.ErrNoQueue):
		return err
	case d.config.Routing == config.AODV:
		return fmt.Errorf("%w; AODV cannot find routes without it", err)
	case d.config.Feedback == driverhooks.Probe:
		return fmt.Errorf("%w; feedback probe cannot see traffic without it", err)
	}
	d.goWithout(control.Salvage, err)
	return nil
}

// goWithout says so in the log, and in the status, which outlasts the log.
func (d *daemon) goWithout(feature control.Feature, cause error) {
	d.lacks = append(d.lacks, control.Lack{Feature: feature, Cause: cause.Error()})
	d.log.Warn(fmt.Sprintf("%v; detection goes on without %s", cause, feature), "multipath", d.config.Multipath)
}

func (d *daemon) divertPackets() (err error) {
	if d.queue, err = kernel.OpenQueue(d.mesh.Interfaces, func(p salvage.Packet) {
		d.post(func(now time.Time) { d.node.Salvage.Take(now, d.outlet.Admit(p)) })
	}); err != nil {
		return err
	}
	d.onExit(d.queue.Close)
	table, err := kernel.OpenTable(kernel.Identity{Interfaces: d.mesh.Interfaces, Addresses: d.mesh.Addresses})
	if err != nil {
		return err
	}
	d.onExit(table.Close)
	// A daemon that was killed left its routes forwarding, and its sysctls set.
	if err := errors.Join(kernel.SweepRoutes(), table.LeftSysctls().Restore()); err != nil {
		return err
	}
	d.undo = append(d.undo, table.Remove)
	if err := table.Install(d.queue.Number()); err != nil {
		return err
	}
	if d.outlet, err = kernel.OpenOutlet(d.queue, table, d.mesh.MTU); err != nil {
		return err
	}
	d.onExit(d.outlet.Close)
	d.table = table
	return nil
}

func (d *daemon) openAODV() (err error) {
	if d.config.Routing != config.AODV {
		return nil
	}
	c := d.config
	d.router, err = aodv.NewRunner(aodv.RunnerConfig{
		Config: aodv.Config{
			Addresses: d.mesh.Addresses, Sources: d.mesh.Sources, Prefixes: d.mesh.Prefixes, Subnets: c.Announce, Internet: c.Internet,
			Multipath: c.Multipath.Detours(), FarQueries: c.Multipath == multipath.Balance,
		},
		Interfaces: d.mesh.Interfaces, StateFile: c.StateFile(), KeyFile: c.KeyFile, Log: d.log,
	})
	if err != nil {
		return err
	}
	d.undo = append(d.undo, d.router.Close)
	if c.Internet == aodv.InternetShare && !kernel.Forwards() {
		d.log.Warn("replies from the Internet will not be forwarded unless the uplink allows it; set net.ipv4.ip_forward=1")
	}
	if info, err := os.Stat(c.KeyFile); err == nil && info.Mode()&0o004 != 0 {
		d.log.Warn("every user can read the keys; chmod 600 them", "file", c.KeyFile)
	}
	d.sysctls, err = d.table.EnableRelaying(c.Interfaces, d.mesh.LANs)
	d.undo = append(d.undo, d.sysctls.Restore)
	return err
}

// serve runs the goroutines that read sockets, around the loop.
func (d *daemon) serve(ctx context.Context) error {
	// The loop stops first, so that held packets leave while their routes stand.
	edges, stopEdges := context.WithCancel(context.WithoutCancel(ctx))
	defer stopEdges()
	tasks, running := errgroup.WithContext(edges)
	for _, dev := range d.devices {
		tasks.Go(func() error {
			return dev.Run(running, func(e driverhooks.Event) { d.post(func(time.Time) { d.feedback(dev, e) }) })
		})
		if dev.talk != nil {
			tasks.Go(func() error { return d.readTalk(running, dev) })
		}
	}
	if d.adapter != nil {
		tasks.Go(func() error { return d.adapter.Run(running) })
	}
	tasks.Go(func() error { return d.watcher().Run(running) })
	tasks.Go(func() error {
		return d.bus.Serve(running, func(from plugin.Sender, o plugin.Order) { d.post(func(now time.Time) { d.order(now, from, o) }) })
	})
	if d.router != nil {
		tasks.Go(func() error { return d.router.Run(running) })
	}
	d.loop(ctx.Done(), running.Done())
	var routing aodv.Snapshot
	if d.router != nil {
		routing, _ = d.router.Inspect(running, false) // one that has failed takes its counts with it
	}
	d.final = *d.stats(routing.Stats)
	stopEdges()
	finished := make(chan error)
	go func() { finished <- tasks.Wait() }()
	for {
		select {
		case err := <-finished:
			return err
		case <-d.inbox: // keeps the readers from blocking
		}
	}
}

// feedback takes an event of a device's, or one that came over the bus.
func (d *daemon) feedback(dev *device, e driverhooks.Event) {
	if e.Packet != nil {
		d.history.Frame(monitor.Key{Interface: e.Interface, MAC: e.Neighbour}, e.Packet)
	}
	if d.node.Feedback(e); dev.repairer != nil {
		dev.repairer.Feedback(e)
	}
}

// post hands a call to the loop.
func (d *daemon) post(call func(now time.Time)) {
	select {
	case d.inbox <- call:
	case <-d.stopped:
	}
}

func (d *daemon) watcher() *kernel.Watcher {
	return &kernel.Watcher{
		Interfaces: d.mesh.Interfaces,
		Routes: func(routes []salvage.Route) {
			d.post(func(now time.Time) {
				d.node.SetRoutes(now, routes)
				d.knowsRoutes = true
			})
		},
		RouteAdded: func(r salvage.Route, replaces bool) {
			d.post(func(now time.Time) { d.node.AddRoute(now, r, replaces) })
		},
		RouteDeleted: func(r salvage.Route) { d.post(func(now time.Time) { d.node.DeleteRoute(now, r) }) },
		Neighbour: func(n kernel.Neighbour) {
			if d.config.Routing == config.HWMP {
				return // to IP, the whole mesh is one link
			}
			d.post(func(now time.Time) {
				if hop := (monitor.Hop{Interface: n.Interface, Address: n.Address}); n.Failed {
					d.node.Monitor.Unresolved(now, hop)
				} else {
					d.node.Monitor.Resolved(now, hop, n.MAC, n.Confirmed)
				}
			})
		},
		Carrier: func(iface int, running bool) {
			d.post(func(now time.Time) { d.carrier(now, d.device(iface), running) })
		},
	}
}

func (d *daemon) device(iface int) *device { return d.devices[slices.Index(d.mesh.Interfaces, iface)] }
