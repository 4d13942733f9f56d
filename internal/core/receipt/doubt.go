package receipt

import (
	"net/netip"
	"time"

	"github.com/ulfra/ulfra/internal/base/deadline"
	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/salvage/backlog"
)

// When a link turns suspect, salvage gets the packets that have no receipt, so that they keep their place ahead of those that it holds.
// Before it sends one again, it asks for its fate.

const maxDoubts = 1024

// trouble is a link's time of being suspect or down.
type trouble struct {
	troubled  time.Time // when it began; zero while the link is up
	unproven  time.Time // from when packets may be lost, where the driver gives none back
	handsOver bool
	wentDown  time.Time
	judgeDue  time.Time // when the wait for a receipt ends
}

func (t *trouble) isDown() bool { return !t.troubled.IsZero() && !t.wentDown.Before(t.troubled) }

// cause is why a packet is in doubt.
type cause uint8

const (
	troubled cause = iota // its link has been suspect, or this node has never sent it
	moving                // it is the last that its flow has sent by a former way, whose link is up
	moved                 // it was that at first, and can no longer arrive by that way
)

// search is how far the nodes on its new way have been asked about it.
type search uint8

const (
	untraced   search = iota
	traced            // it is in a trace, or has been
	unfiltered        // a trace has not found it, nor made it safe to send again while it may be on its way
)

// answer is what salvage has been told of it. After that, a doubt is kept only in case the driver gives the frame back.
type answer uint8

const (
	awaited answer = iota
	known          // from a receipt or a trace
	guessed
)

// doubt is a packet that salvage has, and whose fate is to be found.
type doubt struct {
	Digest
	entry      *entry // nil if this node has never sent it
	since      time.Time
	likelyLost bool
	cause      cause
	search     search
	answer     answer
	fate       backlog.Fate
}

func (d *doubt) decide(f backlog.Fate) {
	if d.fate == backlog.Pending || f == backlog.Arrived {
		d.fate = f
	}
}

// mayArrive reports whether the packet could still be in the radio's queue, or with a neighbour that is alive.
func (d *doubt) mayArrive() bool {
	return d.entry != nil && !d.entry.failed && d.entry.link.wentDown.Before(d.entry.sent)
}

// isFirstCopy reports whether a frame that has failed on a link is the one in doubt, and not the copy that was sent in its place.
func (d *doubt) isFirstCopy(l *link) bool {
	if d.entry == nil || d.entry.link != l || d.entry.failed || d.answer == guessed {
		return false
	}
	return d.answer == awaited || d.search == traced || d.fate == backlog.Arrived || l.isDown()
}

// Suspect says that a link has turned so. Packets from a time on may be lost; the time is zero if the driver gives back those
// that are. With handOver, salvage gets them now, and otherwise only if the link goes down.
func (b *Book) Suspect(now time.Time, key mesh.Link, unproven time.Time, handOver bool) {
	if l := b.link(now, key); l != nil {
		l.trouble = trouble{troubled: now, unproven: unproven, handsOver: handOver && !l.isSlow(), wentDown: l.wentDown}
		l.lastTrouble = now
		l.reopen(deadline.Earliest(unproven, now.Add(-Interval)), func(*entry) bool { return true })
		if !l.tallied[len(l.tallied)-1].IsZero() {
			l.reopen(l.tallied[0], isTallied)
		}
		if l.handsOver {
			b.lastTrouble = now
		}
	}
}

// Down says that a link has been declared so.
func (b *Book) Down(now time.Time, key mesh.Link) {
	if l := b.link(now, key); l != nil {
		if l.troubled.IsZero() {
			l.troubled = now
		}
		l.handsOver = true
		l.wentDown = now
		b.lastTrouble = now
		b.lastDown = now
	}
}

// Up says that it is up again.
func (b *Book) Up(now time.Time, key mesh.Link) {
	l := b.byLink[key]
	if l == nil || l.troubled.IsZero() {
		return
	}
	b.handOver(now, l)
	for _, e := range l.entries {
		e.faded = e.faded || (l.answers && l.isUnproven(e))
	}
	// The asks that it has missed are no fault of its daemon's, unless they began while the link was still sound.
	if !l.isMute() || l.firstUnanswered.After(deadline.Earliest(l.unproven, l.troubled.Add(-Interval))) {
		l.unanswered, l.isPlain = 0, false
	}
	if l.handsOver {
		l.asksSoon = true
		l.quickAsks = 0
		l.lastAsk = time.Time{}
		l.touched = now
	}
	if l.isMute() {
		l.lastAsk = now
	}
	l.trouble = trouble{wentDown: l.wentDown}
}

func (l *link) isUnproven(e *entry) bool { return !l.unproven.IsZero() && !e.sent.Before(l.unproven) }

// isBehindFailed reports whether a packet followed a frame that the driver has given back in this trouble. It then waits
// in the radio's queue, where our probes may keep it from failing, and which may drop it in silence.
func (l *link) isBehindFailed(e *entry) bool {
	return l.troubled.Sub(l.failedSent) < jamTime && !e.sent.Before(l.failedSent)
}

