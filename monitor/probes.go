package monitor

import (
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/base/rate"
	"github.com/ulfra/ulfra/veto"
)

// ProbeBudget is how many probes a node sends in a second, after a burst of
// twice as many. One that fails keeps an 802.11g radio about 10 ms.
const ProbeBudget = 25

var probeLimit = rate.Limit{Burst: 2 * ProbeBudget, Interval: time.Second / ProbeBudget}

// A probe to a dead neighbour holds up the radio for all its retries, so only
// one is under way at a time.
const (
	probePause   = 10 * time.Millisecond // after a failure
	probeTimeout = 50 * time.Millisecond // when no status comes
)

// probeEcho is how long after a probe a driver's counter may still rise for it.
// Taken for new traffic, that would keep a dead link probed for ever.
const probeEcho = 500 * time.Millisecond

// Settle is how long routing gets to move off a link that has gone down, before
// waiting packets have it probed again. A probe would delay the route request.
const Settle = 40 * time.Millisecond

// downPause is the time between the probes of a link that is down and wanted. They keep the radio from its healthy links,
// so the pause doubles while the link's return grows less likely. It runs from the last probe, whatever fails meanwhile.
func (l *link) downPause(now time.Time) time.Duration {
	const growth = 25 // it takes a second
	return min(Settle+now.Sub(l.Since)/growth, 2*Settle)
}

func (m *Monitor) probe(now time.Time, l *link) {
	// Those in place of a hello are few, and no timer waits for them.
	if l.turn.IsZero() && l.State != veto.Up {
		// The wait is no fault of the link's, and must not count against it.
		l.turn = m.probeBudget.Reserve(now, probeLimit)
		l.timer.Extend(max(l.turn.Sub(now), 0))
	}
	if l.turn.After(now) {
		l.nextProbe = l.turn
		return
	}
	first := !l.hearing.probed && l.State == veto.Suspect
	l.turn, l.hearing.probed = time.Time{}, true
	wait := probeTimeout
	if l.State == veto.Up {
		wait = l.interval / 4
	}
	l.lastProbe, l.nextProbe, l.radio.lastTroubled = now, now.Add(wait), now
	if l.State == veto.Down && l.timer.Deadline().IsZero() {
		l.followUp(now)
	} else if l.State == veto.Down {
		l.nextProbe = now.Add(l.downPause(now))
	}
	m.work.Probes = append(m.work.Probes, Probe{l.Link, slices.Clone(l.Addresses), l.radio.echoing() || l.interval > 0})
	if l.radio.distrusted && first {
		// Most drivers report on no echo, and so could never win our trust back.
		m.work.Probes = append(m.work.Probes, Probe{l.Link, slices.Clone(l.Addresses), false})
	}
}

// probeFailed sets the next probe, and times the last to end with the timer. One
// that ran past it could veto nothing, and would keep other frames off the air.
func (l *link) probeFailed(now time.Time) {
	l.deadAt = now
	if l.State != veto.Suspect {
		return
	}
	switch takes, left := min(now.Sub(l.lastProbe), probeTimeout), l.timer.Deadline().Sub(now); {
	case left >= probePause+takes:
		l.nextProbe = now.Add(probePause)
	case left >= takes:
		l.nextProbe = now.Add(left - takes)
	default:
		l.nextProbe = time.Time{}
	}
}

// followUp probes a down link a few more times, ever more seldom, for as long
// as this could still be a fade. Only so does a false alarm become known.
func (l *link) followUp(now time.Time) {
	l.nextProbe = time.Time{}
	if silent := now.Sub(l.failedAt); !l.failedAt.IsZero() && silent < veto.LongestFade {
		if wait := max(silent/2, Settle); silent+wait < veto.LongestFade {
			l.nextProbe = now.Add(wait)
		}
	}
}
