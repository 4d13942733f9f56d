// Package detour is the state of one detour, which takes a destination's packets by an alternate next hop while their own is in
// trouble. Package multipath chooses the alternate for IP routes, and package batman for batman-adv. It reads no clock.
package detour

import (
	"time"

	"github.com/ulfra/ulfra/internal/base/deadline"
)

const (
	// Linger keeps packets on a way round after their link is back, since fades come in bursts.
	Linger = 250 * time.Millisecond
	// Drain then holds them, so that the last on the detour stays ahead of the first that goes back.
	Drain = 10 * time.Millisecond
)

// Stage is how far a detour has come.
type Stage uint8

// The stages.
const (
	Off       Stage = iota
	On              // the packets' own link is in trouble
	Lingering       // it is back, and they keep to the detour
	Draining        // they are held
	Over            // they are to go back now
)

// winding has the stage that follows each while the detour is not needed, and how long that lasts. A detour that is needed again is On.
var winding = map[Stage]struct {
	next  Stage
	lasts time.Duration
}{
	On:        {Lingering, Linger},
	Lingering: {Draining, Drain},
	Draining:  {Over, 0},
}

// Ending says why a detour has ended.
type Ending string

// The endings.
const (
	Back    Ending = "back"    // the packets' own link is up again
	Moved   Ending = "moved"   // routing has found another way by itself
	Blocked Ending = "blocked" // the alternate is gone, is in trouble too, or does not pass the packets on
	Idle    Ending = "idle"    // the packets have stopped
)

// Change begins a detour, or ends it.
type Change[Hop comparable] struct {
	Via    Hop
	Ending Ending // empty as it begins
	Lasted time.Duration
}

// Machine is the detour of one destination. Its zero value is Off.
type Machine[Hop comparable] struct {
	stage      Stage
	via        Hop
	began, due time.Time
}

// Stage returns the present one.
func (m *Machine[Hop]) Stage() Stage { return m.stage }

// Via returns the alternate, or the zero Hop while the detour is Off.
func (m *Machine[Hop]) Via() Hop { return m.via }

// Deadline returns when Follow is next due, or zero.
func (m *Machine[Hop]) Deadline() time.Time { return m.due }

// Begin starts a detour that is Off.
func (m *Machine[Hop]) Begin(now time.Time, via Hop) Change[Hop] {
	*m = Machine[Hop]{stage: On, via: via, began: now}
	return Change[Hop]{Via: via}
}

// Follow says whether a detour that has begun is still needed, and returns its stage.
func (m *Machine[Hop]) Follow(now time.Time, needed bool) Stage {
	if needed {
		m.stage, m.due = On, time.Time{}
	} else if step, winds := winding[m.stage]; winds && (m.stage == On || deadline.Due(m.due, now)) {
		m.stage, m.due = step.next, now.Add(step.lasts)
	}
	return m.stage
}

// End turns a detour Off, at any stage.
func (m *Machine[Hop]) End(now time.Time, why Ending) Change[Hop] {
	change := Change[Hop]{m.via, why, now.Sub(m.began)}
	*m = Machine[Hop]{}
	return change
}
