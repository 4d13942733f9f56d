package linux

import (
	"context"

	"golang.org/x/sync/errgroup"

	"github.com/ulfra/ulfra/driverhooks/feedback"
	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/core/fib"
	"github.com/ulfra/ulfra/internal/core/node"
	"github.com/ulfra/ulfra/internal/linux/kernel"
)

// Run posts what the devices, the kernel and the neighbours report, until the context ends.
// It may run beside the host's other methods, and may be called once.
func (h *Host) Run(ctx context.Context) error {
	post := h.config.Post
	tasks, running := errgroup.WithContext(ctx)
	for _, d := range h.devices {
		tasks.Go(func() error { return d.Run(running, func(e feedback.Event) { post(node.Feedback(e)) }) })
		if talksToPeers(h.profile) {
			tasks.Go(func() error { return h.readPeers(running, d, d.peers) })
		}
		tasks.Go(func() error { return h.readPeers(running, d, d.messages) })
		if h.profile.Steers {
			tasks.Go(func() error { return d.readFrames(running, post) })
		}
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
