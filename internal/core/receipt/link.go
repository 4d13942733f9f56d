package receipt

import (
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/base/deadline"
	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/base/rate"
	"github.com/ulfra/ulfra/internal/base/timing"
	"github.com/ulfra/ulfra/salvage/backlog"
)

const (
	// mostQuickAsks is how many such asks a link gets before one regular ask has found nothing missing.
	mostQuickAsks = 12

	// AskBudget is how many asks a node sends in a second, on all its links together. The regular ones take half of that at most.
	AskBudget = 80

	// A neighbour is taken to give no receipts after so many asks with no answer: more, if it has given some.
	// It is then asked ever more seldom.
	muteAfter, goneAfter = 3, 20
	keptRounds           = 16
)

// standingRounds of receipts in a row show a full queue. For TCP, which such drops are to slow, one in the last few does.
const standingRounds, tcpRounds = 6, 3

// The budget for packets that are sent again, in packets. Each that is sent earns a share of one.
const (
	firstCredit, mostCredit, creditShare = 128, 256, 0.25
	// On a crowded channel each takes the place of another.
	crowdedCredit, crowdedShare = 16, 0.01
	// Towards a neighbour that gives no receipts, most of them arrive twice.
	firstGuesses, mostGuesses, guessShare = 2, 8, 0.01
)

// link is a neighbour, and what has been sent to it.
type link struct {
	mesh.Link
	entries []*entry // oldest first
	early   []*entry // that the driver has given back before the log had them
	touched time.Time

	answers                bool
	answered               bool          // ever
	isPlain                bool          // it has carried traffic and never answered, so it runs no ulfrad
	quickest               time.Duration // of all round trips
	roundTrip              rate.Median   // less that
	unanswered             int
	firstUnanswered        time.Time // when the first of those was sent
	rounds                 []*round  // that await their receipt
	lastAsk                time.Time
	lastAnswer             time.Time
	failures, trueFailures int // given back by the driver; and found missing, since the last that had arrived
	measured               time.Time
	moved                  time.Time // when a receipt last had a packet that an earlier one had lacked
	failedSent             time.Time // when the last frame that the driver has given back was sent
	unasked                int
	open                   bool // some entries have no receipt, as of the last sweep
	hasFailed              bool // and one of those may be a frame that the driver has given back
	swept                  time.Time
	asksSoon               bool
	crowded                bool
	spacing                time.Duration // that keeps all the links' regular asks within the budget
	turn                   time.Time     // reserved for the next ask, if the budget has made it wait
	quickAsks              int
	pause                  time.Duration // before a quick ask
	standing, calm         int           // receipts in a row that have shown a standing queue, and that have not
	lastCalm               time.Time
	questions, passedOn    rate.Bucket
	cooperates             bool      // as its last Ask or Receipt has said
	brought                time.Time // when a packet last came by it

	carried, carriedTCP time.Time // and when one was last sent by it
	shortfall           shortfall // that this node has found
	// tallied has the times of the last tallies. When the link turns suspect the newest may be lost, and the one before not yet checked.
	tallied [3]time.Time
	shorts  shorts // that the neighbour has

	credit, guesses float64
	lastTrouble     time.Time // when it last turned suspect
	trouble
}

// round is one ask.
type round struct {
	id      uint16
	at      time.Time
	entries []*entry
	video   bool // it follows the oldest of them into that queue
}

// link returns nil if there is no room for another.
func (b *Book) link(now time.Time, key mesh.Link) *link {
	l := b.byLink[key]
	if l == nil {
		if !key.MAC.IsUnicast() || (len(b.links) >= MaxLinks && !b.evict()) {
			return nil
		}
		l = &link{Link: key, calm: tcpRounds, credit: firstCredit, guesses: firstGuesses}
		b.links, b.byLink[key] = append(b.links, l), l
	}
	l.touched = now
	return l
}

// evict forgets the stalest link that has no packets.
func (b *Book) evict() bool {
	stalest := -1
	for i, l := range b.links {
		if len(l.entries) == 0 && (stalest < 0 || l.touched.Before(b.links[stalest].touched)) {
			stalest = i
		}
	}
	if stalest >= 0 {
		delete(b.byLink, b.links[stalest].Link)
		b.links = slices.Delete(b.links, stalest, stalest+1)
	}
	return stalest >= 0
}

func (l *link) earn() {
	l.credit, l.guesses = min(l.credit+creditShare, mostCredit), min(l.guesses+guessShare, mostGuesses)
	if l.crowded {
		l.credit = min(l.credit-creditShare+crowdedShare, crowdedCredit)
	}
}

func spend(budget *float64) bool {
	if *budget < 1 {
		return false
	}
	*budget--
	return true
}

func (l *link) isMute() bool { return !l.answers && l.unanswered >= muteAfter }

