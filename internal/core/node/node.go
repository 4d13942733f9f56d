// Package node is one mesh node as a value. It has one door: an Executor gives it each Input, has it take a step, and
// carries the Output out on a Host. It reads no clock and opens no socket, so ulfrad and the lab's simulator run the very same node.
//
// A node has two parts. Its watch finds out which links work, and is the same in every mesh. Its plane acts on that, and
// there is one for each kind of mesh: the files ip*.go, batman*.go and meshpoint*.go. The planes share a rescuer.
package node

import (
	"time"

	"github.com/ulfra/ulfra/driverhooks/feedback"
	"github.com/ulfra/ulfra/internal/base/deadline"
	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/base/timing"
	"github.com/ulfra/ulfra/internal/core/history"
	"github.com/ulfra/ulfra/internal/core/multipath"
	"github.com/ulfra/ulfra/monitor"
	"github.com/ulfra/ulfra/plugin"
	"github.com/ulfra/ulfra/veto"
)

// Node is the state of one mesh node. One goroutine must own it.
type Node struct {
	watch *watch
	plane plane
	acts  acts
}

// plane is what a node does about a failure, in one kind of mesh. An observer has a plane that only counts.
type plane interface {
	// take handles an input. What is not particular to the plane is passed on, and ends at the watch.
	take(now time.Time, in Input)
	// step acts on the monitor's verdicts, and runs the plane's timers that are due.
	step(now time.Time, verdicts monitor.Work)
	// flush takes the place of the last step, and lets every packet go.
	flush(now time.Time)
	// deadline returns when a step is next due, or zero.
	deadline() time.Time
	// followsPackets reports whether the plane needs to see each packet just now, as it does during trouble.
	followsPackets(now time.Time) bool
	// describe adds the plane's part to an answer for ulfractl.
	describe(a answer)
}

// acts is all that a node does to its traffic and its neighbours. Only a plane that is given this can do anything.
type acts struct {
	wanted Forwarder // stands until it is changed
	pending
}

// pending is what has gathered since the last step.
type pending struct {
	packets  Packets
	messages Messages
	lookups  Lookups
	routing  RoutingNews
}

// New returns a node that knows no links and no routes. It writes to the history, which may outlive it.
func New(now time.Time, p Profile, h *history.History) *Node {
	n := &Node{watch: newWatch(now, p, h)}
	if p.Observes {
		n.plane = newObservingPlane(n.watch)
	} else {
		n.plane = newActingPlane(now, n.watch, &n.acts)
	}
	return n
}

func newActingPlane(now time.Time, w *watch, a *acts) plane {
	switch {
	case w.profile.Layer == Batman:
		return newBatmanPlane(now, w, a)
	case w.profile.Layer == MeshPoint:
		return newMeshPointPlane(now, w, a)
	case w.profile.Multipath == multipath.Balance:
		return newBalancingPlane(newIPPlane(now, w, a))
	case w.profile.Multipath == multipath.Redundant:
		return newCopyingPlane(newIPPlane(now, w, a))
	}
	return newIPPlane(now, w, a)
}

func newObservingPlane(w *watch) plane {
	switch w.profile.Layer {
	case Batman:
		return newBatmanObserver(w)
	case MeshPoint:
		return newMeshPointObserver(w)
	default:
		return newObserver(w)
	}
}

// handle takes one input. What comes of it is in the output of the next step.
func (n *Node) handle(now time.Time, input Input) {
	w := n.watch
	switch in := input.(type) {
	case Probed: // it can only move a deadline
		w.links.Stalled(now, now.Sub(w.lastStep))
		w.linksDue = w.links.Deadline()
		return
	case Processor:
		w.takeProcessor(now, in)
		if !w.sensing.Log.Resting {
			return // it can wait for the next step
		}
	case Order:
		n.takeOrder(now, in)
	case Feedback:
		n.takeFeedback(now, in)
	case Shared:
		n.takeShared(now, in)
	case Traffic:
		if w.isLogged(in.Link.Interface) {
			w.readings.Logs = w.readings.Logs || n.plane.followsPackets(now)
			n.plane.take(now, in)
		}
	default:
		n.plane.take(now, in)
	}
	w.stepAt = now
}

func (n *Node) takeFeedback(now time.Time, in Feedback) {
	if in.Neighbour != feedback.Nobody { // a drill sends frames to nobody
		n.plane.take(now, in)
	}
}

// takeShared makes it a driver's report. It is Late, and so says nothing of this mesh's own polls.
func (n *Node) takeShared(now time.Time, in Shared) {
	e := Feedback{Interface: in.Link.Interface, Neighbour: in.Link.MAC, Kind: feedback.Acked, Time: now}
	if in.Failed {
		e.Kind, e.Late = feedback.Failed, timing.FrameFails
	}
	if isUp := n.watch.links.State(in.Link) == veto.Up; isUp == in.Failed && (!isUp || n.watch.isInUse(now, in.Link)) {
		n.takeFeedback(now, e)
	}
}

// takeOrder makes a plugin's word on a radio the same input as a device's.
func (n *Node) takeOrder(now time.Time, in Order) {
	if err := n.watch.profile.checkInterfaces(in.Order); err != nil {
		n.watch.refuseIf(in, err)
		return
	}
	switch o := in.Order.(type) {
	case plugin.Feedback:
		e := Feedback{Interface: o.Interface, Neighbour: mesh.MAC(o.MAC), Kind: feedback.Acked, Time: now}
		if o.Failed {
			e.Kind, e.Packet = feedback.Failed, o.Data
		}
		n.takeFeedback(now, e)
	case plugin.Quality:
		quality := feedback.Quality{Signal: o.Signal, Bitrate: o.Bitrate, Frames: o.Frames, Retries: o.Retries}
		n.takeFeedback(now, Feedback{Interface: o.Interface, Neighbour: mesh.MAC(o.MAC), Kind: feedback.Measured, Time: now, Quality: quality})
	default:
		n.plane.take(now, in)
	}
}

// step follows a step of the monitor. It returns all that the inputs and the time have brought since the last one.
func (n *Node) step(now time.Time, verdicts monitor.Work) Output {
	w := n.watch
	w.stepAt = time.Time{}
	if w.stopping {
		n.plane.flush(now)
	} else {
		n.plane.step(now, verdicts)
		w.chooseListening(now, verdicts)
		w.readDueCounts(now)
		w.lookForDownLinks(now)
		w.keepBudget(now, n.plane.followsPackets(now))
	}
	out := Output{
		Packets:  n.acts.packets,
		Messages: n.acts.messages,
		News:     News{w.news, n.acts.routing},
		Probes:   w.probes,
		Queries:  Queries{w.readings, n.acts.lookups},
	}
	if w.restate {
		out.State = &State{n.acts.wanted, w.sensing}
	}
	n.acts.pending, w.gathered = pending{}, gathered{}
	w.lastStep, w.linksDue = now, w.links.Deadline()
	return out
}

// Deadline returns when a step is next due, or zero.
func (n *Node) Deadline() time.Time {
	w := n.watch
	return deadline.Earliest(w.stepAt, w.linksDue, w.nextCounts(), w.nextPostMortem(), w.nextWaking(), n.plane.deadline())
}
