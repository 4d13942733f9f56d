// Package rate is the token bucket behind every rate limit. It reads no clock.
package rate

import "time"

// Limit allows a burst of acts, and then one in each interval.
type Limit struct {
	Burst    int
	Interval time.Duration
}

// PerSecond allows so many acts in a second, after a burst of as many.
func PerSecond(acts int) Limit { return Limit{acts, time.Second / time.Duration(acts)} }

// Bucket is the state of one limit. Its zero value is full.
type Bucket struct{ fullAt time.Time }

// IsFull reports whether a whole burst would be allowed.
func (b *Bucket) IsFull(now time.Time) bool { return !b.fullAt.After(now) }

// FullAt is for a snapshot, which saves and restores the bucket by it.
func (b *Bucket) FullAt() *time.Time { return &b.fullAt }

// Allow takes a token if there is one.
func (b *Bucket) Allow(now time.Time, l Limit) bool {
	trial := *b
	if trial.Reserve(now, l).After(now) {
		return false
	}
	*b = trial
	return true
}

// Reserve takes the next token, and returns the time from which it may be used.
func (b *Bucket) Reserve(now time.Time, l Limit) time.Time {
	if b.fullAt.Before(now) {
		b.fullAt = now
	}
	b.fullAt = b.fullAt.Add(l.Interval)
	return b.fullAt.Add(-time.Duration(l.Burst) * l.Interval)
}

// Median follows that of a series of delays. Each moves it one step, so a few long ones do not.
type Median struct{ Value time.Duration }

// Add takes a delay. A step is a quarter of the value, or the least step.
func (m *Median) Add(d, leastStep time.Duration) {
	step := max(m.Value/4, leastStep)
	m.Value = min(max(d, m.Value-step), m.Value+step)
}
