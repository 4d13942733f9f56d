package veto

import (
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
	Budget = 0.005
	// MaxFades is how many a link remembers.
	MaxFades = 200

	shortest = 30 * time.Millisecond // a probe must have time to be answered
	// untried is the timeout of a link that has shown no fades. It gives way to
	// what they show, as their number nears trusted.
	untried = 100 * time.Millisecond
	trusted = 50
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

// Advise returns the shortest timeout at which no more than Budget of the
// fades would have been false alarms. A link that flaps lengthens it, and so
// is damped without ever being shut out.
func Advise(fades []time.Duration) time.Duration {
	advice := max(shortest, untried-(untried-shortest)*time.Duration(min(len(fades), trusted))/trusted)
	if len(fades) > 0 {
		sorted := slices.Sorted(slices.Values(fades))
		const step = 5 * time.Millisecond
		advice = max(advice, sorted[len(sorted)-1-int(Budget*float64(len(sorted)))].Truncate(step)+step)
	}
	return advice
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
