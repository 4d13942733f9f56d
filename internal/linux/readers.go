package linux

import (
	"context"
	"errors"
	"fmt"
	"net/netip"

	"golang.org/x/sync/errgroup"

	"github.com/ulfra/ulfra/internal/balance"
	"github.com/ulfra/ulfra/internal/feedback"
	"github.com/ulfra/ulfra/internal/fib"
	"github.com/ulfra/ulfra/internal/hail"
	"github.com/ulfra/ulfra/internal/kernel"
	"github.com/ulfra/ulfra/internal/mesh"
	"github.com/ulfra/ulfra/internal/node"
	"github.com/ulfra/ulfra/internal/receipt"
	"github.com/ulfra/ulfra/internal/wire"
	"github.com/ulfra/ulfra/monitor"
)

// Run posts what the devices, the kernel and the neighbours report, until the context ends.
// It may run beside the host's other methods, and may be called once.
func (h *Host) Run(ctx context.Context) error {
	post := h.config.Post
	tasks, running := errgroup.WithContext(ctx)
	for _, d := range h.devices {
		tasks.Go(func() error { return d.Run(running, func(e feedback.Event) { post(node.Feedback(e)) }) })
		if talksToPeers(h.profile) {
			tasks.Go(func() error { return d.readPeers(running, post) })
		}
		tasks.Go(func() error {
			defer context.AfterFunc(running, func() { _ = d.hails.Close() })()
			_ = hail.Serve(d.hails, h.config.Introduce(h.profile)) // the device's own readers report an interface that has gone
			return nil
		})
		if h.profile.Steers {
			tasks.Go(func() error { return d.readFrames(running, post) })
		}
		if d.receipts != nil {
			tasks.Go(func() error { return d.readReceipts(running, post) })
		}
		tasks.Go(func() error {
			d.log.run(running, post, h.log)
			return nil
		})
	}
	if h.profile.Layer == node.Batman {
		tasks.Go(func() error {
			h.followOriginators(running)
			return nil
		})
	}
	watcher := &kernel.Watcher{
		Interfaces:   h.profile.Indexes(),
		Routes:       func(routes []fib.Route) { post(node.Routes(routes)) },
		RouteAdded:   func(r fib.Route, replaces bool) { post(node.RouteAdded{Route: r, Replaces: replaces}) },
		RouteDeleted: func(r fib.Route) { post(node.RouteDeleted(r)) },
		Carrier:      func(iface int, running bool) { post(node.Carrier{Interface: iface, Running: running}) },
		Neighbour: func(n kernel.Neighbour) {
			post(node.Neighbour{Hop: mesh.Hop{Interface: n.Interface, Address: n.Address}, MAC: n.MAC, Confirmed: n.Confirmed, Failed: n.Failed})
		},
	}
	tasks.Go(func() error { return watcher.Run(running) })
	return tasks.Wait()
}

func (d *device) readPeers(ctx context.Context, post func(node.Input)) error {
	forwards := func(destination netip.Addr) bool { return kernel.ForwardsFrom(d.name, destination) }
	return d.read(ctx, d.peers, balance.MaxMessage, func(from monitor.Key, frame []byte) { post(node.ReadPeerFrame(from, frame, forwards)) })
}

func (d *device) readReceipts(ctx context.Context, post func(node.Input)) error {
	return d.read(ctx, d.receipts, receipt.MaxMessage, func(from monitor.Key, frame []byte) {
		if m, err := receipt.Parse(frame); err == nil {
			post(node.ReceiptMessage{From: from, Message: m})
		} else if errors.Is(err, receipt.ErrMalformed) {
			post(node.MalformedFrame{})
		}
	})
}

func (d *device) read(ctx context.Context, w *wire.Wire, size int, handle func(from monitor.Key, frame []byte)) error {
	defer context.AfterFunc(ctx, func() { _ = w.Close() })()
	err := wire.Read(w.Conn, size, func(from mesh.MAC, frame []byte) { handle(monitor.Key{Interface: d.Index(), MAC: from}, frame) })
	if ctx.Err() != nil {
		return nil
	}
	return fmt.Errorf("%s: %w", d.name, err)
}
