package daemon

import (
	"errors"
	"fmt"
	"net/netip"
	"time"

	"github.com/ulfra/ulfra/internal/control"
	"github.com/ulfra/ulfra/internal/kernel"
	"github.com/ulfra/ulfra/internal/multipath"
	"github.com/ulfra/ulfra/monitor"
	"github.com/ulfra/ulfra/plugin"
)

// openPaths lowers the settings to what this kernel can do.
func (d *daemon) openPaths() (err error) {
	c := &d.config
	if c.Multipath == multipath.Redundant || c.Upstream {
		if err = errors.New("copies need nftables and NFQUEUE"); d.table != nil {
			err = d.enableCopying()
		}
		if err != nil {
			if c.Upstream = false; c.Multipath == multipath.Redundant {
				c.Multipath = multipath.Detour
			}
			d.goWithout(control.Copies, err)
		}
	}
	if !c.Multipath.Detours() {
		return nil
	}
	if d.detours, err = kernel.OpenDetours(); err == nil {
		d.undo = append(d.undo, d.detours.Close)
	}
	return err
}

func (d *daemon) enableCopying() error {
	forks := d.config.Multipath == multipath.Redundant
	if !forks && !d.config.Upstream {
		return nil
	}
	err := d.table.EnableCopying(kernel.Copying{
		MTU: d.mesh.MTU, NumberAll: d.config.Upstream, Forks: forks, Classes: d.config.RedundantClasses,
	})
	if err == nil && forks {
		err = d.table.Fork(d.forks)
	}
	return err
}

// steer begins and ends detours and pins.
func (d *daemon) steer(now time.Time, work multipath.Work) {
	for _, hop := range work.Unpinned {
		if err := d.detours.Unpin(hop); err != nil {
			d.log.Debug("cannot remove the route to a neighbour", "neighbour", hop.Address, "error", err)
		}
	}
	for _, hop := range work.Pinned {
		if err := d.detours.Pin(hop); err != nil {
			d.log.Debug("cannot add a route to a neighbour", "neighbour", hop.Address, "error", err)
		}
	}
	for _, c := range work.Changes {
		var err error
		if c.Ending != "" {
			err = d.detours.End(c.Route)
		} else if err = d.detours.Begin(c.Route, c.Via); err != nil {
			_ = d.node.Paths.SetAlternates(now, plugin.Alternates{Prefix: c.Route.Prefix}) // ending them cannot fail
		}
		d.log.Debug("detour", "destination", c.Route.Prefix, "via", c.Via.Address, "ending", c.Ending, "error", err)
	}
}

// handoff has a neighbour serve a client too, or with no neighbour ends that.
func (d *daemon) handoff(now time.Time, h *control.Handoff) error {
	if h == nil || !h.Client.Is4() {
		return errors.New("handoff needs the client's IPv4 address")
	}
	order := plugin.Redundant{Prefix: netip.PrefixFrom(h.Client, 32), Duration: multipath.MaxDuration}
	if h.Neighbour.IsValid() {
		hop, routed := d.node.Salvage.NextHop(h.Neighbour)
		if !routed {
			return fmt.Errorf("%v is not in the mesh", h.Neighbour)
		}
		hop.Address = h.Neighbour
		order.Hops = []plugin.Hop{plugin.Hop(hop)}
		d.node.Monitor.Wanted(now, monitor.Hop(hop))
	}
	err := d.node.Paths.SetRedundant(now, order)
	d.carryOut(now, d.node.Step(now)) // the caller's next step counts on the copies
	return err
}