func (b *Book) handOver(now time.Time, l *link) {
	if !l.handsOver {
		return
	}
	for _, e := range l.entries {
		inDoubt := e.failed || l.isBehindFailed(e) || l.isUnproven(e) || (e.faded && l.wentDown.After(e.sent))
		if !e.isOpen() || e.doubt != nil || !inDoubt || (e.takenBack && l.wentDown.Before(e.sent)) {
			continue
		}
		if e.hasTwin() {
			b.giveUp(e, false) // no receipt can tell it from the packets that are like it
			continue
		}
		before := l.troubled.Sub(e.sent)
		e.doubt = &doubt{Digest: e.Digest, entry: e, since: now, likelyLost: l.isUnproven(e) && before >= likelyUntil && before <= likelyFrom}
		b.giveUp(e, b.addDoubt(e.doubt))
	}
}

// Moved says that a destination's packets are about to go another way, and could so overtake those that have just left.
// Salvage gets the last of each flow, and the rest wait behind that until a trace has found what is still on the former way.
func (b *Book) Moved(now time.Time, destinations netip.Prefix) {
	last := map[mesh.Flow]*entry{}
	var flows []mesh.Flow
	for _, l := range b.links {
		for _, e := range l.entries {
			if e.isGone() || now.Sub(e.sent) > movedSpan || !destinations.Contains(e.ends.Destination) {
				continue
			}
			if last[e.ends] == nil {
				flows = append(flows, e.ends)
			}
			if last[e.ends] == nil || !e.sent.Before(last[e.ends].sent) {
				last[e.ends] = e
			}
		}
	}
	for _, flow := range flows[:min(len(flows), maxTraces/2)] {
		e := last[flow]
		if d := (&doubt{Digest: e.Digest, entry: e, since: now, cause: moving}); e.doubt == nil &&
			!e.hasTwin() && e.link.answers && b.addDoubt(d) {
			e.doubt = d
			b.giveUp(e, true)
		}
	}
}

func (b *Book) addDoubt(d *doubt) bool {
	if len(b.doubts) >= maxDoubts {
		return false
	}
	b.doubts[d.Sum] = d
	return true
}

// Judge returns the fate of an Unsure packet that could now be sent over a link. While that is Pending, the book asks for it.
func (b *Book) Judge(now time.Time, via mesh.Link, packet []byte) backlog.Fate {
	digest, _ := DigestOf(packet)
	d := b.doubts[digest.Sum]
	if d == nil {
		d = &doubt{Digest: digest, since: now}
		if !b.addDoubt(d) {
			return backlog.Lost
		}
	}
	e := d.entry
	if d.fate == backlog.Pending {
		b.inquire(now, via, d, packet)
	}
	if d.fate == backlog.Pending {
		return backlog.Pending
	}
	if d.fate == backlog.Arrived && e != nil && e.doubt == nil {
		delete(b.doubts, d.Sum) // the book has it back
		return backlog.Arrived
	}
	d.answer = max(d.answer, known)
	switch {
	case e == nil:
		delete(b.doubts, d.Sum)
	case e.hasArrived():
		e.doubt = nil // the relay that has it may yet die
	default:
		b.remove(e)
	}
	return d.fate
}

// inquire asks the nodes on a packet's new way, and the neighbour that it was sent to once that link is up.
func (b *Book) inquire(now time.Time, via mesh.Link, d *doubt, packet []byte) {
	e := d.entry
	if e == nil {
		b.trace(now, via, d, packet)
		return
	}
	stays, isUp := e.link.Link == via, e.link.troubled.IsZero()
	if d.cause == moving && (!isUp || !d.mayArrive()) {
		d.cause = moved
	}
	if e.content == bareAck && !stays && d.cause != moving {
		d.decide(backlog.Lost) // a copy costs less than the wait
		return
	}
	if d.mayArrive() && !stays && d.search != unfiltered {
		b.trace(now, via, d, packet)
	}
	switch {
	case d.cause == moving:
		if d.search != traced {
			d.takeBack()
		}
	case e.isOpen() && isUp && !e.link.isMute():
		e.link.awaitReceipt(now, d)
	case (stays || (isUp && d.mayArrive())) && e.link.wentDown.Before(e.sent):
		e.link.guess(d)
	case d.mayArrive(): // its verdict will say
	default:
		b.trace(now, via, d, packet)
	}
}

// takeBack has the flow wait no longer. A later receipt may yet have the packet sent again, out of its order.
func (d *doubt) takeBack() {
	d.fate = backlog.Arrived
	d.entry.doubt, d.entry.takenBack = nil, d.cause != moving
}

// awaitReceipt is for a packet whose link is up again, and which may still be in the radio's queue.
func (l *link) awaitReceipt(now time.Time, d *doubt) {
	if l.judgeDue.IsZero() {
		l.judgeDue = now.Add(receiptWait)
	}
	if !now.Before(l.judgeDue) {
		d.takeBack()
	}
}

// guess is for a packet whose link has only faded, and for which no receipt will come.
// Most such packets have arrived, so few are sent again.
func (l *link) guess(d *doubt) {
	d.answer = guessed
	if d.entry.failed || (d.likelyLost && spend(&l.guesses)) {
		d.decide(backlog.Lost)
	} else {
		d.decide(backlog.Arrived)
	}
}
