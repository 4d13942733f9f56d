// Package veto holds the link-failure notification (lfn) timer of one link.
//
// A failed frame makes a link suspect and starts the timer. An acknowledgement
// before it expires vetoes the notification; otherwise the link is down. The
// package reads no clock: every call is told the time.
package veto

import "time"

// DefaultLFN outlasts most fades, and is a tenth of what two missed hellos take.
const DefaultLFN = 200 * time.Millisecond

// minRecheck gives a probe time to be answered, even when the lfn is zero.
const minRecheck = 100 * time.Millisecond

// State is what is believed of a link.
type State uint8

// The states of a link.
const (
	Up State = iota
	Suspect
	Down
)

func (s State) String() string {
	return [...]string{Up: "up", Suspect: "suspect", Down: "down"}[s]
}

// Verdict is what one call decided.
type Verdict uint8

// The verdicts.
const (
	Unchanged Verdict = iota
	Suspected         // Up to Suspect
	Vetoed            // Suspect to Up
	Declared          // Up or Suspect to Down
	StillDown         // a down link was checked again, and did not answer
	Recovered         // Down to Up
)

// Link is the state machine. Its zero value is a link that is up.
type Link struct {
	state    State
	deadline time.Time
}

// State returns what is believed of the link.
func (l *Link) State() State { return l.state }

// Deadline returns when Tick is next due, or zero if no timer runs.
func (l *Link) Deadline() time.Time { return l.deadline }

// Failed records a frame that failed after all its retries. Only the first
// failure starts the timer, so that traffic cannot put the verdict off. An lfn
// of zero is raw feedback: the link is down at once.
func (l *Link) Failed(now time.Time, lfn time.Duration) Verdict {
	switch {
	case l.state != Up:
		l.Recheck(now, lfn)
		return Unchanged
	case lfn <= 0:
		return l.Lost()
	}
	l.state, l.deadline = Suspect, now.Add(lfn)
	return Suspected
}

// Acked records proof that the neighbour is alive.
func (l *Link) Acked() Verdict {
	was := l.state
	*l = Link{}
	return [...]Verdict{Up: Unchanged, Suspect: Vetoed, Down: Recovered}[was]
}

// Lost records evidence that has already outlasted a fade, such as two missed
// hellos. It leaves no time for a veto.
func (l *Link) Lost() Verdict {
	if l.state == Down {
		return Unchanged
	}
	*l = Link{state: Down}
	return Declared
}

// Recheck starts the timer of a down link that somebody wants to use again.
// It ends in Recovered or StillDown, and so the caller always gets an answer.
func (l *Link) Recheck(now time.Time, lfn time.Duration) {
	if l.state == Down && l.deadline.IsZero() {
		l.deadline = now.Add(max(lfn, minRecheck))
	}
}

// Extend puts off a running timer, for a link whose probe has had to wait.
func (l *Link) Extend(by time.Duration) {
	if !l.deadline.IsZero() {
		l.deadline = l.deadline.Add(by)
	}
}

// Tick expires the timer if it is due.
func (l *Link) Tick(now time.Time) Verdict {
	if l.deadline.IsZero() || now.Before(l.deadline) {
		return Unchanged
	}
	if l.state == Down {
		l.deadline = time.Time{}
		return StillDown
	}
	return l.Lost()
}