// checksFailure reports whether a frame that the driver gives back is to wait for a receipt. Once a few
// have shown that the link loses frames, and not their ACKs, only a sample of them does.
func (l *link) checksFailure() bool {
	const proofs, sample = 4, 16
	l.failures++
	return !l.isMute() && (l.trueFailures < proofs || l.failures%sample == 0)
}

// isSilent reports whether a trace would wait for it in vain.
func (l *link) isSilent(now time.Time) bool {
	forget := forgetSilence
	if l.answered {
		forget = forgetAbsence
	}
	return l.isMute() && now.Sub(l.lastAsk) < forget
}

func (l *link) isSlow() bool { return l.interval() > 2*Interval }

// sweep forgets the packets that are too old to matter. What a link has carried just before its trouble is kept for the traces.
func (b *Book) sweep(now time.Time, l *link) {
	if !l.hasFailed && now.Sub(l.swept) < sweepInterval {
		l.open = l.hasOpen()
		return
	}
	expired, settled := now.Add(-MaxAge), deadline.Earliest(now, l.troubled).Add(-relaySpan)
	l.swept, l.hasFailed = now, false
	l.entries = slices.DeleteFunc(l.entries, func(e *entry) bool {
		if e.failed && e.isOpen() && e.doubt == nil && l.isMute() {
			b.giveUp(e, false)
		}
		if e.sent.Before(expired) || (e.hasArrived() && e.sent.Before(settled)) {
			b.remove(e)
		}
		l.hasFailed = l.hasFailed || (e.failed && e.isOpen())
		return e.isGone()
	})
	l.open = l.hasOpen()
}

// hasOpen looks at the newest packet first, which is the likeliest to have no receipt.
func (l *link) hasOpen() bool {
	for _, e := range slices.Backward(l.entries) {
		if e.isOpen() {
			return true
		}
	}
	return false
}

// greetingDue is for the ask that finds whether the neighbour gives receipts.
// It goes only with traffic, and is repeated until that is known.
func (l *link) greetingDue() time.Time {
	pause := greetingInterval
	switch {
	case l.isMute() && l.answered:
		pause = min(Interval<<min(l.unanswered-muteAfter, 8), slowestInterval)
	case l.isMute():
		pause = min(Interval<<min(l.unanswered-muteAfter, 8), longestPause)
	case l.unanswered > 0:
		return deadline.Latest(l.lastAsk.Add(l.interval()), l.turn)
	case !l.answers:
		pause = l.interval()
	}
	if !l.carried.After(l.lastAsk.Add(pause)) {
		return time.Time{}
	}
	return deadline.Latest(l.touched, l.turn)
}

// askDue is zero for a link that is not up, whose probes do the asking.
func (l *link) askDue() time.Time {
	switch {
	case !l.troubled.IsZero():
		return time.Time{}
	case l.isMute() || (!l.open && !l.shorts.unanswered):
		return l.greetingDue()
	case !l.turn.IsZero():
		return l.turn
	case l.lastAsk.IsZero():
		return l.touched
	case l.unasked >= MaxDigests*2/3:
		return l.lastAsk.Add(followUp)
	case !l.asksSoon || l.quickAsks >= mostQuickAsks || (l.isSlow() && l.judgeDue.IsZero()):
		return l.lastAsk.Add(l.interval())
	case l.lastAnswer.Before(l.lastAsk):
		return l.lastAsk.Add(min(max(retry, 2*l.quickest+4*l.roundTrip.Value)*time.Duration(max(l.unanswered-1, 1)), l.interval()))
	}
	return l.lastAnswer.Add(max(followUp, l.pause))
}

// ask names the oldest packets that have no receipt. To a neighbour that may give none, it names none, and so waits in no queue.
func (b *Book) ask(now time.Time, l *link) {
	r, m := &round{id: b.newID(), at: now}, Message{Kind: Ask}
	for _, e := range l.entries {
		if e.isOpen() && len(r.entries) < MaxDigests && (l.answers || l.unanswered == 0) {
			r.entries, m.Digests = append(r.entries, e), append(m.Digests, e.Digest)
		}
	}
	if l.asksSoon {
		l.quickAsks++
	}
	l.rounds = append(l.rounds[max(len(l.rounds)-keptRounds+1, 0):], r)
	l.turn, l.shorts.unanswered = time.Time{}, false
	l.lastAsk = now
	l.unasked = 0
	if l.unanswered == 0 {
		l.firstUnanswered = now
	}
	l.unanswered++
	m.ID = r.id
	if l.answers && l.unanswered > goneAfter {
		l.answers, l.unanswered = false, muteAfter
	}
	r.video = len(r.entries) > 0 && r.entries[0].video
	b.sendAs(l, m, r.video)
}

func (l *link) roundOf(receipt Message) int {
	return slices.IndexFunc(l.rounds, func(r *round) bool { return r.id == receipt.ID && len(r.entries) == len(receipt.Heard) })
}

