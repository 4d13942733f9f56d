package balance

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/base/mesh"
)

// Paths that contend for a channel carry less together than one does alone (§3.6), and no
// price shows it. So a flow's first node measures what arrives with the kernel's one
// path, and then with all, and goes on only while that is clearly more.

const (
	// BusyRate is the least, in bytes a second, of a flow that is worth a trial.
	BusyRate = 32_000
	// askPatience is how long the paths get to answer.
	askPatience = 2 * time.Second
	// One path's rate is that of the best span, and is measured until it stops growing.
	plainSpan = 180 * time.Millisecond
	// That count is made in user space, and may be all that a processor can do. So the kernel's
	// meter sets a floor, less queueRate for the bytes that were only filling a queue.
	queueRate = 1_500_000
	// A trial ends at once if it brings less than this part of one path's rate.
	ruinous = 0.5
	// All paths must reach winningGain by proofLimit, and keep keepingGain in each keepSpan.
	// The gain is that of the whole trial, since one short span can win by chance.
	winningGain = 1.15
	keepingGain = 1.1
	proofSpan   = 500 * time.Millisecond
	proofLimit  = 1500 * time.Millisecond
	// BBR is slow to find more room, so a small gain gets until hopeLimit.
	hopefulGain = 1.05
	hopeLimit   = 4 * time.Second
	keepSpan    = 2 * time.Second
	// retrial is how long one path's rate is believed. It is measured again once the other paths have had settle to empty.
	retrial = time.Minute
	settle  = 300 * time.Millisecond
	// A flow that gains nothing rests for firstRest, and three times as long after each further trial.
	firstRest   = 15 * time.Second
	longestRest = 10 * time.Minute
	// briefly is how long a flow may be idle or have one path, and how long one rests that did gain.
	briefly = time.Second
)

// Stage is how far a flow has come.
type Stage string

// The stages.
const (
	Asking    Stage = "asking"    // whether its paths balance
	Measuring Stage = "measuring" // one path
	Trying    Stage = "trying"    // all paths
	Balanced  Stage = "balanced"
	Resting   Stage = "resting"  // on one path, until the next trial
	Relaying  Stage = "relaying" // for an earlier node
	Sorting   Stage = "sorting"  // at the last node
)

// Reason says why a flow rests.
type Reason string

// The reasons.
const (
	NoGain     Reason = "no gain"
	OnePath    Reason = "one path"
	Overflowed Reason = "overflowed"
)

// rest is a flow that takes one path for now.
type rest struct {
	reason Reason
	until  time.Time
	pause  time.Duration // after its last trial that gained nothing
}

// trial is the state of a flow at its first node.
type trial struct {
	stage    Stage
	began    time.Time // this stage
	from     Tally
	plain    float64   // one path's rate, in bytes a second
	best     float64   // of its spans
	spread   time.Time // when two paths last worked
	busy     time.Time
	settled  time.Time
	lastRate Tally
	kept     bool // its gain has lasted for a keepSpan, and so was no chance
	congestion
}

func (t *trial) enter(now time.Time, stage Stage, tally Tally) {
	t.stage, t.began, t.from = stage, now, tally
}

// since returns the rate, in bytes a second, from an earlier tally to this one.
func (t Tally) since(earlier Tally) (rate float64, span time.Duration) {
	if t.End != earlier.End || !after(t.Clock, earlier.Clock) {
		return 0, 0
	}
	span = time.Duration(t.Clock-earlier.Clock) * time.Millisecond
	return float64(t.Bytes-earlier.Bytes) / span.Seconds(), span
}

// judge moves a trial on, and says why it is to end, if it is.
func (b *Balancer) judge(now time.Time, f *flow) Reason {
	t := f.trial
	if f.working(now) > 1 && f.works(now, f.paths[0]) {
		t.spread = now
	}
	if rate, span := f.tally.since(t.lastRate); span >= plainSpan || f.tally.End != t.lastRate.End {
		f.rate, t.lastRate = rate, f.tally
	}
	rate, span := f.tally.since(t.from)
	switch {
	case t.stage == Asking && t.spread.Equal(now) && !now.Before(t.settled):
		t.enter(now, Measuring, f.tally)
	case t.stage == Asking:
		if now.Sub(t.began) >= askPatience {
			return OnePath
		}
	case now.Sub(t.spread) >= briefly || f.tally.End != t.from.End:
		return OnePath
	case t.stage == Measuring && span >= plainSpan:
		growing := rate > winningGain*t.best
		t.best, t.plain, t.from = max(t.best, rate), max(t.plain, rate), f.tally
		if !growing {
			b.counts.Trials++
			t.enter(now, Trying, f.tally)
		}
	case t.stage == Trying && span >= proofSpan:
		gain, lasted := rate/max(t.plain, BusyRate), now.Sub(t.began)
		switch {
		case gain >= winningGain:
			t.enter(now, Balanced, f.tally)
		case gain < ruinous || lasted >= hopeLimit || (lasted >= proofLimit && gain < hopefulGain):
			return NoGain
		}
	case t.stage == Balanced && span >= keepSpan:
		if rate < keepingGain*t.plain {
			return NoGain
		}
		t.from, t.kept = f.tally, true
		delete(b.rests, f.Flow)
		if now.Sub(t.began) >= retrial {
			t.enter(now, Asking, f.tally)
			t.plain = 0
			t.best = 0
			t.congestion = congestion{}
			t.settled = now.Add(settle)
		}
	}
	return ""
}

func (b *Balancer) rest(now time.Time, f *flow, reason Reason) {
	r := b.rests[f.Flow]
	r.reason, r.until = reason, now.Add(briefly)
	if reason == Overflowed || f.trial.stage != Balanced || (reason == NoGain && !f.trial.kept) {
		r.pause = min(max(3*r.pause, firstRest), longestRest)
		r.until = now.Add(r.pause)
	}
	b.rests[f.Flow] = r
	b.counts.Fallbacks++
}

// Use is the rate of a flow that leaves this node, in bytes a second.
type Use struct {
	mesh.Flow
	Rate float64
}

// Meter takes the flows that have lately left. A busy one with several next hops gets a trial.
func (b *Balancer) Meter(now time.Time, uses []Use) {
	maps.DeleteFunc(b.rests, func(_ mesh.Flow, r rest) bool { return now.Sub(r.until) >= r.pause })
	rivals := map[mesh.Link]float64{}
	// The busiest get the trials, if not all can.
	slices.SortFunc(uses, func(a, b Use) int { return cmp.Or(cmp.Compare(b.Rate, a.Rate), compareFlows(a.Flow, b.Flow)) })
	for _, u := range uses {
		if u.Rate < BusyRate || !isRoutable(u.Flow) {
			continue
		}
		f := b.flow(u.Flow)
		hops, _ := b.routes(u.Destination, nil)
		if len(hops) > 0 && (f == nil || !f.carrying) {
			rivals[hops[0].Link] = min(cmp.Or(rivals[hops[0].Link], u.Rate), u.Rate)
		}
		r, rested := b.rests[u.Flow]
		if f == nil && len(hops) > 1 && !now.Before(r.until) && (rested || len(b.rests) < MaxResting) {
			f = b.add(now, u.Flow)
			if f != nil {
				f.trial = &trial{stage: Asking, began: now, plain: max(0.9*u.Rate-queueRate, 0)}
			}
		}
		if f != nil && f.trial != nil {
			f.trial.busy = now
		}
	}
	for _, f := range b.flows {
		for _, p := range f.paths {
			p.rival = 0
			if f.carrying {
				p.rival = rivals[p.Link]
			}
		}
	}
}
