package receipt

import (
	"time"

	"github.com/ulfra/ulfra/internal/base/deadline"
	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/core/tally"
)

// A sent packet is presumed to have arrived. The neighbour's kernel checks that by the tallies in our polls. When one
// is wrong, its daemon says so by a Short, and this node asks about the packets since the last tally that was right.

const (
	// shortTries is how often a Short is sent. It may be lost itself, and is repeated until the ask comes.
	shortTries = 3

	// After a loss it takes a few tallies to bring the counts into step. More Shorts than that, with nothing to send
	// again, come of a standing queue. So the tallies rest, for twice as long each time, until none has come for a while.
	fruitlessShorts = 6
)

// shortfall is a wrong tally of the neighbour's, of which it is to be told.
type shortfall struct {
	agreed, told, due time.Time
	tries             int
}

func (s *shortfall) asked() {
	if s.tries < shortTries { // or else the ask is about an earlier one
		s.due = time.Time{}
	}
}

// shorts are those that the neighbour has sent.
type shorts struct {
	unanswered bool
	count      int       // since a packet was last sent again
	restEnds   time.Time // or when the last came, if that brought no rest
}

// Carried takes a reading of a link's counts. With mayGreet, its neighbour is asked now and then whether it gives receipts.
func (b *Book) Carried(now time.Time, key mesh.Link, c tally.Counts, mayGreet bool) {
	l := b.link(now, key)
	if l == nil {
		return
	}
	l.carriedTCP = c.SentTCP
	if mayGreet {
		l.carried = c.Sent
	}
}

// TakesTallies reports whether a link's polls are to carry them.
func (b *Book) TakesTallies(now time.Time, key mesh.Link) bool {
	l := b.byLink[key]
	return l != nil && !b.relays && l.cooperates && l.answers && !now.Before(l.shorts.restEnds)
}

// Tallied says that a link that is up has been sent one.
func (b *Book) Tallied(now time.Time, key mesh.Link) {
	if l := b.byLink[key]; l != nil {
		copy(l.tallied[:], l.tallied[1:])
		l.tallied[len(l.tallied)-1] = now
	}
}

// IntervalOf returns the pause between a link's tallies.
func (b *Book) IntervalOf(key mesh.Link) time.Duration {
	if l := b.byLink[key]; l != nil {
		return l.interval()
	}
	return Interval
}

// Short says that a neighbour's tally was wrong, and when one was last right.
func (b *Book) Short(now time.Time, key mesh.Link, agreed time.Time) {
	if l := b.link(now, key); l != nil {
		s := &l.shortfall
		s.agreed, s.tries, s.due = agreed, shortTries, deadline.Latest(now, s.told.Add(shortPause))
	}
}

func (b *Book) tellOfShortfall(now time.Time, l *link) {
	s := &l.shortfall
	if !deadline.Due(s.due, now) {
		return
	}
	s.tries--
	s.told, s.due = now, time.Time{}
	if s.tries > 0 {
		s.due = now.Add(shortRetry)
	}
	if b.strangers.Allow(now, nodeAnswers) { // any station can send a tally
		b.send(l, Message{Kind: Short, ID: b.newID(), Span: now.Sub(s.agreed)})
	}
}

func (l *link) takeShort(now time.Time, m Message) {
	s := &l.shorts
	if now.Before(s.restEnds) || now.Sub(l.carried) > MaxAge {
		return
	}
	if now.Sub(s.restEnds) > forgetShorts {
		s.count = 0
	}
	s.count++
	s.unanswered, s.restEnds = true, now
	if s.count > fruitlessShorts {
		s.restEnds = now.Add(min(firstRest<<min(s.count-fruitlessShorts-1, 8), longestRest))
	}
	l.reopen(now.Add(-m.Span-shortMargin), isTallied)
}

func isTallied(e *entry) bool { return !e.isTCP() }

// reopen ends the presumption for some of the packets that were sent since a time.
func (l *link) reopen(since time.Time, chosen func(*entry) bool) {
	for _, e := range l.entries {
		if e.delivery == presumed && !e.sent.Before(since) && chosen(e) {
			e.delivery, l.open = open, true
		}
	}
}

// IsWatching reports whether the book is to have each packet soon after it is sent, for the trials that follow trouble.
func (b *Book) IsWatching(now time.Time) bool {
	return b.relays || len(b.trials) > 0 || now.Sub(b.lastTrouble) < trialSpan
}
