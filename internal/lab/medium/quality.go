package medium

import (
	"cmp"
	"math"
	"time"

	"github.com/ulfra/ulfra/driverhooks/feedback"
	"github.com/ulfra/ulfra/internal/lab/scene"
)

// This file has the signal of each frame, and what a radio keeps of it.

const (
	// signalWeight is that of mac80211's average: each frame moves it by so small a part.
	signalWeight = 8
	// beaconInterval is how often one station of a small IBSS wins the beacon. Beacons take no airtime here.
	beaconInterval = 300 * time.Millisecond
	// heardWithin is how lately a neighbour must have been heard, for the radio to tell of it.
	heardWithin = 3 * time.Second
)

// LinkQuality is what a radio knows of its link to a neighbour.
type LinkQuality struct {
	Neighbour int
	feedback.Quality
}

// meter is what a node keeps of one neighbour.
type meter struct {
	signal, last      float64
	heard, nextBeacon time.Duration
	bitrate           float64
	frames, retries   int
}

func (m *Medium) meter(node, neighbour int) *meter {
	key := [2]int{node, neighbour}
	if m.meters[key] == nil {
		m.meters[key] = &meter{heard: -heardWithin}
	}
	return m.meters[key]
}

// arrives draws a frame's Rayleigh fading, and reports whether its receiver can find it.
func (m *Medium) arrives(from, to int, now time.Duration) bool {
	mean := m.world.signal(from, to, now)
	if mean == 0 {
		return true
	}
	signal := mean + 10*math.Log10(m.random.ExpFloat64())
	if signal < scene.Edge {
		return false
	}
	l := m.meter(to, from)
	l.signal = cmp.Or(l.signal, signal)
	l.signal, l.last, l.heard = l.signal+(signal-l.signal)/signalWeight, signal, now
	return true
}

func (m *Medium) lastSignal(node, neighbour int) int {
	if l := m.meters[[2]int{node, neighbour}]; l != nil {
		return int(math.Round(l.last))
	}
	return 0
}

// noteAcked counts a burst that has been acknowledged.
func (m *Medium) noteAcked(now time.Duration, s *contender) {
	to, frames := s.current.to(), len(s.current.frames)
	l := m.meter(s.node, to)
	l.heard, l.frames, l.retries = now, l.frames+frames, l.retries+frames*s.attempt
	l.bitrate = cmp.Or(m.world.links[[2]int{s.node, to}].Bitrate, m.phy.rates[0])
}

// Qualities returns what a node's radios know. The counts are of the time since the last call.
func (m *Medium) Qualities(node int, now time.Duration) (all []LinkQuality) {
	for _, n := range m.world.inRange(node, now) {
		l := m.meter(node, n)
		for l.nextBeacon = max(l.nextBeacon, now-heardWithin); l.nextBeacon <= now; l.nextBeacon += beaconInterval {
			if m.world.hears(n, node, now) {
				m.arrives(n, node, now)
			}
		}
		if now-l.heard < heardWithin {
			q := feedback.Quality{Signal: int(math.Round(l.signal)), Bitrate: int(1000 * l.bitrate), Frames: l.frames, Retries: l.retries}
			all = append(all, LinkQuality{n, q})
		}
		l.frames, l.retries = 0, 0
	}
	return all
}

// Signal returns a link's mean in dBm, or zero if the scene gives none.
func (m *Medium) Signal(from, to int, now time.Duration) float64 {
	return m.world.signal(from, to, now)
}
