// Package trend follows what a radio says of the links that work: their signal, bitrate and retries. From those it weighs each
// link by its airtime, and sees a neighbour move away seconds before a frame fails. It reads no clock.
package trend

import (
	"maps"
	"math"
	"slices"
	"time"

	"github.com/ulfra/ulfra/driverhooks/feedback"
	"github.com/ulfra/ulfra/internal/base/mesh"
)

// MaxLinks is how many are followed.
const MaxLinks = 256

// Signals, in dBm, and changes of them, in dB.
const (
	// Below strong, each halving costs a link half its speed: its bitrate falls, and more of its frames fade.
	strong, halving = -74, 2.5
	// A link recedes if its signal is so far below its recent best, and is under nearEdge or takes twice the airtime that it did.
	// A radio's average wanders by up to 3 dB either way on a link that stands still.
	fall, nearEdge = 7, -66
	// It ceases to when it is back within recovered of that best. A smaller change than that is no sign of movement.
	recovered = 3
	// It also ceases to when it has risen by so much from its worst: the neighbour has turned round.
	rise = 5
	// A link that recedes is weighed as if its signal were so much weaker, as it soon will be.
	foresight = 11
	// forgetting is by how much the best falls in a second. A link that has stopped falling so ceases to recede.
	forgetting = 0.1
)

const (
	// smoothing is the time over which the signal is averaged.
	smoothing = 500 * time.Millisecond
	// A link that has not been measured for staleAfter has no known signal. Its bitrate stands for bitrateMemory.
	staleAfter, bitrateMemory = 12 * time.Second, 10 * time.Minute
	// movingFor is for how long a change of a signal shows that something moves.
	movingFor = 10 * time.Second
	// The links are to be measured at these intervals: while something moves, and otherwise.
	movingInterval, stillInterval = 250 * time.Millisecond, time.Second
)

const (
	// leastFrames show a bitrate and a share of retries. An idle link's bitrate is only what rate control starts from.
	leastFrames = 4
	// A full frame takes its bits at the bitrate, and overhead for its backoff, preamble and acknowledgement.
	frameBits, overhead = 12_000, 200 * time.Microsecond
	// denseFrames in a second leave little room between them for ours.
	denseFrames = 80
	// With no signal to go by, a link recedes when its airtime has grown so many times.
	blindGrowth = 4
)

// Outlook is what is made of a link.
type Outlook struct {
	// Cost is its airtime, in that of the node's best link. It is from 1 to mesh.MaxCost, or zero for a link that was never measured.
	Cost     int
	Receding bool
}

// IsLeft reports whether flows are to leave the link, if they have a better way.
func (o Outlook) IsLeft() bool { return o.Receding && o.Cost > 1 }

type link struct {
	Outlook
	told     Outlook // as Weigh last reported it
	measured time.Time
	// The signal is zero if it is not known. settled is where it was when it last seemed to stand still.
	signal, slowSignal, best, worst, settled float64
	// frameTime is that of one attempt, and airtime includes the retries.
	frameTime, airtime, bestAirtime time.Duration
	carried                         time.Time
	isFull, isContended             bool
	bitrates                        [3]int // the last that were told
}

// Table has the links of one node. Its zero value is empty.
type Table struct {
	links         map[mesh.Link]*link
	moved, filled time.Time
}

// Of returns the outlook of a link.
func (t *Table) Of(key mesh.Link) Outlook {
	if l := t.links[key]; l != nil {
		return l.Outlook
	}
	return Outlook{}
}

// IsFull reports whether a link is slow, and was last measured with so many frames that full ones would take half of the air.
// It is false while nodes move, when a low bitrate is more likely a sign of a link's end.
func (t *Table) IsFull(key mesh.Link) bool { return t.links[key] != nil && t.links[key].isFull }

// IsContended reports whether a link was last measured with many frames, of which more than one in ten was retried.
func (t *Table) IsContended(key mesh.Link) bool {
	return t.links[key] != nil && t.links[key].isContended
}

// Signal returns that of a link in dBm, or zero.
func (t *Table) Signal(now time.Time, key mesh.Link) int {
	if l := t.links[key]; l != nil && now.Sub(l.measured) < staleAfter {
		return int(math.Round(l.signal))
	}
	return 0
}

// Interval returns how often the links that carry traffic are to be measured just now.
func (t *Table) Interval(now time.Time) time.Duration {
	if now.Sub(t.moved) < movingFor {
		return movingInterval
	}
	return stillInterval
}

