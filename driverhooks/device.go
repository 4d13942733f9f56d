// Package driverhooks is the device-dependent half of link-failure detection.
// It turns each source of feedback into one kind of event, and sends the probes
// that each source can report on. It keeps no verdicts and knows no routes.
package driverhooks

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"log/slog"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/ulfra/ulfra/driverhooks/feedback"
	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/linux/stacked"
	"github.com/ulfra/ulfra/internal/linux/wire"
)

// Config describes a device.
type Config struct {
	Interface string
	Source    feedback.Source
	// MonitorInterface names one to read, in place of one that the device makes.
	MonitorInterface string
	HelloInterval    time.Duration // zero for the default
	// MeshForwards says that 802.11s routes here, so that a data frame for a neighbour may go round its link.
	MeshForwards bool
	// Addressless says that the neighbours have no IP address, as on a hard interface of batman-adv. No echo or hello is then sent.
	Addressless bool
	// Passive has Auto attach no hook and make no monitor interface.
	Passive bool
	Seal    Seal         // nil for none
	Log     *slog.Logger // nil for none
}

// Seal authenticates hellos. Those that come sealed are the caller's to open, and to give to TakeHello.
type Seal interface {
	// Sealed returns the frame to send for a message.
	Sealed(to mesh.MAC, message []byte) []byte
	// IsClosed reports whether a hello with no seal is to be ignored.
	IsClosed() bool
}

// Status says how a device is being watched.
type Status struct {
	feedback.Choice
	Probes, Hellos, Malformed, Purged uint32
}

// Device gathers the feedback of one interface. Its methods are safe for concurrent use.
type Device struct {
	iface        *net.Interface
	mac          mesh.MAC
	stack        stacked.Stack
	interval     time.Duration
	meshForwards bool
	seal         Seal
	log          *slog.Logger

	echo   *echo   // nil on a tunnel
	pinger *pinger // nil on any other device
	frames *wire.Wire
	radio  *radio     // nil unless the interface is wireless
	polls  *wire.Wire // nil if nothing could report on them
	status reporter   // nil unless the source tells of each frame; under mu once the device runs

	readers                              []io.Closer
	changed, helloWanted, countersWanted chan struct{}
	qualitiesWanted                      chan struct{}
	purgesWanted                         chan purge
	probes, hellos, malformed, purged    atomic.Uint32

	mu         sync.Mutex
	chooser    feedback.Chooser
	chosen     feedback.Choice
	watched    []mesh.MAC
	stations   map[mesh.MAC]mesh.MAC // of the neighbours whose address is not their radio's
	passesAll  bool
	polled     time.Time // when the last poll was sent
	helloAsked time.Time // when a neighbour's hello last asked for ours
}

// Close releases the device, and removes the monitor interface that it made.
func (d *Device) Close() {
	d.stopReaders()
	if d.radio != nil {
		d.radio.removeMonitor()
		_ = d.radio.commands.Close()
	}
}

func (d *Device) stopReaders() {
	for _, r := range d.readers {
		_ = r.Close() // a second Close is harmless
	}
}

// Index returns the interface's index.
func (d *Device) Index() int { return d.iface.Index }

// Status returns the source in use, and the counters.
func (d *Device) Status() Status {
	d.mu.Lock()
	defer d.mu.Unlock()
	return Status{d.chosen, d.probes.Load(), d.hellos.Load(), d.malformed.Load(), d.purged.Load()}
}

// KeepsFrames reports whether the driver has been seen to tell a frame's fate without giving the frame back.
func (d *Device) KeepsFrames() bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.chooser.Frameless
}

