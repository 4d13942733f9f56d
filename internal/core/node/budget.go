package node

import (
	"cmp"
	"time"

	"github.com/ulfra/ulfra/internal/base/deadline"
)

// A healthy node's time goes on the bells of its logs, and the polls that follow them.
// So those are spaced out until the node takes no more than its share of the processor.

const (
	// The logs may wake the node so many times a second, for all its links together.
	leastBells, mostBells = 8, 55

	// calmShare is the share of the machine that a healthy node aims at. Under a quota it is at most a third of that.
	calmShare, ofQuota = 0.015, 1.0 / 3
	// A log that the daemon keeps rests when the node takes restShare.
	restShare = 0.04
)

// budget is what the node has spent since a time.
type budget struct {
	since          time.Time
	bells, packets int
	rate           float64 // packets a second that the logged links were last sent
	wasCalm        bool    // ever since the processor was last read
	readAt         time.Time
	processor      Processor
	allowedBells   float64
	wires          map[int]*wireLoad
	lastWoken      time.Time // when the logs of cables last were

	rest      time.Duration // the last
	restUntil time.Time
	rests     uint64
}

// keepBudget sets the pause by the bells of the last second, or sooner if they come far too fast.
func (w *watch) keepBudget(now time.Time, followsPackets bool) {
	b := &w.budget
	b.wasCalm = b.wasCalm && len(w.troubled) == 0 && !followsPackets
	if w.sensing.Log.Resting && deadline.Due(b.restUntil, now) {
		w.sensing.Log.Resting, w.restate, w.readings.Logs = false, true, true
	}
	if followsPackets {
		w.wakeLogs(now)
	}
	lasted := now.Sub(b.since)
	if lasted < time.Second && b.bells < 2*mostBells {
		return
	}
	pause := time.Duration(float64(w.sensing.Log.Pause) * float64(b.bells) / (b.allowedBells * max(lasted.Seconds(), 0.01)))
	pause = min(max(pause.Round(time.Millisecond), leastPause), longestPause)
	w.restate = w.restate || pause != w.sensing.Log.Pause
	w.readings.Processor = b.bells > 0 || b.readAt.IsZero() || b.processor.KeepsLogs
	if !w.sensing.Log.Resting { // a log that rests counts nothing
		b.rate = float64(b.packets) / lasted.Seconds()
	}
	w.putCablesToSleep(now, lasted)
	w.sensing.Log.Pause = pause
	b.since = now
	b.bells = 0
	b.packets = 0
}

// takeProcessor judges only a stretch with no trouble in it. A failure is worth what it costs.
func (w *watch) takeProcessor(now time.Time, p Processor) {
	b := &w.budget
	lasted := now.Sub(b.readAt)
	if b.wasCalm && lasted > 0 && lasted < 2*time.Second && !w.sensing.Log.Resting {
		cores := float64(p.Used-b.processor.Used) / float64(lasted)
		aim := min(calmShare*float64(p.Cores), cmp.Or(p.Quota*ofQuota, 1))
		b.allowedBells = min(max(b.allowedBells*min(max(aim/max(cores, 1e-6), 0.5), 1.2), leastBells), mostBells)
		if p.KeepsLogs && cores > aim*restShare/calmShare {
			w.restLogs(now)
		}
	}
	b.processor, b.readAt, b.wasCalm = p, now, true
}

func (w *watch) restLogs(now time.Time) {
	b := &w.budget
	if now.Sub(b.restUntil) > leastRest {
		b.rest = 0
	}
	b.rest = min(max(2*b.rest, leastRest), longestRest)
	b.restUntil, b.rests = now.Add(b.rest), b.rests+1
	w.sensing.Log.Resting, w.restate = true, true
}
