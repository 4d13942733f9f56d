package aodv

import (
	"context"
	"errors"
	"log/slog"
	"math/rand/v2"
	"net/netip"
	"os"
	"slices"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/ulfra/ulfra/internal/base/deadline"
	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/linux/keyfile"
	"github.com/ulfra/ulfra/internal/linux/routes"
	"github.com/ulfra/ulfra/plugin"
)

// RunnerConfig describes a node on real interfaces.
type RunnerConfig struct {
	Config     // but for its Memory and Seed
	Interfaces []int
	StateFile  string
	KeyFile    string       // empty for an open mesh
	Log        *slog.Logger // nil for none
}

// maxBatch is how many messages may share one step.
const maxBatch = 64

// Runner runs a Router against the kernel.
type Runner struct {
	config RunnerConfig
	router *Router
	keys   *keyfile.File
	seal   *Seal
	socket udp
	bus    *plugin.Session
	routes *routes.Writer
	inbox  chan func(now time.Time)
	// These are read at each step, so that setting them never waits for the runner.
	uplink  atomic.Bool
	outside atomic.Pointer[[]netip.Prefix]

	subnets map[int]subnetAudience // by interface

	reserved  sequence
	lastSaved time.Time
}

// subnetAudience stands for neighbours that broadcast to their subnet. Some, like ns-3, hear no other broadcast.
type subnetAudience struct {
	address netip.Addr
	until   time.Time
}

