package receipt

import (
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/base/deadline"
	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/base/rate"
	"github.com/ulfra/ulfra/salvage/backlog"
)

// A neighbour that has died gives no receipt, but the nodes beyond it know what it has passed on. A trace asks them, along the new route.

// Way is where a node would send a trace's packets.
type Way uint8

// The ways.
const (
	Unknown Way = iota // the kernel has yet to say
	Onward             // to a neighbour
	Round              // to a neighbour, by a bypass
	Here               // they are for this node
	Exit               // they leave the mesh
	Out                // they have no route, or go on where no trace can follow
)

// Router finds the way of packets that come in by a link.
type Router func(now time.Time, from mesh.Link, source, destination netip.Addr) (Way, mesh.Link)

const maxTraces, maxQuestions, maxRelayed = 32, 64, 64

// What a neighbour can make this node send: one frame for each question, and no more than these.
var (
	linkAnswers = rate.PerSecond(200)
	nodeAnswers = rate.PerSecond(1000)
)

type tracing struct {
	doubts  map[uint32]*doubt // by the sum of their digest
	swept   time.Time
	traces  []*trace
	relayed []relayed // a queue
}

// trace is this node's own, for one flow.
type trace struct {
	id  uint16
	via *link
	mesh.Flow
	doubts       []*doubt
	acknowledged []*entry // sent to a relay before it failed, or before the flow moved
	began, next  time.Time
}

// relayed is a trace of another node's that has been passed on.
type relayed struct {
	from, to     *link
	theirs, ours uint16
}

// question is an Ask, a Return, or a message that follows a flow. It waits one step, for the logs to be read.
type question struct {
	from *link
	Message
	came     time.Time
	ripe     bool
	stranger bool
}

// HasQuestions reports whether any waits for the logs.
func (b *Book) HasQuestions() bool {
	return slices.ContainsFunc(b.questions, func(q *question) bool { return !q.ripe })
}

// LogsRead says that every log has been read since the last Step.
func (b *Book) LogsRead() {
	for _, q := range b.questions {
		q.ripe = true
	}
}

func (b *Book) answer(now time.Time) {
	b.questions = slices.DeleteFunc(b.questions, func(q *question) bool {
		if !q.ripe {
			return false
		}
		heard := make([]bool, len(q.Digests))
		for i, d := range q.Digests {
			heard[i] = b.heard.has(d)
		}
		switch {
		case q.Kind == Return:
			b.takeReturn(q.from, q.Message)
		case q.stranger && (now.Sub(q.from.brought) > MaxAge || q.Kind == Trial || q.Kind == Aged):
		case q.Kind == Ask:
			b.send(q.from, b.receiptFor(now, q, heard))
		case q.stranger:
			b.send(q.from, Message{Kind: Traced, ID: q.ID, Heard: heard})
		default:
			return b.followFlow(now, q, heard)
		}
		return true
	})
}

// followFlow finds where the packets of a question go from here. It reports false while the question is to wait for a way.
func (b *Book) followFlow(now time.Time, q *question, heard []bool) bool {
	way, key := b.routes(now, q.from.Link, q.Source, q.Destination)
	next := b.link(now, key)
	switch {
	case way == Unknown:
		return now.Sub(q.came) >= routeWait // its sender will try again
	case q.Kind == Trial:
		b.relayTrial(q, way, next, heard)
	case q.Kind == Trace:
		return b.relay(now, q, way, next, heard)
	case next != nil && next != q.from && next.troubled.IsZero() && !next.isMute() && q.Hops > 0:
		q.Hops--
		b.send(next, q.Message)
	}
	return true
}

// renumber returns a question as it is to be passed on, and notes where its answer is to go.
func (b *Book) renumber(q *question, m Message, next *link) Message {
	m.ID, m.Hops = b.newID(), m.Hops-1
	b.relayed = append(b.relayed[max(len(b.relayed)-maxRelayed+1, 0):], relayed{q.from, next, q.ID, m.ID})
	return m
}

