// Package follow is what the adapters share: a client of the bus that knows
// which links are down, a loop, and sockets that see a daemon's packets.
package follow

import (
	"context"
	"errors"
	"log/slog"
	"maps"
	"os"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/ulfra/ulfra/internal/deadline"
	"github.com/ulfra/ulfra/plugin"
)

// MaxNeighbours bounds each table of an adapter.
const MaxNeighbours = 1024

const (
	watchFor   = time.Minute
	renewAfter = watchFor / 3
)

// Teller tells one routing daemon of links. The loop calls Link and Step.
type Teller interface {
	// Readers returns the tasks that read its sockets, and Post what they find.
	Readers() []func(context.Context) error
	Link(now time.Time, hop plugin.Hop, down bool)
	// Step runs the timers that are due, and returns when the next is, or zero.
	Step(now time.Time) time.Time
	Close()
}

// Status is an adapter's account of itself.
type Status struct {
	Neighbours int    // that the daemon was lately heard to have, and can be told of
	Told       uint64 // times that it was told of a link that is down
	Problem    string // why it cannot be told, if so
}

// Host owns the loop. Only Post, Status and Has may be called from outside it.
type Host struct {
	interfaces    []int
	log           *slog.Logger
	authenticates func(bool)
	client        *plugin.Client
	inbox         chan func(time.Time)

	down               map[plugin.Hop]bool
	sawOpen, sawSealed bool

	mu      sync.Mutex
	watched map[plugin.Hop]time.Time
	status  Status
}

// NewHost opens the bus. authenticates is called with false at the daemon's
// first plain message, and with true, once and for all, at its first authenticated one.
func NewHost(interfaces []int, log *slog.Logger, authenticates func(bool)) (*Host, error) {
	client, err := plugin.Dial(plugin.ClientConfig{DaemonUID: uint32(os.Geteuid())})
	return &Host{
		interfaces: interfaces, log: log, authenticates: authenticates, client: client,
		inbox: make(chan func(time.Time), 64), down: map[plugin.Hop]bool{}, watched: map[plugin.Hop]time.Time{},
	}, err
}

// Close leaves the bus.
func (h *Host) Close() { _ = h.client.Close() }

// Has reports whether an interface is of the mesh.
func (h *Host) Has(iface int) bool { return slices.Contains(h.interfaces, iface) }

// Post hands a call to the loop.
func (h *Host) Post(ctx context.Context, call func(now time.Time)) {
	select {
	case h.inbox <- call:
	case <-ctx.Done():
	}
}

// IsDown reports whether the hop's link is.
func (h *Host) IsDown(hop plugin.Hop) bool { return h.down[hop] }

// Heard notes a neighbour of the daemon's, and has its link watched.
func (h *Host) Heard(now time.Time, hop plugin.Hop) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if now.Sub(h.watched[hop]) < renewAfter || !h.Has(hop.Interface) {
		return
	}
	if h.forget(now); len(h.watched) < MaxNeighbours {
		h.watched[hop] = now
		h.watch(hop)
	}
}

// watch may fail for want of a daemon. A State will then come, and repeat it.
func (h *Host) watch(hop plugin.Hop) { _ = h.client.Send(plugin.Watch{Hop: hop, Duration: watchFor}) }

func (h *Host) forget(now time.Time) {
	maps.DeleteFunc(h.watched, func(_ plugin.Hop, at time.Time) bool { return now.Sub(at) > watchFor })
}

// Saw notes whether one of the daemon's messages was authenticated.
func (h *Host) Saw(authenticated bool) {
	if !h.sawSealed && (authenticated || !h.sawOpen) {
		h.sawOpen, h.sawSealed = true, authenticated
		h.authenticates(authenticated)
	}
}

// Told notes an attempt to tell the daemon that a link is down.
func (h *Host) Told(err error) {
	if err != nil {
		h.SetProblem("cannot tell the routing daemon: " + err.Error())
		return
	}
	h.SetProblem("")
	h.mu.Lock()
	defer h.mu.Unlock()
	h.status.Told++
}

// SetProblem says why the daemon cannot be told, or with no text that it can.
func (h *Host) SetProblem(text string) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if text != h.status.Problem && text != "" {
		h.log.Warn(text)
	}
	h.status.Problem = text
}

// Status returns the account.
func (h *Host) Status() Status {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.forget(time.Now())
	h.status.Neighbours = len(h.watched)
	return h.status
}

// Run serves until the context ends.
func (h *Host) Run(ctx context.Context, t Teller) error {
	tasks, running := errgroup.WithContext(ctx)
	for _, read := range t.Readers() {
		tasks.Go(func() error { return read(running) })
	}
	tasks.Go(func() error {
		for {
			event, err := h.client.Receive(running)
			if errors.Is(err, plugin.ErrRefused) {
				h.log.Debug("the adapter's order was refused", "error", err)
			} else if err != nil {
				return err
			}
			h.Post(running, func(now time.Time) { h.take(now, t, event) })
		}
	})
	timer := time.NewTimer(0)
	defer timer.Stop()
	for running.Err() == nil {
		select {
		case <-running.Done():
		case <-timer.C:
		case call := <-h.inbox:
			call(time.Now())
		}
		// A packet that is already here must be seen before its session's timer.
		for i := len(h.inbox); i > 0; i-- {
			(<-h.inbox)(time.Now())
		}
		deadline.Arm(timer, t.Step(time.Now()))
	}
	if err := tasks.Wait(); ctx.Err() == nil {
		return err
	}
	return nil
}

func (h *Host) take(now time.Time, t Teller, event plugin.Event) {
	switch e := event.(type) {
	case plugin.State:
		for hop := range h.down {
			if !slices.ContainsFunc(e.Links, func(l plugin.Link) bool {
				return l.Interface == hop.Interface && slices.Contains(l.Addresses, hop.Address)
			}) {
				delete(h.down, hop)
			}
		}
		for _, l := range e.Links {
			h.take(now, t, l)
		}
		h.mu.Lock()
		defer h.mu.Unlock()
		for hop := range h.watched {
			h.watch(hop)
		}
	case plugin.Link:
		for _, address := range e.Addresses {
			hop := plugin.Hop{Interface: e.Interface, Address: address}
			// A hop with no MAC address has no row, and nothing would ever take it off the list.
			was, is := h.down[hop], e.State == plugin.Down
			if delete(h.down, hop); is && e.MAC != nil {
				h.down[hop] = true
			}
			if is != was && e.State != plugin.Forgotten {
				t.Link(now, hop, is)
			}
		}
	}
}