// NewRunner opens the sockets, and changes nothing yet.
func NewRunner(c RunnerConfig) (_ *Runner, err error) {
	if len(c.Addresses) == 0 || !c.Addresses[0].Is4() || c.StateFile == "" {
		return nil, errors.New("AODV needs an IPv4 address, and the name of a state file")
	}
	if c.Log == nil {
		c.Log = slog.New(slog.DiscardHandler)
	}
	keys, err := keyfile.Open(c.KeyFile, c.Log)
	if err != nil {
		return nil, err
	}
	r := &Runner{
		config: c, inbox: make(chan func(time.Time), maxBatch), keys: keys,
		seal: NewSeal(time.Now(), nil, c.Addresses), subnets: map[int]subnetAudience{},
	}
	if r.socket, err = listenUDP(); err != nil {
		return nil, err
	}
	if r.bus, err = plugin.OpenSession(plugin.ClientConfig{DaemonUID: uint32(os.Geteuid())}); err != nil {
		return nil, errors.Join(err, r.socket.Close())
	}
	if r.routes, err = routes.OpenWriter(c.Addresses[0]); err != nil {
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
	r.config.Memory, r.config.Seed = r.loadState(time.Now()), rand.Uint64()
	r.router = NewRouter(time.Now(), r.config.Config)
	tasks, running := errgroup.WithContext(ctx)
	tasks.Go(func() error { return r.readBus(running) })
	tasks.Go(func() error {
		return r.socket.read(running, func(d Datagram, subnet netip.Addr) {
			if slices.Contains(r.config.Interfaces, d.From.Interface) {
				r.post(running, func(now time.Time) { r.receive(now, d, subnet) })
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
		for i := 0; i < maxBatch && len(r.inbox) > 0; i++ {
			(<-r.inbox)(time.Now())
		}
		now := time.Now()
		r.router.SetUplink(now, r.uplink.Load())
		if outside := r.outside.Load(); outside != nil {
			r.router.SetOutside(*outside)
		}
		r.carryOut(r.router.Step(now))
		r.keepAhead(now)
		deadline.Arm(timer, r.router.Deadline())
	}
	work, memory := r.router.Leave(time.Now())
	r.carryOut(work)
	r.warnUnsaved(memory.Save(r.config.StateFile))
	if err := tasks.Wait(); ctx.Err() == nil {
		return err
	}
	return nil
}

// receive logs nothing: what is refused is counted. A line each would let a neighbour fill the flash.
func (r *Runner) receive(now time.Time, d Datagram, subnet netip.Addr) {
	r.seal.SetKeys(r.keys.Keys(now))
	taken, sends := r.seal.Open(now, d)
	for _, s := range sends {
		r.send(s)
	}
	if len(taken) > 0 && slices.ContainsFunc(r.config.Prefixes, func(p netip.Prefix) bool { return p.Contains(subnet) }) {
		r.subnets[d.From.Interface] = subnetAudience{subnet, now.Add(deletePeriod)}
	}
	for _, d := range taken {
		_ = r.router.Receive(now, d.From, d.TTL, d.Data)
	}
}

// Snapshot is the state of a running router.
type Snapshot struct {
	Routes     []Route // if asked for
	Stats      Stats
	WaitsUntil time.Time
}

// Inspect returns the running router's state.
func (r *Runner) Inspect(ctx context.Context, withRoutes bool) (Snapshot, error) {
	done := make(chan Snapshot, 1)
	r.post(ctx, func(time.Time) {
		s := Snapshot{Stats: r.router.Stats(), WaitsUntil: r.router.WaitsUntil()}
		s.Stats.Unauthentic, s.Stats.Replayed = r.seal.unauthentic, r.seal.window.Replayed
		if withRoutes {
			s.Routes = r.router.Routes()
		}
		done <- s
	})
	select {
	case s := <-done:
		return s, nil
	case <-ctx.Done():
		return Snapshot{}, ctx.Err()
	}
}

// SetUplink says whether the node has a way to the Internet outside the mesh.
func (r *Runner) SetUplink(uplink bool) {
	if r.uplink.Swap(uplink) != uplink {
		r.wake()
	}
}

// SetOutside is Router.SetOutside.
func (r *Runner) SetOutside(prefixes []netip.Prefix) {
	if old := r.outside.Load(); old == nil || !slices.Equal(*old, prefixes) {
		r.outside.Store(new(prefixes))
		r.wake()
	}
}

func (r *Runner) wake() {
	select {
	case r.inbox <- func(time.Time) {}:
	default: // a step is due anyway
	}
}

// Shun is Router.Shun. It never waits: if the runner is busy, the next trial fails too.
func (r *Runner) Shun(destination netip.Addr, relay mesh.Hop) {
	select {
	case r.inbox <- func(now time.Time) { r.router.Shun(now, destination, relay) }:
	default:
	}
}

// Roams is Router.Roams. A runner that is too busy hears of it at the next handoff.
func (r *Runner) Roams(client netip.Addr) {
	select {
	case r.inbox <- func(time.Time) { r.router.Roams(client) }:
	default:
	}
}

// Claims returns the destinations that the runner finds routes to.
func (r *Runner) Claims() []netip.Prefix { return claims(r.config.Prefixes, r.config.Internet) }

// InterfaceUp makes the prefixes lead to an interface. Call it at the start,
// and whenever the interface comes back, as the kernel has then dropped its routes.
func (r *Runner) InterfaceUp(iface int) (err error) {
	for _, prefix := range r.Claims() {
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
		if err != nil {
			return err
		}
		if refusal, refused := event.(plugin.Refusal); refused {
			r.config.Log.Warn("the bus refused a message of AODV", "cause", refusal.Reason)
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
		for _, iface := range r.config.Interfaces {
			if !s.To.Address.IsValid() && (s.To.Interface == 0 || s.To.Interface == iface) {
				r.send(Send{mesh.Hop{Interface: iface}, s.TTL, s.Data})
				if audience := r.subnets[iface]; time.Now().Before(audience.until) {
					r.send(Send{mesh.Hop{Interface: iface, Address: audience.address}, s.TTL, s.Data})
				}
			}
		}
	}
	for _, route := range work.Routes {
		var err error
		if route.Valid {
			err = r.routes.Set(route.Destination, route.NextHop.Interface, route.NextHop.Address)
		} else {
			err = r.routes.Delete(route.Destination)
		}
		r.config.Log.Debug("route", "destination", route.Destination, "via", route.NextHop.Address, "valid", route.Valid, "error", err)
	}
	for _, s := range work.Sends {
		if s.To.Address.IsValid() {
			r.send(s)
		}
	}
	r.order(work.Orders())
}

// send goes on after an error: AODV expects to lose messages, and an interface may be down.
func (r *Runner) send(s Send) {
	now, from := time.Now(), r.router.addressOn(s.To.Interface)
	r.seal.SetKeys(r.keys.Keys(now))
	if err := r.socket.send(from, s.To, s.TTL, r.seal.Close(now, from, s)); err != nil {
		r.config.Log.Debug("cannot send an AODV message", "error", err)
	}
}
