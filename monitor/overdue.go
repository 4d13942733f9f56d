package monitor

import (
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/base/deadline"
	"github.com/ulfra/ulfra/internal/base/rate"
	"github.com/ulfra/ulfra/veto"
)

// A poll gets its status in about a millisecond, and takes 15 to 40 to fail. One that is overdue is the first sign of
// trouble, and the only sign of a fade that costs a packet but ends before the poll's last retry.
// It is no verdict: no timer starts, and routing is not told.

// overdueLimit is for a link whose polls are often slow for another reason, such as a crowded channel.
var overdueLimit = rate.Limit{Burst: 6, Interval: time.Second / 3}

type overdue struct {
	due, until time.Time
	budget     rate.Bucket
}

func (e *echoes) wasSlow(now time.Time) bool {
	return now.Sub(e.slowAt) < max(slowMemory, slowShare*e.slowest)
}

func (e *echoes) noteSlow(now time.Time, took time.Duration) {
	if took >= leastPatience/2 && (took > e.slowest || !e.wasSlow(now)) {
		e.slowest, e.slowAt = took, now
	}
}

func (m *Monitor) checkOverdue(now time.Time, l *link) {
	o := &l.overdue
	if deadline.Due(o.until, now) {
		m.endOverdue(l)
	}
	if !deadline.Due(o.due, now) {
		return
	}
	// The poll shares its queue with those for other neighbours, and waits for their retries.
	o.due = l.radio.lastFailed.Add(l.echo.patience(now))
	if slices.ContainsFunc(m.links, func(other *link) bool { return other != l && other.radio == l.radio && other.isRetrying(now) }) {
		o.due = now.Add(l.echo.patience(now))
	}
	if o.due.After(now) && now.Sub(l.echo.polled) < longestOverdue {
		return
	}
	o.due = time.Time{}
	// Where polls take as long as a failure would, as on a busy processor, there is nothing to gain.
	if l.State == veto.Up && !l.Overdue && !l.Poor && l.radio.isQuick() && !l.echo.heard.After(l.echo.lastPoll) &&
		l.radio.polling() && l.echo.patience(now) < probeTimeout && o.budget.Allow(now, overdueLimit) {
		l.Overdue, o.until = true, now.Add(longestOverdue)
		m.work.Overdue = append(m.work.Overdue, Doubt{l.Link, l.echo.unproven(now)})
	}
}

func (l *link) isRetrying(now time.Time) bool {
	return l.Overdue || (l.State != veto.Up && l.lastProbe.After(l.deadAt) && now.Sub(l.lastProbe) < probeTimeout)
}

func (m *Monitor) endOverdue(l *link) {
	if l.Overdue {
		l.Overdue, l.overdue.until = false, time.Time{}
		m.work.Answered = append(m.work.Answered, l.Link)
	}
}
