package monitor

import (
	"time"

	"github.com/ulfra/ulfra/internal/base/deadline"
	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/base/rate"
	"github.com/ulfra/ulfra/veto"
)

// On a crowded channel frames wait, collide and fail though every link is sound. More frames of ours, or a hold and the burst that
// ends it, would only add to that.
// So a radio whose polls are slow sends fewer, and takes no silence for a fade that is as short as those it has just seen end.

const (
	// A radio is crowded from when the first share of its polls is slow, until the second is.
	crowdedFrom, crowdedUntil = 0.4, 0.2
	// Each moves that share by the least weight, or by its time since the one before out of crowdMemory.
	leastWeight, mostWeight = 1.0 / 24, 1.0 / 8
	// collisionWeight is that of a frame which has failed while its neighbour was heard.
	collisionWeight = 1.0 / 4

	// A silence is excused for so many times as long as one that has ended by itself.
	silenceFactor = 4
)

// crowdedLimit has a burst, so that a link which is seldom polled need not wait when its neighbour falls silent.
var crowdedLimit = rate.Limit{Burst: 2, Interval: crowdedPause}

// crowding is a radio's share of the state.
type crowding struct {
	crowded       bool
	slowShare     float64
	quickest      time.Duration
	sampled       time.Time
	nearbyTrouble time.Time
	fewRetries    time.Time     // when any of its links last had
	lastTroubled  time.Time     // when a link that is not up was last probed
	excuse        time.Duration // as of excusedAt
	excusedAt     time.Time
}

// IsCrowded reports whether an interface's channel is.
func (m *Monitor) IsCrowded(iface int) bool { return m.radios[iface] != nil && m.radios[iface].crowded }

// FewRetries says that a link has lately carried many frames, and nearly all at their first attempt.
func (m *Monitor) FewRetries(now time.Time, key mesh.Link) {
	if l := m.byLink[key]; l != nil {
		l.echo.fewRetries, l.radio.fewRetries = now, now
	}
}

// Filled says that the traffic of a slow link has lately taken much of its channel's time.
// Polls could not show that soon enough, since the first of them are slow already, or fail.
func (m *Monitor) Filled(now time.Time, key mesh.Link) {
	if l := m.byLink[key]; l != nil {
		l.radio.weigh(now, 1, 1)
		l.radio.noteSilence(now, filledSilence)
	}
}

// MayCollide reports whether a link's polls may fail by collisions. A channel that is merely full, as under TCP, only makes them slow.
func (m *Monitor) MayCollide(now time.Time, key mesh.Link) bool {
	return m.byLink[key] != nil && m.byLink[key].mayCollide(now)
}

func (l *link) mayCollide(now time.Time) bool {
	return l.radio.crowded && (!l.radio.polling() || now.Sub(l.echo.fewRetries) >= fewRetriesFor)
}

// isQuick is false too of a radio that has yet to show it.
func (c *crowding) isQuick() bool { return !c.crowded && c.quickest > 0 }

// sample takes the time of a poll or an echo that has got through.
// One that may have waited for our own probes of another link says nothing.
func (r *radio) sample(now time.Time, took time.Duration) {
	if r.quickest == 0 || took < r.quickest {
		r.quickest = took
	}
	weight := min(max(now.Sub(r.sampled).Seconds()/crowdMemory.Seconds(), leastWeight), mostWeight)
	if took <= r.slowFrom() {
		r.weigh(now, 0, weight)
	} else if r.isBlameless(now, took) {
		r.weigh(now, 1, weight)
		r.noteSilence(now, took)
	}
}

func (r *radio) slowFrom() time.Duration {
	if r.echoing() {
		return 2*r.quickest + echoSlowBy
	}
	return 2*r.quickest + slowBy
}

// isBlameless reports whether no rescue, of this node's or a neighbour's, can have made a poll slow.
// Collisions bring rescues too, without end. So a rescue counts only on a radio whose frames have lately needed few retries.
func (c *crowding) isBlameless(now time.Time, took time.Duration) bool {
	isRescuing := now.Sub(deadline.Latest(c.lastTroubled, c.nearbyTrouble)) <= afterTrouble
	if !c.crowded && isRescuing && now.Sub(c.fewRetries) < fewRetriesFor {
		return false
	}
	return now.Sub(c.lastTroubled) > took+probeTimeout
}

// TroubleNearby says that a neighbour on an interface is rescuing packets.
func (m *Monitor) TroubleNearby(now time.Time, iface int) { m.radio(iface).nearbyTrouble = now }

