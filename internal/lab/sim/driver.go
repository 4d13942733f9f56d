package sim

import (
	"slices"
	"time"

	"github.com/ulfra/ulfra/aodv"
	"github.com/ulfra/ulfra/driverhooks"
	"github.com/ulfra/ulfra/internal/lab/medium"
	"github.com/ulfra/ulfra/internal/lab/scene"
	"github.com/ulfra/ulfra/internal/nl80211"
)

// This file stands in for the driver, and for the device that reads it.

const counterInterval = 40 * time.Millisecond

// station is a neighbour's counters, and what they were when last read.
type station struct {
	node      int
	now, last nl80211.Station
}

func (h *host) report(f medium.Frame, status medium.Status) {
	if f.To == medium.Broadcast {
		return
	}
	if kind(f.Cookie) == ip && port(f.Data) != aodv.Port {
		if h.result.Unicasts++; status.Failed && h.air.Joined(h.number, f.To, h.now) {
			h.result.FailedFrames = append(h.result.FailedFrames, h.now)
		}
	}
	switch {
	case h.scheme.Hello > 0 || h.scheme.Method == driverhooks.EchoedOnly:
	case h.scheme.Counters && kind(f.Cookie) != probe:
		h.count(f.To, status)
	case status.Failed && kind(f.Cookie) == talk:
		h.feedback(f.To, driverhooks.Event{Kind: driverhooks.Failed})
	case status.Failed:
		h.feedback(f.To, driverhooks.Event{Kind: driverhooks.Failed, Probe: kind(f.Cookie) == probe, Packet: f.Data})
	case slices.Contains(h.troubled, scene.MAC(f.To)):
		h.feedback(f.To, driverhooks.Event{Kind: driverhooks.Acked})
	}
}

func (h *host) count(node int, status medium.Status) {
	i := slices.IndexFunc(h.stations, func(s station) bool { return s.node == node })
	if i < 0 {
		zero := nl80211.Station{Retries: nl80211.Counter{Known: true}, Failed: nl80211.Counter{Known: true}}
		i, h.stations = len(h.stations), append(h.stations, station{node, zero, zero})
	}
	h.stations[i].now.Retries.Value += uint32(status.Retries)
	h.stations[i].now.Failed.Value += uint32(status.Counted)
}

func (h *host) readCounters() {
	for i, s := range h.stations {
		if h.stations[i].last = s.now; s.now.FailuresSince(s.last) > 0 {
			h.feedback(s.node, driverhooks.Event{Kind: driverhooks.Failed, Late: counterInterval})
		}
	}
}
