package daemon

import (
	"errors"
	"time"

	"github.com/ulfra/ulfra/internal/bridge"
	"github.com/ulfra/ulfra/internal/config"
	"github.com/ulfra/ulfra/internal/control"
	"github.com/ulfra/ulfra/internal/kernel"
	"github.com/ulfra/ulfra/internal/wire"
	"github.com/ulfra/ulfra/monitor"
	"github.com/ulfra/ulfra/plugin/adapter"
)

// bridgeAfter is set for a daemon that may have a second route at hand.
var bridgeAfter = map[config.Routing]time.Duration{config.Babeld: 20 * time.Millisecond}

func (d *daemon) openAdapter() (err error) {
	c := d.config
	if !c.Routing.HasAdapter() {
		return nil
	}
	d.adapter, err = adapter.Open(adapter.Config{
		Daemon: adapter.Daemon(c.Routing), Interfaces: d.mesh.Interfaces, FRRSocket: c.FRRSocket, Log: d.log,
		// Bridges are not authenticated, and must not be a way round a protocol that is.
		Authenticates: func(yes bool) {
			if c.Bridge == config.BridgeAuto && d.bridging {
				d.post(func(time.Time) { d.node.Bridges.SetEnabled(!yes) })
			}
		},
	})
	if err == nil {
		d.onExit(d.adapter.Close)
	}
	return err
}

func (d *daemon) openBridges() (err error) {
	if !d.config.Guards() || d.table == nil {
		return nil
	}
	if d.bridges, err = kernel.OpenBridges(); err != nil {
		return err
	}
	d.undo = append(d.undo, d.bridges.Close)
	d.sysctls, err = d.table.QuickenARP(d.config.Interfaces)
	if d.undo = append(d.undo, d.sysctls.Restore); err != nil || d.config.Bridge == config.BridgeOff {
		return err
	}
	if err := d.bridges.AddRules(); err != nil {
		d.goWithout(control.Bridges, err)
		return nil
	}
	d.bridging = true
	return nil
}

func (d *daemon) takeBridging(dev *device, from monitor.Key, frame []byte) {
	m, err := bridge.Parse(frame)
	if err != nil {
		d.post(func(time.Time) { d.malformed++ })
		return
	}
	forwards := m.Kind == bridge.Seek && kernel.ForwardsFrom(dev.name, m.Destination)
	d.post(func(now time.Time) { d.node.Bridges.Receive(now, from, m, forwards) })
}

func (d *daemon) beginBridges(now time.Time, work bridge.Work) {
	for _, r := range work.Caught {
		if err := d.bridges.Catch(r); err != nil {
			d.log.Debug("cannot stand in for a route", "destination", r.Prefix, "error", err)
		}
	}
	for _, s := range work.Begun {
		err := d.bridges.Begin(s)
		if d.log.Debug("bridge", "destination", s.Destination, "via", s.Via.Address, "error", err); err != nil {
			d.node.Bridges.Refused(now, s.Destination)
		}
	}
	if len(work.Begun) > 0 {
		d.checkTable(now, d.table.Bridge(now, d.node.Bridges.Spans()))
	}
}

// endBridges comes after the hold, which may have to take a bridge's place.
func (d *daemon) endBridges(now time.Time, work bridge.Work) {
	var err error
	if len(work.Ended) > 0 {
		d.checkTable(now, d.table.Bridge(now, d.node.Bridges.Spans()))
	}
	for _, s := range work.Ended {
		err = errors.Join(err, d.bridges.End(s))
	}
	for _, r := range work.Uncaught {
		err = errors.Join(err, d.bridges.Uncatch(r))
	}
	if err != nil {
		d.log.Debug("cannot remove a bridge's route", "error", err)
	}
}

// sendBridging ignores errors: a broadcast may be lost anyway, and is repeated.
func (d *daemon) sendBridging(messages []bridge.Message) {
	for _, m := range messages {
		for _, dev := range d.devices {
			if m.Kind == bridge.Found {
				m.Via = kernel.NextHopAddress(dev.Index(), m.Destination)
			}
			if m.Kind != bridge.Found || m.Via.IsValid() {
				_ = dev.talk.Send(wire.Broadcast, m.Marshal())
			}
		}
	}
}
