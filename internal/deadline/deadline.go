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

// Budget allows so many acts in a second, after a burst of as many.
type Budget struct{ whole time.Time }

// Spend reports whether one more is allowed.
func (b *Budget) Spend(now time.Time, perSecond int) bool {
	if b.whole.Before(now) {
		b.whole = now
	}
	if b.whole.Sub(now) >= time.Second {
		return false
	}
	b.whole = b.whole.Add(time.Second / time.Duration(perSecond))
	return true
}

var epoch = time.Now()

// Next returns the next whole multiple of the interval. Timers that are set by it
// wake the process together, however many there are.
func Next(now time.Time, interval time.Duration) time.Time {
	return epoch.Add(now.Sub(epoch).Truncate(interval) + interval)
}
