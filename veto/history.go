package veto

import (
	"math"
	"slices"
	"time"
)

// Timeout is a fixed lfn, or Auto.
type Timeout time.Duration

// Auto gives each link the timeout that its History advises.
const Auto Timeout = -1

func (t Timeout) String() string {
	if t == Auto {
		return "auto"
	}
	return time.Duration(t).String()
}

// For returns the lfn of a link.
func (t Timeout) For(h *History) time.Duration {
	if t == Auto {
		return Advise(h.fades)
	}
	return time.Duration(t)
}

// The rules of Advise.
const (
	// LongestFade divides fades from failures. To call a link down that answers
	// within it is a false alarm.
	LongestFade = time.Second
	// Budget is the share of fades that may become false alarms.
	Budget = 0.01
	// aim leaves room in the budget for the error of the fit.
	aim = 0.006
	// MaxFades is how many a link remembers.
	MaxFades = 200

	shortest = 30 * time.Millisecond // a probe must have time to be answered
	// untried is the timeout of a link that has shown no fades. It gives way to
	// what they show, as their number nears trusted.
	untried      = 95 * time.Millisecond
	trusted      = 150
	shortestTail = 5
)

// History is a link's latest fades, each from its first failed frame until the
// neighbour answered. Its zero value is empty.
type History struct{ fades []time.Duration }

// Add records a silence that has ended. One that was no fade is left out.
func (h *History) Add(lasted time.Duration) {
	if lasted <= LongestFade {
		h.fades = append(h.fades[max(0, len(h.fades)+1-MaxFades):], lasted)
	}
}

// Fades returns them, oldest first.
func (h *History) Fades() []time.Duration { return slices.Clone(h.fades) }

// Advise returns the shortest timeout at which no more than Budget of the fades
// to come should be false alarms. The longest few fades are too noisy a guide,
// so it fits an exponential tail to the longest quarter. A link that flaps
// lengthens its timeout, and so is damped without ever being shut out.
func Advise(fades []time.Duration) time.Duration {
	if len(fades) == 0 {
		return untried
	}
	sorted := slices.Sorted(slices.Values(fades))
	const step = 5 * time.Millisecond
	// A few fades show no tail: the longest must do.
	advice := sorted[len(sorted)-1].Truncate(step) + step
	if tail := len(sorted) / 4; tail >= shortestTail {
		var excess time.Duration
		base := sorted[len(sorted)-1-tail]
		for _, lasted := range sorted[len(sorted)-tail:] {
			excess += lasted - base
		}
		scale := math.Log(float64(tail)/float64(len(sorted))/aim) / float64(tail)
		advice = (base + time.Duration(scale*float64(excess))).Truncate(time.Millisecond) + time.Millisecond
	}
	floor := untried - (untried-shortest)*time.Duration(min(len(fades), trusted))/trusted
	return min(max(advice, floor), LongestFade)
}

// FalseAlarms counts the fades that a timeout would have taken for failures.
func FalseAlarms(fades []time.Duration, lfn time.Duration) (count int) {
	for _, lasted := range fades {
		if lasted >= lfn {
			count++
		}
	}
	return count
}
