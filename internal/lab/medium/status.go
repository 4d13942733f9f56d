package medium

import (
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/lab/scene"
)

// sampleInterval is how often mt7915 asks its firmware about a neighbour's ordinary frames.
const sampleInterval = 250 * time.Millisecond

// statusTimeout is how long mt76 waits for a status.
const statusTimeout = 250 * time.Millisecond

// Status is a frame's fate, as its driver tells it.
type Status struct {
	Failed  bool
	Retries int
	// Dropped is set if a queue has dropped it, of which no driver says anything.
	Dropped bool
	// Returned is set if the driver gives the frame back with its fate, and so a monitor interface shows it.
	Returned bool
	// Counted is what the driver adds to its counter of failed frames.
	Counted int
}

// Spoil schedules a driver's fault, in the medium's time.
func (m *Medium) Spoil(f scene.Fault) { m.faults[f.Node] = append(m.faults[f.Node], f) }

func (m *Medium) has(s *contender, kind scene.FaultKind, now time.Duration) bool {
	return slices.ContainsFunc(m.faults[s.node], func(f scene.Fault) bool { return f.Kind == kind && f.At <= now })
}

func (m *Medium) report(now time.Duration, s *contender, f Frame, acked bool) {
	if m.has(s, scene.NoStatus, now) || (f.To == Broadcast && s.channel != m.channels[s.node][0]) {
		return
	}
	status := Status{Failed: !acked && !m.has(s, scene.AcksEverything, now), Retries: s.attempt - 1, Returned: m.returns(now, s, f)}
	if f.To == Broadcast {
		status.Failed = m.has(s, scene.FailsBroadcasts, now)
	}
	if status.Failed && m.has(s, scene.AcksWhenUnsure, now) && m.random.IntN(2) == 0 {
		status.Failed = false
		m.delay(now+statusTimeout, func() { m.radios.Report(f, status) })
		return
	}
	if status.Failed {
		status.Counted = 1
	}
	if m.driver == scene.MT7915 || m.has(s, scene.CountsRetries, now) {
		status.Counted += status.Retries
	}
	m.reactions.reported(now, f, status)
	m.radios.Report(f, status)
}

func (m *Medium) returns(now time.Duration, s *contender, f Frame) bool {
	switch m.driver {
	case scene.FullMAC, scene.Ethernet:
		return false
	case scene.Ath9k:
		return f.Asks
	case scene.MT7915:
		if f.Asks || f.To == Broadcast || now < s.nextSample[f.To] {
			return f.Asks
		}
		s.nextSample[f.To] = now + sampleInterval
	case scene.Hwsim, scene.Ath10k:
	}
	return true
}
