package node

import (
	"time"

	"github.com/ulfra/ulfra/monitor"
	"github.com/ulfra/ulfra/plugin"
)

// Order carries out an order from the bus. Feedback is none, and goes the way of a device's.
func (n *Node) Order(now time.Time, order plugin.Order) error {
	switch o := order.(type) {
	case plugin.Watch:
		return n.Monitor.Watch(now, monitor.Hop(o.Hop), o.Idle, o.Duration)
	case plugin.Purge:
		n.Salvage.Purge(o.Prefix)
	case plugin.Release:
		n.Salvage.Release(now, o.Prefix)
	case plugin.Lifetime:
		return n.Salvage.SetLifetime(o.Prefix, o.Duration)
	case plugin.Claim:
		if o.Packets {
			return n.Salvage.ClaimPackets(o.Prefix)
		}
		return n.Salvage.Claim(o.Prefix)
	case plugin.Unclaim:
		if o.Packets {
			n.Salvage.UnclaimPackets(o.Prefix)
		} else {
			n.Salvage.Unclaim(o.Prefix)
		}
	case plugin.Return:
		return n.Salvage.Return(now, o.ID, o.Data)
	case plugin.Alternates:
		return n.Paths.SetAlternates(now, o)
	case plugin.Redundant:
		return n.Paths.SetRedundant(now, o)
	}
	return nil
}
