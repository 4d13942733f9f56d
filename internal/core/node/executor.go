package node

import (
	"slices"
	"time"

	"github.com/ulfra/ulfra/driverhooks/feedback"
	"github.com/ulfra/ulfra/internal/base/deadline"
	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/core/fib"
	"github.com/ulfra/ulfra/internal/core/layer2"
)

// Host is the machine under a node: Linux, or the lab's model of it. Each Set method takes
// all that is wanted, any number of times, and changes only what differs. Answers and failures come back as inputs.
type Host interface {
	SetRoutes([]fib.Override) []Input
	SetExpedited([]fib.Expedited)
	Settle(Packets) []Input
	SetFilter(fib.Filter)
	SetSteering(layer2.Steering)
	Send(Messages)
	Publish(News)
	SetListening([]mesh.Link)
	Probe([]Probe)
	Ask(Queries) []Input
	SetDistrusted(interfaces []int)
	SetLogging(Logging)
}

// MaxBatch is how many inputs of one kind a loop hands to the node before a step.
const MaxBatch = 64

// Executor carries out a node's outputs on a host. It is the only place that knows the order of effects.
type Executor struct {
	Host   Host
	routes []fib.Override // that the host has
}

// Give hands the node an input.
func (e *Executor) Give(n *Node, now time.Time, in Input) {
	if n.watch.needsLogs(now, in) {
		e.readLogs(n, now)
	}
	if f, isFeedback := in.(Feedback); isFeedback && f.Kind == feedback.Failed {
		e.listen(n, now, f.link())
	}
	n.handle(now, in)
}

func (e *Executor) readLogs(n *Node, now time.Time) {
	for _, logs := range e.Host.Ask(Queries{Readings: Readings{Logs: true}}) {
		n.handle(now, logs)
	}
}

// listen tells the node when some neighbours were last heard, before it judges their silence.
func (e *Executor) listen(n *Node, now time.Time, links ...mesh.Link) {
	links = slices.DeleteFunc(links, func(link mesh.Link) bool { return !n.watch.isInUse(now, link) })
	if len(links) == 0 {
		return
	}
	for _, answer := range e.Host.Ask(Queries{Readings: Readings{Counts: links}}) {
		if t, isTraffic := answer.(Traffic); isTraffic {
			n.watch.links.Logged(now, t.Link, t.Heard)
		}
	}
}

// Turn runs one step of the node, carries it out, and gives the node the host's answers.
func (e *Executor) Turn(n *Node, clock func() time.Time) Output {
	now := clock()
	if deadline.Due(n.watch.linksDue, now) {
		e.listen(n, now, n.watch.awaitedLinks()...)
	}
	links := n.watch.stepLinks(now)
	if isEventful(links) && n.watch.logsAreStale(now) {
		e.readLogs(n, now)
	}
	out := n.step(now, links)
	for _, answer := range e.Apply(out) {
		n.handle(clock(), answer)
	}
	return out
}

// Apply carries out an output, and returns the host's answers.
func (e *Executor) Apply(out Output) (answers []Input) {
	h, state := e.Host, out.State

	// A released packet needs its detour or bypass and its queue, and must not meet those that have ended.
	var outgoing []fib.Override
	if state != nil {
		outgoing = e.needHoldFirst(state.Routes)
		answers = h.SetRoutes(slices.Concat(state.Routes, outgoing))
		e.routes = state.Routes
		h.SetExpedited(state.Expedited)
	}

	// Held packets leave before the filter lets live ones past them.
	answers = append(answers, h.Settle(out.Packets)...)
	if state != nil {
		h.SetFilter(state.Filter)
		h.SetSteering(state.Steering)
	}
	if len(outgoing) > 0 {
		answers = append(answers, h.SetRoutes(state.Routes)...)
	}

	// Neighbours and routing act on what they hear, so the kernel must be ready before they hear it:
	// a balanced flow is queued, a bypass is there, and the hold is in force when routing removes a route.
	h.Send(out.Messages)
	h.Publish(out.News)

	// An acknowledgement is listened for before a probe asks for it.
	if state != nil {
		h.SetListening(state.Listening)
	}
	if len(out.Probes) > 0 {
		h.Probe(out.Probes)
		answers = append(answers, Probed{})
	}

	// With the hold in force, the log of sent packets is complete.
	if state != nil {
		h.SetLogging(state.Log)
	}
	answers = append(answers, h.Ask(out.Queries)...)
	if state != nil {
		h.SetDistrusted(state.Distrusted)
	}
	return answers
}

// needHoldFirst returns the routes that are no longer wanted, but must stand until the filter
// has changed: without a bypass, packets could loop on the routing daemon's route, and without a placeholder they are refused.
func (e *Executor) needHoldFirst(wanted []fib.Override) (outgoing []fib.Override) {
	for _, o := range e.routes {
		replacesIt := func(w fib.Override) bool { return w.SameAs(o) && (w.From == o.From || w.Via != o.Via) }
		if (o.Kind == fib.Bypass || o.Kind == fib.Withdrawn) && !slices.ContainsFunc(wanted, replacesIt) {
			outgoing = append(outgoing, o)
		}
	}
	return outgoing
}