// Measure takes a radio's word on a link. On a crowded channel, a low bitrate and retries come of collisions and say nothing of the link.
func (t *Table) Measure(now time.Time, key mesh.Link, q feedback.Quality, crowded bool) {
	l := t.find(now, key)
	if l == nil {
		return
	}
	since := now.Sub(l.measured)
	if q.Signal == 0 || l.signal == 0 || since >= staleAfter {
		signal := float64(q.Signal)
		l.signal, l.slowSignal, l.best, l.settled = signal, signal, signal, signal
	} else {
		l.followSignal(float64(q.Signal), since)
	}
	if math.Abs(l.slowSignal-l.settled) >= recovered {
		l.settled, t.moved = l.slowSignal, now
	}
	isOwnLoad := now.Sub(t.filled) < staleAfter && q.IsClean()
	if q.Frames >= leastFrames && q.Bitrate > 0 && (!crowded || isOwnLoad) {
		l.followAirtime(now, q)
	}
	if !l.Receding {
		l.worst = l.signal
	} else if l.worst = min(l.worst, l.slowSignal); l.signal-l.worst >= rise {
		l.best = l.signal
	}
	l.measured = now
	l.Receding = l.recedes()
	q.Bitrate = max(q.Bitrate, slices.Max(l.bitrates[:]))
	isStill := now.Sub(t.moved) >= movingFor && !l.Receding
	l.isFull = isStill && q.IsSlow() && 2*time.Duration(q.Frames)*timeOfFrame(q.Bitrate) >= min(since, stillInterval)
	l.isContended = float64(q.Frames) >= denseFrames*min(since, stillInterval).Seconds() && !q.IsClean()
	if l.isFull {
		t.filled = now
	}
}

func (t *Table) find(now time.Time, key mesh.Link) *link {
	if t.links == nil {
		t.links = map[mesh.Link]*link{}
	}
	if t.links[key] == nil && len(t.links) >= MaxLinks {
		maps.DeleteFunc(t.links, func(_ mesh.Link, l *link) bool { return now.Sub(l.measured) >= staleAfter && l.Cost <= 1 })
	}
	if t.links[key] == nil && len(t.links) < MaxLinks {
		t.links[key] = &link{}
	}
	return t.links[key]
}

// followSignal takes the best from a slower average, so that no lucky moment passes for the link's usual signal.
func (l *link) followSignal(signal float64, since time.Duration) {
	weight := func(over time.Duration) float64 { return since.Seconds() / (since + over).Seconds() }
	l.signal += weight(smoothing) * (signal - l.signal)
	l.slowSignal += weight(3*smoothing) * (signal - l.slowSignal)
	l.best = max(l.best-forgetting*since.Seconds(), l.slowSignal)
}

func timeOfFrame(bitrate int) time.Duration {
	return overhead + frameBits*time.Millisecond/time.Duration(bitrate)
}

func (l *link) followAirtime(now time.Time, q feedback.Quality) {
	// A radio tells the bitrate of its last frame, which rate control may have sent only to try it.
	l.bitrates = [...]int{q.Bitrate, l.bitrates[0], l.bitrates[1]}
	if slices.Contains(l.bitrates[:], 0) {
		return
	}
	frameTime := timeOfFrame(slices.Max(l.bitrates[:]))
	airtime := frameTime * time.Duration(q.Frames+q.Retries) / time.Duration(q.Frames)
	if now.Sub(l.carried) >= staleAfter {
		l.frameTime, l.airtime, l.bestAirtime = frameTime, airtime, airtime
	}
	l.frameTime += (frameTime - l.frameTime) / 4
	l.airtime += (airtime - l.airtime) / 4
	growth := math.Exp2(forgetting * now.Sub(l.carried).Seconds() / halving)
	l.bestAirtime = time.Duration(min(float64(l.bestAirtime)*growth, float64(l.airtime)))
	l.carried = now
}

func (l *link) recedes() bool {
	hasGrown := func(times int) bool {
		return l.measured.Sub(l.carried) < staleAfter && l.airtime >= time.Duration(times)*l.bestAirtime
	}
	switch fallen := l.best - l.signal; {
	case l.signal == 0:
		return hasGrown(blindGrowth) || (l.Receding && hasGrown(blindGrowth/2))
	case l.Receding:
		return fallen > recovered
	default:
		return fallen >= fall && (l.signal < nearEdge || hasGrown(2))
	}
}

// weakness is by how many times a link's signal lengthens its airtime.
func (l *link) weakness(now time.Time) float64 {
	switch {
	case now.Sub(l.measured) >= staleAfter || (l.signal == 0 && !l.Receding):
		return 1
	case l.Receding:
		return math.Exp2((strong - min(l.signal, nearEdge) + foresight) / halving)
	}
	return math.Exp2(max(strong-l.signal, 0) / halving)
}

// Weigh works out the costs, and returns the links whose outlook has changed since the last call. A small change of cost is none.
func (t *Table) Weigh(now time.Time) (changed []mesh.Link) {
	leastWeakness, leastFrameTime := math.Inf(1), time.Hour
	for _, l := range t.links {
		if now.Sub(l.measured) < staleAfter {
			leastWeakness = min(leastWeakness, l.weakness(now))
		} else {
			l.Receding = false
		}
		if now.Sub(l.carried) < bitrateMemory {
			leastFrameTime = min(leastFrameTime, l.frameTime)
		}
	}
	for key, l := range t.links {
		cost := max(l.weakness(now)/leastWeakness, 1)
		if now.Sub(l.carried) < bitrateMemory {
			cost = max(cost, float64(l.frameTime)/float64(leastFrameTime))
		}
		cost = min(cost, mesh.MaxCost)
		if last := float64(max(l.Cost, 1)); cost > max(1.3*last, last+0.6) || cost < min(last/1.3, last-0.7) || l.Cost == 0 {
			l.Cost = int(math.Round(cost))
		}
		if l.Receding != l.told.Receding || l.Cost != max(l.told.Cost, 1) {
			changed = append(changed, key)
		}
		l.told = l.Outlook
	}
	slices.SortFunc(changed, mesh.Link.Compare)
	return changed
}
