// Package deadline joins the deadlines of pure cores to a timer. The zero time
// means that nothing is due.
package deadline

import "time"

// Earliest returns the earliest of the deadlines that are set.
func Earliest(deadlines ...time.Time) (first time.Time) {
	for _, at := range deadlines {
		if first.IsZero() || (!at.IsZero() && at.Before(first)) {
			first = at
		}
	}
	return first
}

// Latest returns the later of two deadlines.
func Latest(a, b time.Time) time.Time {
	if b.After(a) {
		return b
	}
	return a
}

// Due reports whether the deadline is set and has come.
func Due(at, now time.Time) bool { return !at.IsZero() && !now.Before(at) }

// Arm makes the timer fire at the deadline, or never.
func Arm(t *time.Timer, at time.Time) {
	if at.IsZero() {
		t.Stop()
		return
	}
	t.Reset(time.Until(at))
}

// Origin is the time from which this process counts its periodic timers.
var Origin = time.Now()

// Next returns the next whole multiple of the interval. Timers that are set by it
// wake the process together, however many there are.
func Next(now time.Time, interval time.Duration) time.Time { return NextSince(Origin, now, interval) }

// NextSince is Next with another origin, which must not be later than now.
func NextSince(origin, now time.Time, interval time.Duration) time.Time {
	return origin.Add(now.Sub(origin).Truncate(interval) + interval)
}
