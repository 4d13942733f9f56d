// Package receipt finds out which packets a link has lost, with no help from the driver. A node
// keeps the packets that it has sent, and digests of those that it has heard. When a tally or a failure
// casts doubt on some, it asks its neighbours which have arrived.
// It reads no clock and opens no socket: feed it, and carry out what Collect and Step return.
package receipt

import (
	"net/netip"
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/base/deadline"
	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/base/rate"
	"github.com/ulfra/ulfra/internal/proto/ippacket"
)

// Limits of the book.
const (
	MaxPackets = 1024
	MaxBytes   = 768 << 10
	MaxLinks   = 256
)

// work is what the book has yet to return.
type work struct {
	Sends []Outgoing
	// Packets are to be salvaged, in this order.
	Packets []Packet
}

// Outgoing is a message for a neighbour.
type Outgoing struct {
	To mesh.Link
	Message
	Video bool // it is to take that queue
}

// Packet is one that a link has lost or, if Unsure, may have lost. Judge then says which.
type Packet struct {
	Link   mesh.Link
	Data   []byte
	Unsure bool
	Sent   time.Time
}

// Counts are those since the start.
type Counts struct {
	Sent uint64 // messages
	// Missing are the packets that a receipt has shown to be lost.
	// Left are those of them that were left so, for a full queue or a spent budget.
	Missing, Left uint64
	Repeated      uint64 // copies that a duplicate filter has stopped
}

// Book is the packets and receipts of one node. One goroutine must own it.
type Book struct {
	lfn            time.Duration
	refusesFilters bool
	relays         bool
	routes         Router
	isHeld         func(netip.Addr) bool
	isCrowded      func(time.Time, mesh.Link) bool
	doubtedSince   func(mesh.Link) time.Time

	links          []*link // in the order found, which makes runs repeatable
	byLink         map[mesh.Link]*link
	packets, bytes int
	sent, heard    memory
	wholeSince     time.Time   // from when heard has every packet
	unvouched      []unvouched // but for these
	questions      []*question
	asks           rate.Bucket
	// Answers to asks have a budget of their own, which neither strangers nor traces can spend.
	answers, strangers, passedOn rate.Bucket
	// When a link that is not poor last turned suspect, and when any last went down.
	lastTrouble, lastDown time.Time
	lastID                uint16
	tracing
	filters      []*duplicateFilter
	courses      map[mesh.Flow]*course
	trials       []*trial
	failedTrials []FailedTrial
	ages         ages

	work   work
	again  time.Time // that of the last Step, if it has left packets to collect or to judge
	counts Counts
}

// New returns an empty book. With relays, the mesh is one link, as under 802.11s, and receipts cross all of it.
func New(now time.Time, relays bool, routes Router, seed uint64) *Book {
	return &Book{
		relays: relays, routes: routes, isHeld: func(netip.Addr) bool { return false }, isCrowded: func(time.Time, mesh.Link) bool { return false },
		doubtedSince: func(mesh.Link) time.Time { return time.Time{} },
		byLink:       map[mesh.Link]*link{}, wholeSince: now, lastID: uint16(seed),
		courses: map[mesh.Flow]*course{}, tracing: tracing{doubts: map[uint32]*doubt{}},
	}
}

// SetCrowded names the function that reports whether a link's frames may collide.
func (b *Book) SetCrowded(isCrowded func(time.Time, mesh.Link) bool) { b.isCrowded = isCrowded }

// SetDoubted names the function that says from when a link's packets may not have got through, though the link is up.
func (b *Book) SetDoubted(since func(mesh.Link) time.Time) { b.doubtedSince = since }

// Counts returns the counters.
func (b *Book) Counts() Counts { return b.counts }

// remember keeps just the digest.
func (b *Book) remember(l *link, e *entry) {
	e.link = l
	known, unexpected := b.sent.recall(e.Digest)
	e.repeat = known
	if unexpected {
		e.likeness = twin
	}
	b.sent.add(e.sent, e.Digest, l)
	l.earn()
}

func (b *Book) add(l *link, e *entry) {
	b.remember(l, e)
	l.entries = append(l.entries, e)
	if e.delivery != presumed {
		l.unasked++
	}
	b.packets, b.bytes = b.packets+1, b.bytes+len(e.packet)
	for b.packets > MaxPackets || b.bytes > MaxBytes {
		longest := slices.MaxFunc(b.links, func(x, y *link) int { return len(x.entries) - len(y.entries) })
		b.remove(longest.entries[0])
		longest.entries[0], longest.entries = nil, longest.entries[1:]
	}
}

// remove leaves the entry in its link's list, until the next sweep.
func (b *Book) remove(e *entry) {
	if !e.isGone() {
		b.packets, b.bytes = b.packets-1, b.bytes-len(e.packet)
		e.packet = nil
	}
}

