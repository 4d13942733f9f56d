package daemon

import (
	"errors"
	"time"

	"github.com/ulfra/ulfra/internal/deadline"
	"github.com/ulfra/ulfra/internal/ippacket"
	"github.com/ulfra/ulfra/internal/kernel"
	"github.com/ulfra/ulfra/internal/node"
	"github.com/ulfra/ulfra/plugin"
	"github.com/ulfra/ulfra/salvage"
)

const (
	// censusInterval is how often routing is told which destinations are in use.
	censusInterval     = time.Second
	idleCensusInterval = 5 * time.Second
	// sampleFor is the part of each interval in which busy destinations show their use.
	sampleFor = 25 * time.Millisecond
	// repairInterval is the pause between attempts to put our table back.
	repairInterval = time.Second
	// maxBatch is how many calls may share one step.
	maxBatch = 64
)

// loop owns the node, until one of the channels closes.
func (d *daemon) loop(stop, failed <-chan struct{}) {
	timer := time.NewTimer(0)
	defer timer.Stop()
	defer func() { d.flush(time.Now()) }()
	for {
		select {
		case <-stop:
			return
		case <-failed:
			return
		case <-timer.C:
		case call := <-d.inbox:
			call(time.Now())
		}
		// An ACK that is already here must be seen before its link's timer.
		for i := 0; i < maxBatch && len(d.inbox) > 0; i++ {
			(<-d.inbox)(time.Now())
		}
		now := time.Now()
		work := d.node.Step(now)
		nextPoll := d.repairPaths(now, work.Links)
		d.carryOut(now, work)
		if d.router != nil {
			d.router.SetUplink(d.node.Salvage.HasUplink())
		}
		d.census(now)
		nextMeter := d.meter(now)
		d.repair(now)
		d.checkReady()
		deadline.Arm(timer, deadline.Earliest(d.node.Deadline(), d.nextCensus(), d.sampleEnds, d.nextRepair, nextPoll, nextMeter))
	}
}

// flush sends what is held on its way, and tells the neighbours to count on no bridge.
func (d *daemon) flush(now time.Time) {
	d.carryOut(now, d.node.Flush(now))
	d.node.Bridges.SetEnabled(false)
	d.sendBridging(d.node.Bridges.Step(now).Sends)
	for _, dev := range d.devices {
		if dev.repairer != nil {
			dev.repairer.Flush(now)
		}
	}
}

// carryOut does the work in an order that matters. A detour or a bridge is there for the
// packets that are released, and they go before live ones are let past them;
// the hold is in force before routing removes a
// route; and acknowledgements are listened for before probes ask for them.
func (d *daemon) carryOut(now time.Time, work node.Work) {
	d.steer(now, work.Paths)
	d.beginBridges(now, work.Bridges)
	d.spread(now, work.Balance)
	for _, r := range work.Releases {
		if err := d.outlet.Release(r); err != nil {
			d.node.Salvage.Unsent()
			d.log.Debug("cannot release a packet", "destination", r.Destination, "error", err)
		}
	}
	for _, drop := range work.Drops {
		if d.outlet != nil {
			d.outlet.Drop(now, drop)
		}
	}
	for _, l := range work.Loans {
		d.outlet.LetGo(&l.Packet)
		d.bus.Lend(l.Destination, plugin.Packet{ID: l.ID, Hop: plugin.Hop(l.Hop), Data: l.Data})
	}
	if work.HoldChanged && d.table != nil {
		d.hold = work.Hold
		d.checkTable(now, d.table.Hold(d.hold))
	}
	d.endBridges(now, work.Bridges)
	d.sendBridging(work.Bridges.Sends)
	for _, event := range work.Events(now) {
		d.bus.Publish(event)
	}
	if work.Paths.ForksChanged {
		d.forks = work.Paths.Forks
		d.checkTable(now, d.table.Fork(d.forks))
	}
	if work.Troubled != nil {
		for _, dev := range d.devices {
			if err := dev.Watch(work.Troubled[dev.Index()]); err != nil {
				d.log.Warn("cannot listen for acknowledgements", "interface", dev.name, "error", err)
			}
		}
	}
	for _, p := range work.Probes {
		// A probe that cannot be sent gets no answer, which is the right result.
		if dev := d.device(p.Interface); p.Echo {
			_ = dev.Echo(p.MAC, p.Addresses)
		} else {
			_ = dev.Probe(p.MAC, p.Addresses)
		}
	}
	for _, hop := range work.Unknown {
		if err := kernel.Resolve(salvage.Hop(hop)); err != nil {
			d.log.Debug("cannot look up a neighbour", "neighbour", hop.Address, "error", err)
		}
	}
	for _, r := range work.Recalls {
		if dev := d.device(r.Interface); r.Since.IsZero() {
			d.node.Recalled(now, r, dev.RecallLast(r.MAC, node.UpstreamSpan, ippacket.IsNumbered))
		} else {
			d.node.Recalled(now, r, dev.Recall(r.MAC, r.Since))
		}
	}
	for _, change := range work.Trust {
		d.device(change.Interface).SetTrusted(change.Trusted)
	}
	d.report(now, work)
}

