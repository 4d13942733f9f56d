package aodv

import (
	"context"
	"errors"
	"log/slog"
	"math/rand/v2"
	"net/netip"
	"os"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/ulfra/ulfra/internal/deadline"
	"github.com/ulfra/ulfra/internal/kernel"
	"github.com/ulfra/ulfra/plugin"
)

// RunnerConfig describes a node on real interfaces.
type RunnerConfig struct {
	Addresses  []netip.Addr // as in Config
	Prefixes   []netip.Prefix
	Interfaces []int
	Log        *slog.Logger // nil for none
}

// Runner runs a Router against the kernel.
type Runner struct {
	config RunnerConfig
	router *Router
	socket udp
	bus    *plugin.Client
	routes *kernel.Routes
	inbox  chan func(now time.Time)
}

// NewRunner opens the sockets, and changes nothing yet.
func NewRunner(c RunnerConfig) (_ *Runner, err error) {
	if len(c.Addresses) == 0 || !c.Addresses[0].Is4() {
		return nil, errors.New("AODV needs an IPv4 address")
	}
	if c.Log == nil {
		c.Log = slog.New(slog.DiscardHandler)
	}
	// Neighbours remember our sequence number across our restart. One taken from
	// the clock has risen faster than requests could have raised it.
	first := uint32(time.Now().UnixMilli() / (1000 / (2 * rreqRateLimit)))
	r := &Runner{
		config: c, inbox: make(chan func(time.Time), 64),
		router: NewRouter(Config{Addresses: c.Addresses, Prefixes: c.Prefixes, Sequence: first, Seed: rand.Uint64()}),
	}
	if r.socket, err = listenUDP(); err != nil {
		return nil, err
	}
	if r.bus, err = plugin.Dial(plugin.ClientConfig{DaemonUID: uint32(os.Geteuid())}); err != nil {
		return nil, errors.Join(err, r.socket.Close())
	}
	if r.routes, err = kernel.OpenRoutes(c.Addresses[0]); err != nil {
		return nil, errors.Join(err, r.socket.Close(), r.bus.Close())
	}
	return r, nil
}

// Close closes the sockets, and removes the routes.
func (r *Runner) Close() error {
	return errors.Join(r.routes.Close(), r.bus.Close(), r.socket.Close())
}

// Run routes until the context ends, and then tells the neighbours that it has gone.
func (r *Runner) Run(ctx context.Context) error {
	tasks, running := errgroup.WithContext(ctx)
	tasks.Go(func() error { return r.readBus(running) })
	tasks.Go(func() error {
		return r.socket.read(running, func(d datagram) {
			if slices.Contains(r.config.Interfaces, d.from.Interface) {
				// The router counts what it refuses. A log line each would let a neighbour fill the flash.
				r.post(running, func(now time.Time) { _ = r.router.Receive(now, d.from, d.ttl, d.data) })
			}
		})
	})
	timer := time.NewTimer(0)
	defer timer.Stop()
	for running.Err() == nil {
		select {
		case <-running.Done():
		case <-timer.C:
		case call := <-r.inbox:
			call(time.Now())
		}
		r.carryOut(r.router.Step(time.Now()))
		deadline.Arm(timer, r.router.Deadline())
	}
	r.carryOut(r.router.Leave(time.Now()))
	if err := tasks.Wait(); ctx.Err() == nil {
		return err
	}
	return nil
}

// Inspect returns the running router's table and counters.
func (r *Runner) Inspect(ctx context.Context) ([]Route, Stats, error) {
	var routes []Route
	var stats Stats
	done := make(chan struct{})
	r.post(ctx, func(time.Time) {
		routes, stats = r.router.Routes(), r.router.Stats()
		close(done)
	})
	select {
	case <-done:
		return routes, stats, nil
	case <-ctx.Done():
		return nil, Stats{}, ctx.Err()
	}
}

// InterfaceUp makes the prefixes lead to an interface. Call it at the start,
// and whenever the interface comes back, as the kernel has then dropped its routes.
func (r *Runner) InterfaceUp(iface int) (err error) {
	for _, prefix := range r.config.Prefixes {
		err = errors.Join(err, r.routes.Attract(prefix, iface, slices.Index(r.config.Interfaces, iface)))
	}
	return err
}

func (r *Runner) post(ctx context.Context, call func(time.Time)) {
	select {
	case r.inbox <- call:
	case <-ctx.Done():
	}
}

func (r *Runner) readBus(ctx context.Context) error {
	for {
		event, err := r.bus.Receive(ctx)
		if errors.Is(err, plugin.ErrRefused) {
			r.config.Log.Warn("AODV is not on the bus", "error", err)
			continue
		}
		if err != nil {
			return err
		}
		r.post(ctx, func(now time.Time) { r.order(r.router.Notify(now, event)) })
	}
}

func (r *Runner) order(orders []plugin.Order) {
	for _, o := range orders {
		if err := r.bus.Send(o); err != nil {
			r.config.Log.Debug("cannot send an order", "error", err)
		}
	}
}

// carryOut lets a flood go on before the routes are written, which speeds a
// search. A reply waits for them, since data follows it at once.
func (r *Runner) carryOut(work Work) {
	for _, s := range work.Sends {
		if !s.To.Address.IsValid() {
			for _, iface := range r.config.Interfaces {
				r.send(Neighbour{Interface: iface}, s)
			}
		}
	}
	for _, route := range work.Routes {
		var err error
		if route.Valid {
			err = r.routes.SetHost(route.Destination, route.NextHop.Interface, route.NextHop.Address)
		} else {
			err = r.routes.DeleteHost(route.Destination)
		}
		r.config.Log.Debug("route", "destination", route.Destination, "via", route.NextHop.Address, "valid", route.Valid, "error", err)
	}
	for _, s := range work.Sends {
		if s.To.Address.IsValid() {
			r.send(s.To, s)
		}
	}
	r.order(work.Orders())
}

// send goes on after an error: AODV expects to lose messages, and an interface may be down.
func (r *Runner) send(to Neighbour, s Send) {
	if err := r.socket.send(to, s.TTL, s.Data); err != nil {
		r.config.Log.Debug("cannot send an AODV message", "error", err)
	}
}