// giveUp has a packet salvaged. When it is sent again it is no twin of itself.
func (b *Book) giveUp(e *entry, unsure bool) {
	b.work.Packets = append(b.work.Packets, Packet{e.link.Link, e.packet, unsure, e.sent})
	e.link.shorts.count = 0
	b.sent.expect(e.Digest)
	b.unsample(e)
	if !unsure {
		b.remove(e)
	}
}

// Failed takes a frame that the driver has given back, and reports whether the book keeps it. The book does so if salvage
// has the packet already, or if the frame may wait for a receipt, which will show whether only its ACK was lost.
func (b *Book) Failed(now time.Time, key mesh.Link, packet []byte, may bool) (kept bool) {
	l, e := b.link(now, key), newEntry(now, slices.Clone(packet))
	if _, err := ippacket.Parse(packet); l == nil || err != nil {
		return false
	}
	if d := b.doubts[e.Sum]; d != nil && d.isFirstCopy(l) {
		d.entry.fail()
		return true
	}
	if i := slices.IndexFunc(l.entries,
		func(o *entry) bool { return o.Digest == e.Digest && !o.isGone() && !o.failed && o.doubt == nil }); i >= 0 {
		e = l.entries[i]
		l.reopen(e.sent, func(*entry) bool { return true }) // those behind it may wait in the radio's queue
	} else if len(l.early) < MaxDigests {
		l.early = append(l.early, e)
		b.add(l, e)
		b.noteAlike(e)
	} else {
		return false
	}
	e.fail()
	l.failedSent = e.sent
	if e.hasArrived() {
		l.trueFailures = 0
	}
	l.asksSoon = true
	if e.isGone() || e.hasTwin() || (!e.hasArrived() && (!may || !l.checksFailure())) {
		b.sent.expect(e.Digest)
		b.unsample(e)
		b.remove(e)
		return false
	}
	return true
}

// Recent takes out the wanted packets that were sent over a link within a span of the last such.
func (b *Book) Recent(key mesh.Link, span time.Duration, wanted func(packet []byte) bool) {
	l := b.byLink[key]
	if l == nil {
		return
	}
	chosen := slices.DeleteFunc(slices.Clone(l.entries), func(e *entry) bool { return e.isGone() || e.doubt != nil || !wanted(e.packet) })
	for _, e := range chosen {
		if chosen[len(chosen)-1].sent.Sub(e.sent) <= span {
			b.giveUp(e, false)
		}
	}
}

// HasComeBack reports whether a packet has lately left this node with more TTL than it has now.
func (b *Book) HasComeBack(packet []byte) bool {
	d, _ := DigestOf(packet) // a malformed one has not
	known, _ := b.sent.recall(d)
	return known && !b.sent.has(d)
}

// GivesReceipts reports whether a neighbour does.
func (b *Book) GivesReceipts(key mesh.Link) bool {
	return b.byLink[key] != nil && b.byLink[key].answers
}

// Spoke says that a neighbour's ulfrad has sent a message of another kind.
// The asks that it has not answered must then have come while it was away, and traces wait for it again.
func (b *Book) Spoke(key mesh.Link) {
	if l := b.byLink[key]; l != nil && l.isMute() {
		l.unanswered, l.isPlain = 0, false
	}
}

// Awaited counts the packets that may still be on their way over a link, and returns their destinations.
// For TCP it adds the sources: their ACKs may leave by the same radio, and the sender would time out for want of them.
func (b *Book) Awaited(now time.Time, key mesh.Link) (destinations []netip.Addr, packets int) {
	l := b.byLink[key]
	for i := 0; l != nil && i < len(l.entries); i++ {
		if e := l.entries[i]; e.isOpen() || (e.delivery == presumed && now.Sub(e.sent) < Interval) {
			packets++
			destinations = append(destinations, e.ends.Destination)
			if e.isTCP() {
				destinations = append(destinations, e.ends.Source)
			}
		}
	}
	slices.SortFunc(destinations, netip.Addr.Compare)
	return slices.Compact(destinations), packets
}

// Stuck counts the packets that the radio may still have for a link, and their flows.
func (b *Book) Stuck(now time.Time, key mesh.Link) (packets, flows int) {
	seen := map[uint32]bool{}
	l := b.byLink[key]
	for i := 0; l != nil && i < len(l.entries); i++ {
		if e := l.entries[i]; !e.failed && e.delivery != received && now.Sub(e.sent) < relaySpan && e.sent.After(l.troubled.Add(-jamTime)) {
			packets++
			seen[e.flow] = true
		}
	}
	return packets, len(seen)
}