// relay passes a trace on, or answers it where it can go no further. It reports false while the trace is to wait.
func (b *Book) relay(now time.Time, q *question, way Way, next *link, heard []bool) bool {
	if next != nil && !next.troubled.IsZero() {
		return now.Sub(q.came) >= routeWait // its sender will try again
	}
	m := q.Message
	remembers := now.Sub(b.wholeFor(mesh.Flow{Source: m.Source, Destination: m.Destination})) > m.Span
	m.Met = m.Met || ((way == Here || slices.Contains(heard, true)) && remembers)
	for i := range heard {
		heard[i] = heard[i] || m.Heard[i]
	}
	m.Heard = heard
	lacks := slices.Contains(heard, false)
	ends := (way == Here || way == Exit) && remembers && m.Met && lacks // the former way may have had another exit
	if ends && m.StopsCopies && b.openFilter(now, mesh.Flow{Source: m.Source, Destination: m.Destination}) {
		q.ripe = false
		return false
	}
	if next == nil || next == q.from || next.isSilent(now) || m.Hops == 0 || !lacks {
		b.send(q.from, Message{Kind: Traced, ID: q.ID, Met: m.Met, StopsCopies: ends && (!m.StopsCopies || b.await(now, m)), Heard: heard})
		return true
	}
	b.sendTrace(now, next, b.renumber(q, m, next))
	return true
}

// sendTrace adds an ask for a neighbour that has never answered, since a trace with no answer does not show which node was silent.
func (b *Book) sendTrace(now time.Time, to *link, m Message) {
	b.send(to, m)
	if to.isMute() {
		to.unanswered = 0 // that was long ago
	}
	if !to.answers && now.Sub(to.lastAsk) >= traceInterval/2 {
		b.ask(now, to)
	}
}

// trace has a doubt settled by the next trace over a link.
func (b *Book) trace(now time.Time, via mesh.Link, d *doubt, packet []byte) {
	if d.search == traced {
		return
	}
	l := b.link(now, via)
	if l != nil && l.isMute() && !l.isPlain && d.entry == nil {
		l.unanswered = 0
	}
	flow := EndsOf(packet)
	i := slices.IndexFunc(b.traces, func(t *trace) bool { return t.via == l && t.Flow == flow && t.began.IsZero() })
	switch {
	case l == nil || l.isSilent(now) || !l.troubled.IsZero() || (i < 0 && len(b.traces) >= maxTraces):
		d.missed(false)
		return
	case i < 0:
		i, b.traces = len(b.traces), append(b.traces, &trace{id: b.newID(), via: l, Flow: flow})
	}
	if t := b.traces[i]; len(t.doubts) < MaxDigests {
		t.doubts, d.search = append(t.doubts, d), traced
	}
}

// missed is for a packet that no node on its new way has heard. One that may yet arrive is sent again only if a copy can do no harm.
func (d *doubt) missed(filtered bool) {
	if d.mayArrive() && !filtered {
		d.search = unfiltered
	} else {
		d.decide(backlog.Lost)
	}
}

// patienceFor is how long a trace's doubts wait for its answer.
func (b *Book) patienceFor(t *trace) time.Duration {
	if len(t.doubts) == 1 && t.doubts[0].cause == moving {
		return movedWait
	}
	return b.traceWait()
}

// IsTracing reports whether packets for some destinations wait for a trace.
func (b *Book) IsTracing(destinations netip.Prefix) bool {
	return slices.ContainsFunc(b.traces, func(t *trace) bool { return destinations.Contains(t.Destination) && t.isAwaited() })
}

func (t *trace) isAwaited() bool {
	return slices.ContainsFunc(t.doubts, func(d *doubt) bool { return d.fate == backlog.Pending })
}

func (t *trace) hasDeadRelay() bool {
	return slices.ContainsFunc(t.acknowledged, func(e *entry) bool { return e.link.isDown() })
}

func (b *Book) runTraces(now time.Time) {
	b.traces = slices.DeleteFunc(b.traces, func(t *trace) bool {
		if t.began.IsZero() {
			t.began, t.next = now, now
			b.addAcknowledged(now, t)
		}
		if !t.isAwaited() && !t.hasDeadRelay() {
			return true
		}
		if !t.via.troubled.IsZero() {
			// Its packets cannot leave either, and are traced again when they can.
			for _, d := range t.doubts {
				d.search = untraced
			}
			b.again = now
			return true
		}
		if now.Before(t.next) {
			return false
		}
		if over := t.via.isSilent(now) || now.Sub(t.began) >= b.longestTrace(); over || now.Sub(t.began) >= b.patienceFor(t) {
			if done := b.conclude(now, t, Message{Heard: make([]bool, len(t.doubts)+len(t.acknowledged))}); done || over {
				return true
			}
		}
		t.next = now.Add(max(b.Spaced(traceInterval), now.Sub(t.began)/3))
		if len(t.doubts) > 0 {
			t.next = deadline.Earliest(t.next, t.began.Add(b.patienceFor(t)))
		}
		b.sendTrace(now, t.via, t.message(now))
		return false
	})
	if now.Sub(b.swept) >= time.Second {
		b.swept = now
		maps.DeleteFunc(b.doubts, func(_ uint32, d *doubt) bool {
			return now.Sub(d.since) > doubtMemory || (d.answer != awaited && now.Sub(d.since) > time.Second)
		})
	}
}

