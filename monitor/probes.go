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

// probe keeps just one under way at a time, since a probe to a dead neighbour holds up the radio for all its retries.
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
	m.work.Probes = append(m.work.Probes, Probe{l.Link, slices.Clone(l.Addresses), l.radio.echoing() || l.Hung || l.interval > 0})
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