// Run passes events to emit, from several goroutines, until the context ends.
// The first is Chosen. It may be called once.
func (d *Device) Run(ctx context.Context, emit func(feedback.Event)) error {
	stamped := func(e feedback.Event) {
		e.Interface, e.Time = d.iface.Index, time.Now()
		if e.Kind == feedback.Answered {
			d.note(func(c *feedback.Chooser) { c.Answered(e.Time) })
		}
		if e.Kind == feedback.Answered || e.Kind == feedback.Acked {
			d.try(e.Neighbour)
		}
		emit(e)
	}
	last := d.Status().Choice
	stamped(feedback.Event{Kind: feedback.Chosen, Method: last.Method})
	tasks, running := errgroup.WithContext(ctx)
	if status := d.status; status != nil {
		tasks.Go(func() error { return d.readStatus(status, stamped) })
	}
	if d.radio != nil {
		tasks.Go(func() error { return d.readPolls(stamped) })
		tasks.Go(func() error { return d.readRadio(stamped) })
		tasks.Go(func() error { return d.readCounters(running, stamped) })
		tasks.Go(func() error { return d.serveRadio(running, stamped) })
	}
	tasks.Go(func() error { return d.sendHellos(running) })
	tasks.Go(func() error { return d.readHellos(stamped) })
	for _, read := range d.echoReaders() {
		tasks.Go(func() error { return read(stamped) })
	}
	for running.Err() == nil {
		select {
		case <-running.Done():
		case <-d.changed:
			last = d.follow(last, stamped)
		}
	}
	d.stopReaders()
	if err := tasks.Wait(); ctx.Err() == nil {
		return fmt.Errorf("%s: %w", d.iface.Name, err)
	}
	return nil
}

// readStatus ends with no error if the source has been given up.
func (d *Device) readStatus(status reporter, emit func(feedback.Event)) error {
	err := status.read(func(f fate) { d.takeFate(f, emit) })
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.status == nil {
		return nil
	}
	return err
}

// dropMonitor removes our monitor interface once auto has given it up, since it costs the radio whether it is read or not.
func (d *Device) dropMonitor() {
	var reader reporter
	d.note(func(c *feedback.Chooser) {
		if why := c.GivenUp(); why != "" && d.radio != nil && d.radio.monitor != 0 {
			reader = d.status
			d.status = nil
			c.First = feedback.NL80211
			c.Reason = why
		}
	})
	if reader != nil {
		_ = reader.Close()
		d.radio.removeMonitor()
	}
}

// follow acts on a new choice, and returns it.
func (d *Device) follow(last feedback.Choice, emit func(feedback.Event)) feedback.Choice {
	d.dropMonitor()
	now := d.Status().Choice
	if now.Source != last.Source {
		d.log.Warn("feedback is now "+string(now.Source), "reason", now.Reason)
	}
	if now.Method != last.Method {
		emit(feedback.Event{Kind: feedback.Chosen, Method: now.Method})
	}
	signal(d.helloWanted)
	signal(d.countersWanted)
	return now
}

func signal(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

// update gives the choice new evidence.
func (d *Device) update(evidence func(*feedback.Chooser)) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	evidence(&d.chooser)
	if chosen := d.chooser.Choice(); chosen != d.chosen {
		d.chosen = chosen
		signal(d.changed)
	}
	if all := d.chooser.WantsAll(); all != d.passesAll && d.status != nil {
		d.passesAll = all
		return d.status.filter(d.watched, all)
	}
	return nil
}

func (d *Device) note(evidence func(*feedback.Chooser)) {
	if err := d.update(evidence); err != nil {
		d.log.Debug("cannot filter transmit status", "error", err)
	}
}

// SetTrusted tells the device what an audit has found of its driver.
func (d *Device) SetTrusted(trusted bool) {
	d.note(func(c *feedback.Chooser) { c.Distrusted = !trusted })
}

// Watch names the neighbours whose acknowledgements are wanted. Those of all
// others stay in the kernel. The device keeps the slice.
func (d *Device) Watch(neighbours []mesh.MAC) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	if len(d.stations) > 0 {
		neighbours = slices.Clone(neighbours)
		for i, n := range neighbours {
			neighbours[i] = cmp.Or(d.stations[n], n)
		}
	}
	if d.status == nil || slices.Equal(neighbours, d.watched) {
		return nil
	}
	d.watched = neighbours
	return d.status.filter(neighbours, d.passesAll)
}