// sampleEcho takes an answer. One that closely follows a repeated echo is that one's, and the first was lost.
func (l *link) sampleEcho(now time.Time) {
	took := now.Sub(l.echo.lastEcho)
	if took > l.radio.slowFrom() {
		took = now.Sub(l.echo.unanswered)
	}
	l.radio.sample(now, took)
}

func (c *crowding) weigh(now time.Time, slow, weight float64) {
	c.slowShare, c.sampled = c.slowShare+weight*(slow-c.slowShare), now
	c.crowded = c.slowShare >= crowdedFrom || (c.crowded && c.slowShare > crowdedUntil)
}

// excused returns how long a silence may be and yet be put down to collisions.
func (c *crowding) excused(now time.Time) time.Duration {
	if !c.crowded {
		return 0
	}
	return c.excuse >> min(max(now.Sub(c.excusedAt), 0)/excuseMemory, 32)
}

// noteSilence takes one that has ended by itself.
func (c *crowding) noteSilence(now time.Time, lasted time.Duration) {
	if excuse := min(silenceFactor*lasted, longestExcuse); c.crowded && excuse >= c.excused(now) {
		c.excuse, c.excusedAt = excuse, now
	}
}

// excuses takes a failure on a link that is up, and reports whether it is to be put down to collisions for now.
func (l *link) excuses(now time.Time) bool {
	e := &l.echo
	if !e.isDoubted(now) {
		e.doubted = now
	}
	var excused time.Duration
	if !l.radio.polling() && !l.radio.echoing() { // where each frame is reported, a link that loses many is found poor
		l.radio.lastTroubled = now
	} else if l.mayCollide(now) {
		excused = l.radio.excused(now)
	}
	if now.Sub(e.heard) < collisionSpan || (l.radio.echoing() && e.heard.After(e.lastEcho)) {
		excused = max(excused, heardExcuse)
		if l.radio.echoing() { // an echo may wait behind all that the two radios have queued
			excused = longestExcuse
		}
	}
	if now.Sub(e.heard) < collisionSpan && !l.radio.echoing() { // an echo is missed too late to say
		l.radio.weigh(now, 1, collisionWeight)
	}
	if now.Sub(e.doubted) >= excused || e.next.IsZero() {
		return false
	}
	again := now.Add(max(recheckPause, now.Sub(e.doubted)/2))
	if l.radio.polling() {
		e.poll = again
	} else if l.radio.echoing() || e.unanswered.IsZero() {
		e.next, e.unanswered = again, time.Time{}
	}
	return true
}

// isDoubted is false of a failure so old that its link must have fallen idle since.
func (e *echoes) isDoubted(now time.Time) bool { return now.Sub(e.doubted) < 2*longestExcuse }

// prove takes the news that a frame has reached the neighbour.
func (l *link) prove(at time.Time) {
	e := &l.echo
	e.proved = at
	if e.isDoubted(at) {
		l.radio.noteSilence(at, at.Sub(e.doubted)+recheckPause)
	}
	e.doubted = time.Time{}
}

// IsExcused reports whether a link's last failure has been put down to collisions.
func (m *Monitor) IsExcused(key mesh.Link) bool {
	l := m.byLink[key]
	return l != nil && l.State == veto.Up && !l.echo.doubted.IsZero()
}

// heardWhileSuspect puts a verdict off where only echoes could veto it. They may be waiting in a full queue.
func (l *link) heardWhileSuspect(heard time.Time, lfn time.Duration) {
	if l.State == veto.Suspect && l.radio.echoing() && heard.After(l.failedAt) && heard.Sub(l.failedAt) < longestExcuse {
		l.putOffVerdict(heard.Add(lfn))
	}
}

// AwaitsEcho reports whether a link is watched by echoes, and its last is on its way. Any frame from the neighbour would now excuse its loss.
func (m *Monitor) AwaitsEcho(key mesh.Link) bool {
	l := m.byLink[key]
	return l != nil && l.radio.echoing() && l.echo.answers && !l.echo.unanswered.IsZero()
}

// AwaitsAnswer reports whether a link's last poll or echo has had no answer, so that it matters when its neighbour was last heard.
func (m *Monitor) AwaitsAnswer(key mesh.Link) bool {
	l := m.byLink[key]
	if l != nil && l.State == veto.Suspect {
		return l.radio.echoing()
	}
	return l != nil && l.State == veto.Up && (!l.echo.polled.IsZero() || !l.echo.unanswered.IsZero())
}
