package driverhooks

import (
	"cmp"
	"context"
	"errors"
	"sync/atomic"
	"time"

	"github.com/ulfra/ulfra/driverhooks/feedback"
	"github.com/ulfra/ulfra/internal/base/deadline"
	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/linux/nl80211"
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
	pace             nl80211.Pace
	monitor          int // the monitor interface that we made

	triedNobody, acksAll atomic.Bool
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

func (d *Device) readRadio(emit func(feedback.Event)) error {
	kinds := [...]feedback.Kind{
		nl80211.StationAdded: feedback.Joined, nl80211.StationDeleted: feedback.Left, nl80211.PacketLoss: feedback.Failed,
		nl80211.ProbeAcked: feedback.Acked, nl80211.ProbeFailed: feedback.Failed,
	}
	for {
		events, err := d.radio.events.Events()
		if err != nil {
			return err
		}
		for _, e := range events {
			event := feedback.Event{Neighbour: e.MAC, Kind: kinds[e.Kind], Probe: e.Kind == nl80211.ProbeFailed}
			if e.Kind == nl80211.PacketLoss {
				// It sums up many frames, and some firmware raises it by itself. It does not show that the driver reports failures.
				event.Late = pollIdle
			}
			switch {
			case e.Interface != d.stack.Radio.Index:
			case e.MAC == feedback.Nobody:
				d.radio.acksAll.Store(e.Kind == nl80211.ProbeAcked)
			case e.Kind != nl80211.ProbeAcked || !d.radio.acksAll.Load():
				d.emitForStation(event, emit)
			}
		}
	}
}

func (d *Device) needsCounters() bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.chooser.NeedsCounters()
}

func (d *Device) awaitsPolls() bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.chooser.AwaitsPolls()
}

func (d *Device) readCounters(ctx context.Context, emit func(feedback.Event)) error {
	var counters stationCounters
	var lastBusy time.Time
	for lastRead := time.Now(); ctx.Err() == nil; {
		if !d.needsCounters() {
			counters = nil
			select {
			case <-ctx.Done():
			case <-d.countersWanted:
			}
			continue
		}
		late := func(e feedback.Event) {
			e.Late = time.Since(lastRead)
			d.emitForStation(e, emit)
		}
		// An interface that is down has no stations to report.
		now := time.Now()
		stations, err := d.radio.commands.Stations(d.stack.Radio.Index)
		rest := d.radio.pace.After(time.Since(now))
		var busy mesh.MAC
		if err == nil {
			busy = counters.update(stations, late)
		}
		if busy.IsUnicast() {
			lastBusy = now
			d.counted(now, busy)
		}
		lastRead = now
		wait := time.Until(deadline.Next(time.Now(), pollIdle))
		if time.Since(lastBusy) < busyAfter && !d.awaitsPolls() {
			wait = pollBusy
		}
		select {
		case <-ctx.Done():
		case <-time.After(max(wait, rest)):
		}
	}
	return nil
}

// counted takes the news that frames have been sent to a station. Where 802.11s forwards there are no echoes, so this starts the trials.
func (d *Device) counted(now time.Time, station mesh.MAC) {
	d.note(func(c *feedback.Chooser) {
		if c.First == feedback.NL80211 {
			c.Reported(now)
		}
	})
	if d.meshForwards {
		d.try(station)
	}
}

// stationCounters turns successive station dumps into events.
type stationCounters map[mesh.MAC]nl80211.Station

// update returns a station that has been sent a frame since the last dump, whose failure would have shown, or else zero.
func (c *stationCounters) update(stations []nl80211.Station, emit func(feedback.Event)) (busy mesh.MAC) {
	next := make(stationCounters, len(stations))
	for _, s := range stations {
		last, known := (*c)[s.MAC]
		switch {
		case !known:
			emit(feedback.Event{Neighbour: s.MAC, Kind: feedback.Joined})
		case s.FailuresSince(last) > 0:
			emit(feedback.Event{Neighbour: s.MAC, Kind: feedback.Failed})
			busy = cmp.Or(busy, s.MAC)
		case s.Failed.Known && s.Packets.Since(last.Packets) > 0:
			busy = s.MAC
		}
		next[s.MAC] = s
	}
	*c = next
	return busy
}