func (d *daemon) carrier(now time.Time, dev *device, running bool) {
	if dev.running = running; !running {
		d.log.Warn("the interface is down; its links are too", "interface", dev.name)
		d.node.Monitor.InterfaceDown(now, dev.Index())
		return
	}
	if d.router != nil {
		if err := d.router.InterfaceUp(dev.Index()); err != nil {
			d.log.Warn("cannot route the mesh's prefix", "interface", dev.name, "error", err)
		}
	}
}

// nextCensus comes, slowly, with no routes too: a table that is gone would never bring a packet to show it.
func (d *daemon) nextCensus() time.Time {
	switch {
	case d.table == nil:
		return time.Time{}
	case d.node.Salvage.HasNextHops() || d.sawTraffic:
		return deadline.Next(d.lastCensus, censusInterval)
	}
	return deadline.Next(d.lastCensus, idleCensusInterval)
}

// census reads from the kernel which routes carry packets.
func (d *daemon) census(now time.Time) {
	if deadline.Due(d.sampleEnds, now) {
		d.sampleEnds = time.Time{}
		d.checkTable(now, d.table.EndSample())
	}
	if !deadline.Due(d.nextCensus(), now) {
		return
	}
	sent, err := d.table.Used()
	d.checkTable(now, errors.Join(err, d.table.Track(d.node.Salvage.Reach())))
	used := d.node.Census(now, sent)
	if len(used) > 0 || d.sawTraffic {
		d.checkTable(now, d.table.BeginSample())
	}
	if d.lastCensus, d.sawTraffic = now, len(used) > 0; d.sawTraffic {
		d.sampleEnds = now.Add(sampleFor)
	}
	d.bus.Publish(plugin.Used{Destinations: used})
}

// checkTable takes an error to mean that our table is gone, as after a firewall reload.
func (d *daemon) checkTable(now time.Time, err error) {
	if err != nil && d.nextRepair.IsZero() {
		d.log.Warn("our nftables table is gone or changed; putting it back")
		d.nextRepair = now
	}
}

func (d *daemon) repair(now time.Time) {
	if !deadline.Due(d.nextRepair, now) {
		return
	}
	d.nextRepair = time.Time{}
	err := d.table.Install(d.queue.Number())
	if err == nil {
		err = errors.Join(d.table.Remember(d.sysctls), d.table.Track(d.node.Salvage.Reach()), d.table.Hold(d.hold),
			d.table.Bridge(now, d.node.Bridges.Spans()), d.enableCopying(), d.restoreBalancing())
	}
	if err != nil {
		d.log.Debug("cannot put our nftables table back", "error", err)
		d.nextRepair = now.Add(repairInterval)
	}
}

func (d *daemon) checkReady() {
	select {
	case <-d.ready:
	default:
		if d.knowsRoutes && (d.router == nil || len(d.node.Salvage.Claims()) >= len(d.router.Claims())) {
			for _, dev := range d.devices {
				d.log.Info("watching", "interface", dev.name, "feedback", dev.Status().Source, "lfn", d.node.Monitor.LFN(), "routing", d.config.Routing)
			}
			close(d.ready)
		}
	}
}
