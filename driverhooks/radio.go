package driverhooks

import (
	"context"
	"errors"
	"sync/atomic"
	"time"

	"github.com/ulfra/ulfra/internal/deadline"
	"github.com/ulfra/ulfra/internal/feedback"
	"github.com/ulfra/ulfra/internal/nl80211"
)

// Station counters are read often while frames are being sent, and otherwise seldom.
const (
	pollBusy  = 40 * time.Millisecond
	pollIdle  = time.Second
	busyAfter = 2 * time.Second
)

// radio is an interface's nl80211 side.
type radio struct {
	commands, events *nl80211.Conn
	forwards         bool        // it is an 802.11s mesh point that routes by itself
	monitor          int         // the monitor interface that we made
	reportsProbes    atomic.Bool // the fate of an action frame has come
}

func openRadio(iface int) (_ *radio, err error) {
	r := &radio{}
	if r.commands, err = nl80211.Dial(); err != nil {
		return nil, err
	}
	defer func() {
		if err != nil {
			_ = r.commands.Close()
		}
	}()
	mode, err := r.commands.Mode(iface)
	if err != nil {
		return nil, err
	}
	if mode == nl80211.MeshPoint {
		r.forwards, _ = r.commands.Forwards(iface) // only for a warning
	}
	if r.events, err = nl80211.Dial(); err != nil {
		return nil, err
	}
	if err := r.events.Subscribe(); err != nil {
		return nil, errors.Join(err, r.events.Close())
	}
	return r, nil
}

// removeMonitor does now what the kernel would do a moment after the socket closes.
func (r *radio) removeMonitor() {
	if r.monitor != 0 {
		_ = r.commands.DeleteInterface(r.monitor)
		r.monitor = 0
	}
}

func (d *Device) readRadio(emit func(Event)) error {
	kinds := [...]Kind{
		nl80211.StationAdded: Joined, nl80211.StationDeleted: Left, nl80211.PacketLoss: Failed,
		nl80211.ProbeAcked: Acked, nl80211.ProbeFailed: Failed,
	}
	for {
		events, err := d.radio.events.Events()
		if err != nil {
			return err
		}
		for _, e := range events {
			if e.Kind == nl80211.ProbeAcked || e.Kind == nl80211.ProbeFailed {
				d.radio.reportsProbes.CompareAndSwap(false, e.Interface == d.stack.Radio.Index)
			}
			if e.Interface == d.stack.Radio.Index {
				d.emitForStation(Event{Neighbour: e.MAC, Kind: kinds[e.Kind], Probe: e.Kind == nl80211.ProbeFailed}, emit)
			}
		}
	}
}

// needsCounters reports whether they are the source, or stand in for one that is not yet proven.
func (d *Device) needsCounters() bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.chooser.First == NL80211 || (d.status != nil && !d.chooser.EverReported())
}

func (d *Device) readCounters(ctx context.Context, emit func(Event)) error {
	var counters stationCounters
	var lastBusy time.Time
	for lastRead := time.Now(); d.needsCounters(); {
		late := func(e Event) {
			e.Late = time.Since(lastRead)
			d.emitForStation(e, emit)
		}
		// An interface that is down has no stations to report.
		now := time.Now()
		if stations, err := d.radio.commands.Stations(d.stack.Radio.Index); err == nil && counters.update(stations, late) {
			lastBusy = now
			if d.status == nil {
				d.note(func(c *feedback.Chooser) { c.Reported(now) })
			}
		}
		lastRead = now
		wait := time.Until(deadline.Next(time.Now(), pollIdle))
		if time.Since(lastBusy) < busyAfter {
			wait = pollBusy
		}
		select {
		case <-ctx.Done():
			return nil
		case <-time.After(wait):
		}
	}
	return nil
}

// stationCounters turns successive station dumps into events.
type stationCounters map[MAC]nl80211.Station

// update reports whether any frame was sent since the last dump, whose failure would have shown.
func (c *stationCounters) update(stations []nl80211.Station, emit func(Event)) (busy bool) {
	next := make(stationCounters, len(stations))
	for _, s := range stations {
		last, known := (*c)[s.MAC]
		switch {
		case !known:
			emit(Event{Neighbour: s.MAC, Kind: Joined})
		case s.FailuresSince(last) > 0:
			emit(Event{Neighbour: s.MAC, Kind: Failed})
			busy = true
		}
		busy = busy || (s.Failed.Known && s.Packets.Since(last.Packets) > 0)
		next[s.MAC] = s
	}
	*c = next
	return busy
}
