package monitor

import (
	"time"

	"github.com/ulfra/ulfra/internal/base/deadline"
)

// A link's silence counts against it only if the caller was there to probe it, and to hear the answer.

// maxReprieves is how often one verdict is put off for stalls, so that a caller that is always late still gets it.
const maxReprieves = 3

// hearing is what a link has been given since its lfn timer started.
type hearing struct {
	chance    time.Duration // the time that a probe needs to be answered
	probed    bool
	reprieves int
}

func (l *link) beginHearing(now time.Time) {
	l.hearing = hearing{chance: min(l.timer.Deadline().Sub(now), probeTimeout)}
}

// putOffVerdict has a running timer last at least until a time, and reports whether that is a change.
func (l *link) putOffVerdict(until time.Time) bool {
	by := until.Sub(l.timer.Deadline())
	if l.timer.Deadline().IsZero() || by <= 0 {
		return false
	}
	l.timer.Extend(by)
	return true
}

// awaitFirstProbe leaves a first probe that is overdue the time to be answered.
func (l *link) awaitFirstProbe(now time.Time) {
	if !l.hearing.probed && !l.nextProbe.IsZero() && now.After(l.nextProbe) {
		l.putOffVerdict(now.Add(min(l.timer.Deadline().Sub(l.nextProbe), l.hearing.chance)))
	}
}

// Stalled says that, for a time which ends now, the caller could neither send probes nor read their
// answers. A link whose verdict is due, or nearly so, then gets one more probe first.
func (m *Monitor) Stalled(now time.Time, lasted time.Duration) {
	if lasted < time.Millisecond {
		return
	}
	for _, l := range m.links {
		if l.hearing.reprieves < maxReprieves && l.reprieve(now, lasted) {
			l.hearing.reprieves++
			if l.nextProbe.IsZero() {
				l.nextProbe = now
			}
		}
		if o := &l.overdue; !o.due.IsZero() && lasted >= leastPatience/2 {
			o.due = deadline.Latest(o.due, now.Add(leastPatience/2)) // its status may be waiting to be read
		}
		if e := &l.echo; !e.unanswered.IsZero() && lasted >= probeTimeout/2 {
			e.unanswered = e.unanswered.Add(min(lasted, now.Sub(e.unanswered)))
		}
	}
}

// reprieve puts off the lfn timer, and the end of the wait for a hello. It reports whether either has moved.
func (l *link) reprieve(now time.Time, stall time.Duration) bool {
	moved := stall >= l.hearing.chance/2 && l.putOffVerdict(now.Add(l.hearing.chance))
	if short := now.Add(probeTimeout).Sub(l.silentAt()); stall >= probeTimeout/2 && !l.lastHeard.IsZero() && short > 0 {
		l.lastHeard, moved = l.lastHeard.Add(short), true
	}
	return moved
}