// Receive takes a neighbour's message, and reports whether that is the receipt for an ask.
// The logs must be read after it, and before the next Step.
// A stranger is a station that routing does not know. It is told only which of its own packets have arrived.
func (b *Book) Receive(now time.Time, from mesh.Link, m Message, stranger bool) (answers bool) {
	if m.Kind == Receipt && b.relays {
		// A mesh point answers for the stations behind it.
		asked := func(l *link) bool { return l.Interface == from.Interface && l.roundOf(m) >= 0 }
		if i := slices.IndexFunc(b.links, asked); i >= 0 {
			from = b.links[i].Link
		}
	}
	l := b.link(now, from)
	if l == nil {
		return false
	}
	l.answers = true
	l.answered = true
	l.isPlain = false
	l.unanswered = 0
	if m.Kind == Ask || m.Kind == Receipt {
		l.cooperates = m.Cooperates
	}
	if m.Kind == Ask {
		l.shortfall.asked()
	}
	switch m.Kind {
	case Receipt:
		return b.takeReceipt(now, l, m)
	case Traced:
		b.takeTraced(now, l, m)
	case Short:
		l.takeShort(now, m)
	default:
		b.takeQuestion(now,
			&question{from: l, Message: m, came: now, stranger: stranger, ripe: m.Kind == Ask && len(m.Digests) == 0 && !stranger})
	}
	return false
}

func (b *Book) takeQuestion(now time.Time, q *question) {
	if q.Kind == Aged && !q.stranger {
		b.takeAges(now, q.Message)
	}
	if slices.ContainsFunc(b.questions, func(old *question) bool {
		return old.from == q.from && old.Kind == q.Kind && old.ID == q.ID && len(old.Digests) == len(q.Digests)
	}) {
		return // it is a repeat of one that still waits
	}
	// An ask covers those that have come with it, though a mesh point's may be for different stations.
	b.questions = slices.DeleteFunc(b.questions,
		func(old *question) bool { return old.from == q.from && q.Kind == Ask && old.Kind == Ask && !b.relays })
	ofLink, ofNode := &q.from.questions, &b.answers
	if q.Kind != Ask {
		ofLink, ofNode = &q.from.passedOn, &b.passedOn
	}
	if q.stranger {
		ofNode = &b.strangers
	}
	if len(b.questions) < maxQuestions && ofLink.Allow(now, linkAnswers) && ofNode.Allow(now, nodeAnswers) {
		b.questions = append(b.questions, q)
	}
}

// Collect returns the packets that are to be salvaged.
func (b *Book) Collect(now time.Time) []Packet {
	for _, l := range b.links {
		b.handOver(now, l)
	}
	packets := b.work.Packets
	b.work.Packets = nil
	return b.withSiblings(packets)
}

// Step asks and answers what is due, and returns the messages to send.
func (b *Book) Step(now time.Time) []Outgoing {
	b.again = time.Time{}
	b.filters = slices.DeleteFunc(b.filters, func(g *duplicateFilter) bool { return !now.Before(g.until) })
	b.answer(now)
	b.runTraces(now)
	b.runTrials(now)
	var spacing time.Duration
	for _, l := range b.links {
		b.sweep(now, l)
		if l.open && !l.isMute() {
			spacing += 2 * time.Second / AskBudget
		}
	}
	for _, l := range b.links {
		l.spacing, l.crowded = spacing, b.isCrowded(now, l.Link)
		b.tellOfShortfall(now, l)
		if deadline.Due(l.judgeDue, now) {
			l.judgeDue = time.Time{}
		}
		if deadline.Due(l.askDue(), now) && l.turn.IsZero() {
			l.turn = b.asks.Reserve(now, rate.PerSecond(AskBudget))
		}
		if deadline.Due(l.askDue(), now) {
			l.isPlain = l.isMute() && !l.answered
			b.ask(now, l)
		}
	}
	if len(b.work.Packets) > 0 {
		b.again = now
	}
	sends := b.work.Sends
	b.work.Sends = nil
	return sends
}

// Deadline returns when Step is next due, or zero.
func (b *Book) Deadline() time.Time {
	at := deadline.Earliest(b.again, b.nextTrace(), b.nextTrial())
	for _, l := range b.links {
		at = deadline.Earliest(at, l.askDue(), l.judgeDue, l.shortfall.due)
	}
	for _, g := range b.filters {
		at = deadline.Earliest(at, g.until)
	}
	return at
}

func (b *Book) send(to *link, m Message) { b.sendAs(to, m, false) }

func (b *Book) sendAs(to *link, m Message, video bool) {
	b.counts.Sent++
	m.Cooperates = m.Kind == Ask || m.Kind == Receipt
	b.work.Sends = append(b.work.Sends, Outgoing{to.Link, m, video})
}

func (b *Book) newID() uint16 {
	b.lastID++
	return b.lastID
}