// addAcknowledged adds what a relay may have taken with it, or may still have, newest first.
func (b *Book) addAcknowledged(now time.Time, t *trace) {
	for _, l := range b.links {
		for i := len(l.entries) - 1; i >= 0 && l != t.via && l.answered && len(t.doubts)+len(t.acknowledged) < MaxDigests; i-- {
			e := l.entries[i]
			wanted := e.ends == t.Flow && (!l.troubled.IsZero() || now.Sub(e.sent) <= movedSpan)
			if (wanted || (l.isDown() && e.ends.Destination == t.Destination)) && !e.isGone() && e.doubt == nil && !e.hasTwin() {
				t.acknowledged = append(t.acknowledged, e)
			}
		}
	}
}

// needsFilter is false of TCP, and of a flow that repeats itself.
// A copy does neither any harm, and a duplicate filter would take new packets of the second for copies.
func (e *entry) needsFilter() bool { return e == nil || (!e.isTCP() && e.likeness != alike) }

func (t *trace) message(now time.Time) Message {
	m := Message{Kind: Trace, ID: t.id, Hops: MaxHops, Source: t.Source, Destination: t.Destination}
	for _, d := range t.doubts {
		m.Digests, m.StopsCopies = append(m.Digests, d.Digest), m.StopsCopies || d.entry.needsFilter()
	}
	for _, e := range t.acknowledged {
		m.Digests, m.Span, m.StopsCopies = append(m.Digests, e.Digest), max(m.Span, now.Sub(e.sent)), m.StopsCopies || e.needsFilter()
	}
	m.Heard = make([]bool, len(m.Digests))
	return m
}

func (b *Book) takeTraced(now time.Time, from *link, m Message) {
	if i := slices.IndexFunc(b.relayed, func(r relayed) bool { return r.to == from && r.ours == m.ID }); i >= 0 {
		m.ID = b.relayed[i].theirs
		b.send(b.relayed[i].from, m)
		b.relayed = slices.Delete(b.relayed, i, i+1)
		return
	}
	b.takeTrialAnswer(now, from, m)
	b.traces = slices.DeleteFunc(b.traces, func(t *trace) bool {
		answered := t.via == from && t.id == m.ID && !t.began.IsZero() && len(m.Heard) == len(t.doubts)+len(t.acknowledged)
		return answered && b.conclude(now, t, m)
	})
}

// conclude settles a trace's doubts, and reports whether it is done. For what a relay that is down had
// acknowledged, it goes on until it meets the packets' path: a node on its way may be between two routes.
func (b *Book) conclude(now time.Time, t *trace, m Message) (done bool) {
	b.again = now
	heard := m.Heard[len(t.doubts):]
	for i, d := range t.doubts {
		switch {
		case m.Heard[i] || (d.entry != nil && b.heard.has(d.Digest)): // a relay may have handed it back
			d.decide(backlog.Arrived)
		case d.cause != troubled && !m.Met && !d.entry.failed && d.entry.link.isDown() && !d.entry.link.isUnproven(d.entry):
			d.takeBack() // the relay had acknowledged it, as it had those before it
			t.acknowledged = slices.Insert(t.acknowledged, 0, d.entry)
		default:
			d.missed(m.StopsCopies)
		}
	}
	t.doubts = nil
	if !m.Met && t.hasDeadRelay() {
		return false
	}
	for i, e := range slices.Backward(t.acknowledged) {
		lacking := !heard[i] && !e.isGone() && !b.heard.has(e.Digest)
		if !e.link.isDown() && (e.doubt != nil || (lacking && !(m.StopsCopies && !b.isFull(e) && spend(&e.link.credit)))) {
			continue // the relay may only have faded, and then answers for it itself
		}
		if lacking {
			b.counts.Missing++
			b.giveUp(e, false)
		}
		b.remove(e)
	}
	return true
}

func (b *Book) nextTrace() (at time.Time) {
	for _, t := range b.traces {
		at = deadline.Earliest(at, t.next)
	}
	for _, q := range b.questions {
		if q.ripe {
			at = deadline.Earliest(at, q.came.Add(routeWait))
		}
	}
	return at
}
