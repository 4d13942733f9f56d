package receipt

import (
	"net/netip"
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/base/deadline"
	"github.com/ulfra/ulfra/internal/base/mesh"
)

// A relay may hear a flow and pass none of it on: its firewall may drop it, or its NAT change it. So a way round is
// on trial for as long as it is used. The node that has put a flow on it asks the node at its end which packets have come.

// MaxTrials is how many flows are on trial at once.
const MaxTrials = 64

// FailedTrial is a flow whose packets have not got through a neighbour.
type FailedTrial struct {
	mesh.Flow
	Via mesh.Link
	// Refuted is false if no node has answered. A fade further on does that too, and so the neighbour is not to blame.
	Refuted bool
	// Refused is set if a relay has heard them, and not sent them on. Other packets that are refuted may only have been slow.
	Refused bool
}

type trial struct {
	mesh.Flow
	via     *link
	rejoins bool

	unconfirmed []*entry  // oldest first
	since       time.Time // from when the trial's time runs
	next        time.Time
	pause       time.Duration // from a packet until its question
	rounds      []round       // that await their answer
	refuted     bool          // the last answer lacked them all
	refused     bool          // and came from a relay that had heard them. A second such answer ends the trial
}

func (b *Book) try(e *entry, rejoins bool) {
	i := slices.IndexFunc(b.trials, func(t *trial) bool { return t.Flow == e.ends })
	if i < 0 && len(b.trials) >= MaxTrials {
		return
	}
	if i < 0 {
		i, b.trials = len(b.trials), append(b.trials, &trial{})
	}
	t := b.trials[i]
	if t.via != e.link {
		*t = trial{Flow: e.ends, via: e.link, rejoins: rejoins, pause: trialStart}
	}
	if len(t.unconfirmed) == 0 {
		t.since, t.next = e.sent, e.sent.Add(t.pause)
	}
	if len(t.unconfirmed) < MaxDigests {
		t.unconfirmed = append(t.unconfirmed, e)
	}
}

// SetHeld names the function that reports whether this node holds packets for a destination. Those have not been refused.
func (b *Book) SetHeld(isHeld func(netip.Addr) bool) { b.isHeld = isHeld }

// FailedTrials returns those since the last call. Collect then has the packets that were lost on them.
func (b *Book) FailedTrials() (failed []FailedTrial) {
	failed, b.failedTrials = b.failedTrials, nil
	return failed
}

func (b *Book) runTrials(now time.Time) {
	b.trials = slices.DeleteFunc(b.trials, func(t *trial) bool {
		switch {
		case !t.via.troubled.IsZero():
			return true // the link's own verdict will say
		case len(t.unconfirmed) == 0:
			return now.Sub(t.since) > trialSpan
		case now.Sub(t.since) >= TrialTime:
			b.fail(now, t)
			return true
		case deadline.Due(t.next, now):
			b.askTrial(now, t)
		}
		return false
	})
}

func (b *Book) askTrial(now time.Time, t *trial) {
	m := Message{Kind: Trial, ID: b.newID(), Hops: MaxHops, Source: t.Source, Destination: t.Destination, Rejoins: t.rejoins}
	for _, e := range t.unconfirmed {
		m.Digests = append(m.Digests, e.Digest)
	}
	t.rounds = append(t.rounds[max(len(t.rounds)-keptRounds+1, 0):], round{id: m.ID, entries: t.unconfirmed})
	t.next = now.Add(trialRetry)
	b.send(t.via, m)
}

func (b *Book) fail(now time.Time, t *trial) {
	b.failedTrials, b.again = append(b.failedTrials, FailedTrial{t.Flow, t.via.Link, t.refuted, t.refused}), now
	if !t.refuted {
		return // with no answer, they may have arrived
	}
	for _, e := range t.unconfirmed {
		if !e.isGone() && e.doubt == nil {
			b.giveUp(e, false)
		}
	}
}

// relayTrial passes a trial on if its packets have gone on, and otherwise answers it.
func (b *Book) relayTrial(q *question, way Way, next *link, heard []bool) {
	isLast := way == Here || way == Exit || (q.Rejoins && way == Onward) || q.Hops == 0
	answer := Message{Kind: Traced, ID: q.ID, Heard: heard}
	switch {
	case !slices.Contains(heard, true):
		// They are still in the first radio's queue, or routing has led them past this node.
		answer.StopsCopies = !q.Rejoins || (!isLast && q.Hops == MaxHops)
	case way == Here || way == Exit:
	case next == nil || !next.troubled.IsZero() || b.isHeld(q.Destination) || b.hasSentElsewhere(q.Digests, next):
		answer.StopsCopies, answer.Heard = true, make([]bool, len(heard))
	default:
		for i, d := range q.Digests {
			heard[i] = b.sent.has(d) // so it has passed this node's firewall
		}
		answer.Met = true
		if !isLast && slices.Contains(heard, true) && next.cooperates {
			b.send(next, b.renumber(q, q.Message, next))
			return
		}
	}
	b.send(q.from, answer)
}

// hasSentElsewhere reports whether the newest of some packets has left by a former link. The next node would deny having heard them.
func (b *Book) hasSentElsewhere(digests []Digest, next *link) bool {
	sent, _ := b.sent.find(digests[len(digests)-1].Sum)
	return sent.link != nil && sent.link != next
}

func (b *Book) takeTrialAnswer(now time.Time, from *link, m Message) {
	for _, t := range b.trials {
		i := slices.IndexFunc(t.rounds, func(r round) bool { return r.id == m.ID && len(r.entries) == len(m.Heard) })
		switch {
		case i < 0 || t.via != from:
		case slices.Contains(m.Heard, true):
			*t = trial{Flow: t.Flow, via: t.via, rejoins: t.rejoins, since: now, pause: trialRest}
		case m.StopsCopies:
			t.since, t.refuted, t.refused = now, false, false
			t.unconfirmed, t.rounds = t.unconfirmed[len(t.rounds[i].entries):], nil // the node that holds them answers for them now
		case m.Met && t.refused:
			t.since = now.Add(-TrialTime)
		case m.Met:
			t.refuted, t.refused, t.next = true, true, now.Add(trialStart) // they may have been between its two logs
			t.rounds = nil
		default:
			t.refuted = true
		}
	}
}

func (b *Book) nextTrial() (at time.Time) {
	for _, t := range b.trials {
		if len(t.unconfirmed) > 0 {
			at = deadline.Earliest(at, t.next, t.since.Add(TrialTime))
		}
	}
	return at
}