// takeReceipt decides on each packet that it lacks. One may still wait in the radio's queue, which an ask can overtake. So it is lost
// only if a later packet of its flow has arrived, or the driver has said so, or the queue has brought nothing from one receipt to the next.
func (b *Book) takeReceipt(now time.Time, l *link, m Message) bool {
	i := l.roundOf(m)
	if i < 0 {
		return false
	}
	r := l.rounds[i]
	// Asks that were on their way together have met the same delay, and count as one.
	independent := !r.at.Before(l.measured)
	l.rounds, l.lastAnswer = l.rounds[i+1:], now
	var delay time.Duration
	newest := map[uint32]int{} // the last of each flow to arrive, from 1
	for i, e := range r.entries {
		if !m.Heard[i] {
			continue
		}
		if !e.missed.IsZero() && !e.hasArrived() {
			l.moved, delay = now, max(delay, e.waited)
		}
		if !e.repeat {
			newest[e.flow] = i + 1
		}
		if e.failed {
			l.trueFailures = 0
		}
		b.arrive(e)
	}
	if independent {
		if now.Sub(l.measured) > standingTime {
			l.lastCalm = now // it has been idle
		}
		l.measured = now
		l.measure(now.Sub(r.at), delay)
	}
	l.asksSoon, l.pause = false, b.patience()
	for i, e := range r.entries {
		if !e.isOpen() {
			continue
		}
		again := !e.missed.IsZero() && r.at.Sub(e.missed) >= b.patience()
		switch {
		case slices.Contains(m.Unvouched, e.flow) || (e.video && slices.Contains(m.Unvouched, e.flow-1)):
			l.shorts.count = 0 // tallies cannot agree, and other flows still need their receipts
			b.unknown(e)
		case now.Sub(e.sent) > m.Span:
			b.unknown(e)
		case e.failed || (again && l.hasStoodStill(r, e) && e.video == r.video) || (newest[e.flow] > i && (again || !b.relays)):
			b.lose(e)
		default:
			if e.missed.IsZero() {
				e.missed, e.waited = now, r.at.Sub(e.sent)
			}
			l.asksSoon = l.asksSoon || e.doubt != nil || (r.at.Sub(e.sent) >= longMissing && !b.isFull(e))
		}
	}
	l.asksSoon = l.asksSoon || slices.ContainsFunc(l.entries, func(e *entry) bool { return e.isOpen() && (e.doubt != nil || e.failed) })
	if !l.asksSoon {
		l.quickAsks = 0
	}
	return true
}

// hasStoodStill reports whether the queue has brought nothing since a packet was first missed. Where asks have been
// seen to overtake packets, they may be passing one that the radio is still retrying, and so that has to last longer.
func (l *link) hasStoodStill(r *round, e *entry) bool {
	return r.at.Sub(l.moved) > overtakenMemory || r.at.Sub(deadline.Latest(e.missed, l.moved)) >= timing.FrameFails
}

func (l *link) measure(roundTrip, delay time.Duration) {
	if l.quickest == 0 || roundTrip < l.quickest {
		l.quickest = roundTrip
	}
	l.roundTrip.Add(roundTrip-l.quickest, Interval/restShare/2)
	if delay >= standingDelay || roundTrip-l.quickest >= standingAsk {
		l.standing, l.calm = l.standing+1, 0
	} else {
		l.standing, l.calm, l.lastCalm = 0, l.calm+1, l.measured
	}
}

// isFull reports whether a packet has met a full queue. One that has stood behind the frames for a failed link has not.
func (b *Book) isFull(e *entry) bool {
	if e.isTCP() {
		return e.link.calm < tcpRounds && b.lastDown.Add(jamTime).Before(e.sent)
	}
	return e.link.standing >= standingRounds && e.link.measured.Sub(e.link.lastCalm) >= standingTime &&
		b.lastTrouble.Add(jamTime).Before(e.sent)
}

func (b *Book) arrive(e *entry) {
	e.delivery = received
	if e.doubt != nil && e.doubt.cause != moving {
		e.doubt.decide(backlog.Arrived)
	}
}

// unknown ends a packet from before the neighbour's memory.
func (b *Book) unknown(e *entry) {
	if e.failed && e.doubt == nil {
		b.giveUp(e, false)
	}
	b.remove(e)
}

// lose has a packet sent again, unless a full queue may have dropped it: that drop is a signal to its sender.
func (b *Book) lose(e *entry) {
	b.counts.Missing++
	if e.failed {
		e.link.trueFailures++
	}
	switch l := e.link; {
	case e.doubt != nil && l.wentDown.After(e.sent): // another node may have sent it round this one
	case e.doubt != nil:
		e.doubt.decide(backlog.Lost)
	case e.failed || (!b.isFull(e) && spend(&l.credit)):
		b.giveUp(e, false)
	default:
		b.counts.Left++
	}
	b.remove(e)
}
