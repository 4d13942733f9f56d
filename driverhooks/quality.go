package driverhooks

import (
	"context"
	"time"

	"github.com/ulfra/ulfra/driverhooks/feedback"
	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/linux/nl80211"
)

// The commands of this file may have to ask the radio's firmware. So they have a goroutine and a socket of their own, and no caller waits.

// heardWithin is how lately a station must have been heard, for its signal to be news. Mesh points send a beacon each second.
const heardWithin = 3 * time.Second

type purge struct {
	neighbour mesh.MAC
	flows     int
}

// Measure has the quality of each of the radio's links come as an event, unless that was asked too lately for what it costs.
func (d *Device) Measure() { signal(d.qualitiesWanted) }

// Purge has the radio drop the frames that wait for a neighbour, as far as it can without touching others'. They are of so many flows.
func (d *Device) Purge(neighbour mesh.MAC, flows int) {
	select {
	case d.purgesWanted <- purge{neighbour, flows}:
	default: // it is asked again while the frames are there
	}
}

func (d *Device) serveRadio(ctx context.Context, emit func(feedback.Event)) error {
	conn, err := nl80211.Dial()
	if err != nil {
		return err
	}
	defer func() { _ = conn.Close() }()
	var last stationCounters
	var pace nl80211.Pace
	var restUntil time.Time
	for {
		select {
		case <-ctx.Done():
			return nil
		case p := <-d.purgesWanted:
			dropped, err := conn.Purge(d.stack.Radio.Index, d.stationOf(p.neighbour), p.flows)
			if err != nil {
				d.log.Debug("cannot purge the radio's queue", "neighbour", p.neighbour, "error", err)
			} else {
				d.purged.Add(uint32(dropped))
			}
		case <-d.qualitiesWanted:
			if began := time.Now(); began.After(restUntil) {
				last = d.measure(conn, last, emit)
				restUntil = time.Now().Add(pace.After(time.Since(began)))
			}
		}
	}
}

func (d *Device) measure(conn *nl80211.Conn, last stationCounters, emit func(feedback.Event)) stationCounters {
	stations, _ := conn.Stations(d.stack.Radio.Index) // an interface that is down has none
	next := make(stationCounters, len(stations))
	for _, s := range stations {
		next[s.MAC] = s
		if s.Inactive < heardWithin {
			d.emitForStation(feedback.Event{Neighbour: s.MAC, Kind: feedback.Measured, Quality: s.QualitySince(last[s.MAC])}, emit)
		}
	}
	return next
}
