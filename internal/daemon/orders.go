package daemon

import (
	"fmt"
	"time"

	"github.com/ulfra/ulfra/driverhooks"
	"github.com/ulfra/ulfra/plugin"
)

func (d *daemon) order(now time.Time, from plugin.Sender, o plugin.Order) {
	err := d.checkInterfaces(o)
	if f, isFeedback := o.(plugin.Feedback); err == nil && isFeedback {
		e := driverhooks.Event{Interface: f.Interface, Neighbour: driverhooks.MAC(f.MAC), Kind: driverhooks.Acked, Time: now}
		if f.Failed {
			e.Kind, e.Packet = driverhooks.Failed, f.Data
		}
		d.feedback(d.device(f.Interface), e)
	} else if err == nil {
		err = d.node.Order(now, o)
	}
	if err != nil {
		d.bus.Refuse(from, err)
		d.log.Warn("an order from the bus was refused", "error", err)
	}
	switch o.(type) {
	case plugin.Claim, plugin.Unclaim:
		if d.table != nil {
			d.checkTable(now, d.table.Track(d.node.Salvage.Reach()))
		}
	}
}

// checkInterfaces refuses an order that leads out of the mesh, where no link is watched.
func (d *daemon) checkInterfaces(o plugin.Order) error {
	var hops []plugin.Hop
	switch o := o.(type) {
	case plugin.Alternates:
		hops = o.Hops
	case plugin.Redundant:
		hops = o.Hops
	case plugin.Watch:
		hops = []plugin.Hop{o.Hop}
	case plugin.Feedback:
		hops = []plugin.Hop{{Interface: o.Interface}}
	}
	for _, hop := range hops {
		if !d.mesh.has(hop.Interface) {
			return fmt.Errorf("the order names interface %d, which ulfrad does not watch", hop.Interface)
		}
	}
	return nil
}
