// Package follow is what the adapters share: a client of the bus that knows
// which links are down, a loop, and sockets that see a daemon's packets.
package follow

import (
	"context"
	"log/slog"
	"maps"
	"net/netip"
	"os"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/ulfra/ulfra/internal/base/deadline"
	"github.com/ulfra/ulfra/plugin"
)

// MaxNeighbours bounds each table of an adapter.
const MaxNeighbours = 1024

// watchFor is how long a neighbour's link is watched after the daemon was last heard to have it.
const watchFor = time.Minute

// Notifier tells one routing daemon of links. The loop calls Link and Step.
type Notifier interface {
	// Readers returns the tasks that read its sockets, and Post what they find.
	Readers() []func(context.Context) error
	Link(now time.Time, hop plugin.Hop, down bool)
	// HasAnotherWay reports whether the daemon is known to have ways to all the destinations that avoid
	// the hop, and to move no flow to another exit if it takes them.
	HasAnotherWay(now time.Time, hop plugin.Hop, destinations []netip.Addr) bool
	// Step runs the timers that are due, and returns when the next is, or zero.
	Step(now time.Time) time.Time
	Close()
}

// Avoider is a Notifier whose daemon can be told to use a link only as a last resort.
type Avoider interface {
	// Avoid is called when IsFaulty has changed for a hop.
	Avoid(hop plugin.Hop)
}

// Status is an adapter's account of itself.
type Status struct {
	Neighbours int    // that the daemon was lately heard to have, and can be told of
	Told       uint64 // times that it was told of a link that is down
	Problem    string // why it cannot be told, if so
}

// Host owns the loop. Only Post, Status and Has may be called from outside it.
type Host struct {
	// Tells, if set, is called just before the daemon is told that a link is down.
	Tells func(plugin.Hop)
	// IsWay, if set, reports whether an interface that is not of the mesh leads round it, and is no tunnel over it.
	IsWay func(iface int) bool

	interfaces    []int
	log           *slog.Logger
	authenticates func(bool)
	bus           *plugin.Session
	inbox         chan func(time.Time)

	down, faulty map[plugin.Hop]bool
	looks        map[speaker]look
	look         func(speaker) // begins one; set while the loop runs
	nextSweep    time.Time

	mu      sync.Mutex
	watched map[plugin.Hop]time.Time // when each was last heard of
	status  Status
}

// NewHost opens the bus.
// authenticates is told whether the daemon's own messages are authenticated, each time that they have been looked at.
func NewHost(interfaces []int, log *slog.Logger, authenticates func(bool)) (*Host, error) {
	bus, err := plugin.OpenSession(plugin.ClientConfig{DaemonUID: uint32(os.Geteuid())})
	return &Host{
		interfaces: interfaces, log: log, authenticates: authenticates, bus: bus,
		inbox: make(chan func(time.Time), 64), down: map[plugin.Hop]bool{}, faulty: map[plugin.Hop]bool{},
		looks: map[speaker]look{}, watched: map[plugin.Hop]time.Time{},
	}, err
}

// Close leaves the bus.
func (h *Host) Close() { _ = h.bus.Close() }

// Has reports whether an interface is of the mesh.
func (h *Host) Has(iface int) bool { return slices.Contains(h.interfaces, iface) }

// Post hands a call to the loop.
func (h *Host) Post(ctx context.Context, call func(now time.Time)) {
	select {
	case h.inbox <- call:
	case <-ctx.Done():
	}
}

// IsDown reports whether the daemon has been told that the hop's link is.
func (h *Host) IsDown(hop plugin.Hop) bool { return h.down[hop] }

// IsFaulty reports whether the hop's link is to be a last resort.
func (h *Host) IsFaulty(hop plugin.Hop) bool { return h.faulty[hop] }

// Heard notes a neighbour of the daemon's, and has its link watched.
func (h *Host) Heard(now time.Time, hop plugin.Hop) {
	h.mu.Lock()
	defer h.mu.Unlock()
	_, known := h.watched[hop]
	if !known && (!h.Has(hop.Interface) || len(h.watched) >= MaxNeighbours || h.bus.Send(plugin.Watch{Hop: hop, Duration: watchFor}) != nil) {
		return
	}
	h.watched[hop] = now
}

// endWatches forgets the neighbours that the daemon no longer has, and returns when it is next due, or zero.
func (h *Host) endWatches(now time.Time) time.Time {
	h.mu.Lock()
	defer h.mu.Unlock()
	if !now.Before(h.nextSweep) {
		h.nextSweep = deadline.Next(now, watchFor/3)
		maps.DeleteFunc(h.watched, func(hop plugin.Hop, heard time.Time) bool {
			return now.Sub(heard) > watchFor && h.bus.Send(plugin.Watch{Hop: hop}) == nil
		})
	}
	if len(h.watched) == 0 {
		return time.Time{}
	}
	return h.nextSweep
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
	h.status.Neighbours = len(h.watched)
	return h.status
}

// Run serves until the context ends.
func (h *Host) Run(ctx context.Context, t Notifier) error {
	tasks, running := errgroup.WithContext(ctx)
	h.look = func(s speaker) { h.startLook(running, tasks, s) }
	for _, read := range t.Readers() {
		tasks.Go(func() error { return read(running) })
	}
	tasks.Go(func() error {
		for {
			event, err := h.bus.Receive(running)
			if err != nil {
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
		now := time.Now()
		deadline.Arm(timer, deadline.Earliest(t.Step(now), h.endWatches(now)))
	}
	if err := tasks.Wait(); ctx.Err() == nil {
		return err
	}
	return nil
}

func (h *Host) take(now time.Time, t Notifier, event plugin.Event) {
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
	case plugin.Refusal:
		h.log.Debug("the adapter's order was refused", "cause", e.Reason)
	case plugin.Link:
		for _, address := range e.Addresses {
			hop := plugin.Hop{Interface: e.Interface, Address: address}
			// A hop with no MAC address has no row, and nothing would ever take it off the list.
			was, is := h.down[hop], e.State == plugin.Down
			if is && !was && e.RideOut {
				is = len(e.Waiting) > 0 && t.HasAnotherWay(now, hop, e.Waiting)
			}
			delete(h.down, hop)
			if is && e.MAC != nil {
				h.down[hop] = true
			}
			if is && !was && h.Tells != nil {
				h.Tells(hop)
			}
			if is != was && e.State != plugin.Forgotten {
				t.Link(now, hop, is)
			}
			h.setFaulty(t, hop, e.Faulty && e.State != plugin.Forgotten)
		}
	}
}

func (h *Host) setFaulty(t Notifier, hop plugin.Hop, faulty bool) {
	if faulty == h.faulty[hop] {
		return
	}
	delete(h.faulty, hop)
	if faulty {
		h.faulty[hop] = true
	}
	if avoider, can := t.(Avoider); can && !h.down[hop] {
		avoider.Avoid(hop)
	}
}
