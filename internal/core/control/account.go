package control

import (
	"time"

	"github.com/ulfra/ulfra/veto"
)

// This file has the terms of a node's account, from which every command and metric takes its counts and lengths.

// Length returns how long a silence lasted, from its first failed frame until the neighbour answered, and whether it was seen to end.
func (f Failure) Length() (lasted Milliseconds, ended bool) {
	if f.Verdict == Veto {
		return f.VerdictAfter, true
	}
	return f.BackAfter, f.Verdict == Down && f.BackAfter > 0
}

// IsFade reports whether a silence has ended within a second, whatever its verdict.
func (f Failure) IsFade() bool {
	lasted, ended := f.Length()
	return ended && lasted.Duration() <= veto.LongestFade
}

// IsFailure reports whether it has lasted longer. The clock may have been set back since it began.
func (f Failure) IsFailure(now time.Time) bool {
	if _, ended := f.Length(); ended {
		return !f.IsFade()
	}
	return f.Verdict == Down && now.Sub(f.Time).Abs() > veto.LongestFade
}

// Summary says for people what it was.
func (f Failure) Summary(now time.Time) string {
	switch lasted, ended := f.Length(); {
	case f.Verdict == Found:
		return "a fault"
	case f.IsFade():
		return "a fade of " + lasted.String()
	case ended:
		return "a failure of " + lasted.String()
	case f.IsFailure(now):
		return "a failure, whose end has not been seen"
	}
	return "a silence, whose end has not been seen"
}

// Outcome sums up some silences.
type Outcome struct {
	Fades     uint64       `json:"fades"`
	Failures  uint64       `json:"failures"`
	Silent    Milliseconds `json:"silent_ms"`  // the length of all that have ended
	WaysRound uint64       `json:"ways_round"` // those in which packets took another way
	Saved     uint64       `json:"saved"`
	Lost      uint64       `json:"lost"`
}

// Add joins another.
func (o *Outcome) Add(more Outcome) {
	o.Fades += more.Fades
	o.Failures += more.Failures
	o.Silent += more.Silent
	o.WaysRound += more.WaysRound
	o.Saved += more.Saved
	o.Lost += more.Lost
}

// Cost is what ulfrad has taken of a node.
type Cost struct {
	Running   Milliseconds `json:"running_ms"`
	Processor Milliseconds `json:"processor_ms"` // of all the cores together, and so at most Running
	Frames    uint64       `json:"frames"`       // its probes, hellos, receipts and checks, and AODV's messages
}

// Period is the account of a whole node for some time, which may span restarts.
type Period struct {
	Since time.Time `json:"since"`
	Outcome
	Estimate Estimate `json:"estimate"` // of the time in which it only observed
	Cost     Cost     `json:"cost"`
}

// After returns the part of a period that followed its state at a time.
func (p Period) After(at time.Time, earlier Period) Period {
	return Period{
		Since: at,
		Outcome: Outcome{
			Fades: rise(earlier.Fades, p.Fades), Failures: rise(earlier.Failures, p.Failures), Silent: rise(earlier.Silent, p.Silent),
			WaysRound: rise(earlier.WaysRound, p.WaysRound), Saved: rise(earlier.Saved, p.Saved), Lost: rise(earlier.Lost, p.Lost),
		},
		Estimate: Estimate{rise(earlier.Estimate.Lost, p.Estimate.Lost), rise(earlier.Estimate.Saved, p.Estimate.Saved)},
		Cost: Cost{
			rise(earlier.Cost.Running, p.Cost.Running), rise(earlier.Cost.Processor, p.Cost.Processor), rise(earlier.Cost.Frames, p.Cost.Frames),
		},
	}
}

func rise[T uint64 | Milliseconds](from, to T) T { return to - min(from, to) }

// Add joins what has been seen of other silences.
func (o *Observed) Add(more Observed) {
	o.Estimate.Add(more.Estimate)
	if more.Reroutes > 0 {
		o.Reroutes += more.Reroutes
		o.ReroutedAfter += (more.ReroutedAfter - o.ReroutedAfter) * Milliseconds(more.Reroutes) / Milliseconds(o.Reroutes)
	}
}
