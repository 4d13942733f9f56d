package daemon

import (
	"context"
	"log/slog"

	"github.com/ulfra/ulfra/internal/core/control"
	"github.com/ulfra/ulfra/internal/core/node"
	"github.com/ulfra/ulfra/internal/linux"
	"github.com/ulfra/ulfra/plugin"
)

// wholeHost is the node's host: the machine, and the daemon, which speaks to other programs.
type wholeHost struct {
	*linux.Host
	daemon *daemon
}

// Publish implements node.Host.
func (h wholeHost) Publish(news node.News) {
	d := h.daemon
	if !d.isCompanion {
		d.publishOnBus(news)
	}
	d.routing.Hear(news)
	for _, c := range news.Carriers {
		if !c.Running {
			d.log.Warn("the interface is down; its links are too", "interface", h.Profile().Name(c.Interface))
		}
	}
	for _, event := range news.Reports {
		d.names.nameEvent(&event)
		d.control.Publish(event)
		d.logEvent(event)
		d.share(event)
	}
}

func (d *daemon) publishOnBus(news node.News) {
	for _, l := range news.Loans {
		d.bus.Lend(l.Destination, plugin.Packet{ID: l.ID, Hop: l.Hop, Data: l.Data})
	}
	for _, event := range news.Bus {
		d.bus.Publish(event)
	}
	for _, r := range news.Refusals {
		if order, fromBus := r.Input.(node.Order); fromBus {
			d.bus.RefuseOrder(order.From, order.Order, r.Cause)
			d.log.Warn("an order from the bus was refused", "error", r.Cause)
		}
	}
}

func (d *daemon) logEvent(e control.Event) {
	level := slog.LevelDebug
	switch e.Kind {
	case control.Down, control.Up:
		level = slog.LevelInfo
		fallthrough
	case control.Suspect, control.Veto:
		d.log.Log(context.Background(), level, "link "+string(e.Kind), "interface", e.Interface, "neighbour", e.MAC, "addresses", e.Addresses)
	case control.Detour, control.Return:
		d.log.Debug("detour", "destination", e.Target(), "via", e.Neighbour.String(), "ending", e.Reason)
	case control.Found:
		d.log.Warn(e.Cause(), "link", e.Neighbour.String(), "fix", e.Fix())
	case control.Mended:
		d.log.Info("the fault has gone", "link", e.Neighbour.String(), "fault", e.Fault)
	case control.Bypass:
		d.log.Debug("bypass", "destination", e.Destination, "via", e.Addresses[0])
	default:
	}
}
