package monitor

import (
	"net/netip"
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/base/deadline"
	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/veto"
)

// Counts are the verdicts given so far.
type Counts struct {
	Suspected, Vetoed, DeclaredDown, Recovered uint64
}

func (c *Counts) add(v veto.Verdict) {
	switch v {
	case veto.Suspected:
		c.Suspected++
	case veto.Vetoed:
		c.Vetoed++
	case veto.Declared:
		c.DeclaredDown++
	case veto.Recovered:
		c.Recovered++
	case veto.Unchanged, veto.StillDown:
	}
}

// Row is a row of the link table.
type Row struct {
	mesh.Link
	Addresses []netip.Addr
	State     veto.State
	Since     time.Time // when State last changed
	Deadline  time.Time // of its lfn timer, if that runs
	Marginal  bool      // it has lately spent much of its time in fades
	Poor      bool      // it turns suspect so often that frames are being lost one by one, and not in fades
	Hung      bool      // its radio acknowledges and its host does not answer, so only an echo can bring it back
	Overdue   bool      // it is up, but its poll is being retried, and so may its packets be
	Counts
}

// Event reports a link. Its Verdict is Unchanged when the link is new, its
// addresses have changed, it has ceased to be marginal or poor, or it is Forgotten.
type Event struct {
	Row
	Verdict   veto.Verdict
	Was       veto.State    // the state before the verdict
	Lasted    time.Duration // how long that held
	Forgotten bool
}

// Probe asks for a frame that the neighbour must answer.
type Probe struct {
	mesh.Link
	Addresses []netip.Addr
	Echo      bool // its kernel is to answer, and not merely its radio
}

// Doubt says that packets sent over a link since a time may be lost, and that
// the driver has not said which.
type Doubt struct {
	mesh.Link
	Since time.Time
}

type link struct {
	Row
	radio     *radio
	timer     veto.Link
	hearing   hearing
	echo      echoes
	quality   quality
	overdue   overdue
	history   veto.History
	failedAt  time.Time // when the present silence began, if with a failed frame
	deadAt    time.Time // its last sign of being down
	recovered time.Time
	touched   time.Time
	lastProbe time.Time
	nextProbe time.Time
	turn      time.Time // reserved for the next probe, if the budget made it wait

	// With hellos, silence is evidence too.
	interval   time.Duration
	lastHeard  time.Time // zero while nothing is expected of the neighbour
	sendsHello bool
	spared     bool // it is idle, and may miss spareHellos more
}

func (l *link) row() Row {
	row := l.Row
	row.Addresses, row.Deadline = slices.Clone(row.Addresses), l.timer.Deadline()
	return row
}

// silentAt is when a second hello has been missed, with room for its jitter.
func (l *link) silentAt() time.Time {
	if l.lastHeard.IsZero() {
		return time.Time{}
	}
	return l.lastHeard.Add(l.grace() + 2*l.interval + l.interval/10)
}

const spareHellos = 3

func (l *link) grace() time.Duration {
	if l.spared {
		return spareHellos * l.interval
	}
	return 0
}

// wake ends the grace of a link that has begun to carry traffic. If a hello is overdue, it is probed at once.
func (l *link) wake(now time.Time) {
	wasSpared := l.spared
	l.spared = false
	if !wasSpared || l.lastHeard.IsZero() {
		return
	}
	if probeDue := now.Add(-l.interval * 3 / 2); l.lastHeard.Before(probeDue) {
		l.lastHeard = probeDue
	}
	l.expect(l.lastHeard)
}

// expect waits for the next hello. Before the second is missed, probes ask the
// neighbour's kernel, which goes on forwarding when its daemon has died.
func (l *link) expect(now time.Time) {
	l.lastHeard, l.hearing.reprieves = now, 0
	l.nextProbe = now.Add(l.grace() + l.interval*3/2)
}

// learn measures each silence to its end.
func (l *link) learn(now time.Time, v veto.Verdict) {
	if v == veto.Recovered {
		l.recovered = now
	}
	if v == veto.Suspected || (v == veto.Vetoed && now.Sub(l.failedAt) < shortestFade) {
		l.Poor = l.quality.suspected(now)
	}
	if v == veto.Suspected && now.Sub(l.quality.at) < shortestPause && !l.radio.polling() && !l.radio.echoing() {
		l.quality.suspected(now)
		l.Poor = l.quality.suspected(now)
	}
	switch {
	case l.failedAt.IsZero():
	case v == veto.Vetoed || v == veto.Recovered:
		if lasted := now.Sub(l.failedAt); v == veto.Recovered && lasted <= veto.LongestFade {
			// A down link is probed seldom. It came back some time after it was last seen dead.
			now = now.Add(-now.Sub(l.deadAt) / 2)
		}
		l.history.Add(now.Sub(l.failedAt))
		if !l.radio.crowded { // another way would share the channel
			l.quality.add(now, now.Sub(l.failedAt))
		}
		l.Marginal = !l.quality.marginalUntil.IsZero()
		l.failedAt = time.Time{}
	case v == veto.Declared || v == veto.StillDown:
		l.deadAt, l.echo.doubted = now, time.Time{}
		l.followUp(now)
	}
}

func (l *link) forgetAt() time.Time {
	if l.State != veto.Down {
		return time.Time{}
	}
	return l.touched.Add(ForgetAfter)
}

func (l *link) deadline() time.Time {
	return deadline.Earliest(l.timer.Deadline(), l.nextProbe, l.echo.next, l.echo.poll, l.overdue.due,
		l.overdue.until, l.quality.marginalUntil, l.quality.poorUntil, l.silentAt(), l.forgetAt())
}
