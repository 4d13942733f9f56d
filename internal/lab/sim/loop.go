package sim

import (
	"fmt"
	"time"

	"github.com/ulfra/ulfra/internal/core/node"
)

// Disorder is the ways in which a real machine is less tidy than its model. The zero value has none.
type Disorder struct {
	// Latency is the longest that a loop takes to wake. All that comes meanwhile shares its step.
	Latency time.Duration
	// BusDelay is the longest that a message spends on the bus, and BusLoss the chance that an order never arrives.
	BusDelay time.Duration
	BusLoss  float64
	Stalls   []Stall
	// UrgentAsks has every ask take the voice queue, and so overtake the packets that it is about.
	UrgentAsks bool
	// Until, if set, is when the bus stops losing orders.
	Until time.Duration
}

// Stall stops a node's ulfrad, as SIGSTOP or a busy processor would. Its kernel goes on.
type Stall struct {
	Node    int
	At, For time.Duration
}

func (h *host) stalledUntil() (until time.Duration) {
	for _, s := range h.scheme.Disorder.Stalls {
		if s.Node == h.number && s.At <= h.now {
			until = max(until, s.At+s.For)
		}
	}
	return max(until, h.processor.throttledUntil())
}

// loop stands in for a goroutine that sleeps until an input or a deadline wakes it.
type loop struct {
	lastTurn time.Duration
	turns    int // at that time
	host     *host
	// turn takes a batch of inputs, steps, and returns when it is next due, or zero.
	turn  func() time.Time
	armed bool
	due   time.Duration
	alarm int // names the last that was set. The others are void
}

func (l *loop) wake(at time.Duration) {
	h := l.host
	at = max(at, h.now)
	if l.armed && l.due <= at {
		return
	}
	l.armed, l.due = true, at
	l.alarm++
	alarm := l.alarm
	h.post(at+h.within(h.scheme.Disorder.Latency), func() {
		if alarm == l.alarm {
			l.run()
		}
	})
}

// maxTurns at one instant are taken for a loop that would keep a real processor busy.
const maxTurns = 10_000

func (l *loop) run() {
	l.armed = false
	if l.lastTurn != l.host.now {
		l.lastTurn, l.turns = l.host.now, 0
	}
	l.turns++
	if l.turns > maxTurns {
		l.host.fault = fmt.Errorf("node %d spins at %v: its deadline stays in the past", l.host.number, l.host.now)
		return
	}
	if until := l.host.stalledUntil(); until > l.host.now {
		l.wake(until)
	} else if next := l.turn(); !next.IsZero() {
		l.wake(next.Sub(epoch))
	}
}

// deliver puts an input in the node's inbox.
func (h *host) deliver(in node.Input) {
	if h.plain {
		return
	}
	h.inbox = append(h.inbox, in)
	h.loop.wake(h.now)
}

// turn takes inputs as the daemon's loop does: a batch of the others, and all the feedback.
func (h *host) turn() time.Time {
	var later, feedback []node.Input
	others := 0
	for _, in := range h.inbox {
		if _, isFeedback := in.(node.Feedback); isFeedback {
			feedback = append(feedback, in)
		} else if others < node.MaxBatch {
			others++
			h.executor.Give(h.node, h.clock(), in)
		} else {
			later = append(later, in)
		}
	}
	for _, in := range feedback {
		h.executor.Give(h.node, h.clock(), in)
	}
	h.result.LargestBatch = max(h.result.LargestBatch, others+len(feedback))
	h.inbox = later
	h.executor.Turn(h.node, h.clock)
	h.spend(stepCost + time.Duration(others+len(feedback))*inputCost)
	if len(h.inbox) > 0 {
		return h.clock()
	}
	return h.node.Deadline()
}
