package driverhooks

import (
	"context"
	"errors"
	"time"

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
	forwards         bool // it is an 802.11s mesh point that routes by itself
	monitor          int  // the monitor interface that we made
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
	mesh, err := r.commands.IsMesh(iface)
	if err != nil {
		return nil, err
	}
	if mesh {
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
			if e.Interface == d.iface.Index {
				emit(Event{Neighbour: e.MAC, Kind: kinds[e.Kind], Probe: e.Kind == nl80211.ProbeFailed})
			}
		}
	}
}

// pollStations reads the counters, until per-frame status makes them needless.
func (d *Device) pollStations(ctx context.Context, emit func(Event)) error {
	var counters stationCounters
	var lastBusy time.Time
	for d.status == nil || !d.status.isProven() {
		// An interface that is down has no stations to report.
		if stations, err := d.radio.commands.Stations(d.iface.Index); err == nil && counters.update(stations, emit) {
			lastBusy = time.Now()
		}
		wait := pollIdle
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

// update reports whether any frame was sent since the last dump.
func (c *stationCounters) update(stations []nl80211.Station, emit func(Event)) (busy bool) {
	next := make(stationCounters, len(stations))
	for _, s := range stations {
		last, known := (*c)[s.MAC]
		switch {
		case !known:
			emit(Event{Neighbour: s.MAC, Kind: Joined})
		case s.Failed.Since(last.Failed) > 0:
			emit(Event{Neighbour: s.MAC, Kind: Failed})
			busy = true
		}
		busy = busy || s.Packets.Since(last.Packets) > 0
		next[s.MAC] = s
	}
	*c = next
	return busy
}
