// Package hwmp repairs the paths of Linux's own 802.11s forwarding, and sends
// again the frames that a failure caught. It reads no clock and opens no socket: feed
// it, call Step, carry out the Work, and answer its Query.
//
// Deleting a path would make the kernel drop what it relays meanwhile, and take
// a stale answer from the node before it. So the path stays, and a path request
// of ours has the destination replace it.
package hwmp

import (
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/backlog"
	"github.com/ulfra/ulfra/internal/deadline"
	"github.com/ulfra/ulfra/internal/feedback"
	"github.com/ulfra/ulfra/internal/mesh"
	"github.com/ulfra/ulfra/internal/rate"
	"github.com/ulfra/ulfra/salvage"
	"github.com/ulfra/ulfra/veto"
)

// Limits.
const (
	MaxDestinations = 64
	MaxFrames       = 512
	// MaxBlind is how many paths are repaired for a link whose failed frames are not known.
	MaxBlind = 8
	// Requests is how many are sent in a second, after a burst of as many.
	Requests = 20
)

// Work is what the repairer wants done.
type Work struct {
	Frames   []Frame
	Requests []Request
	Query    Query
	Outcomes []Outcome
}

// Request is a path request element for one peer.
type Request struct {
	Peer    mesh.MAC
	Element []byte
}

// Outcome is what one step has done for a destination that waited on a peer's link.
type Outcome struct {
	Destination, Peer mesh.MAC
	Released, Purged  int
	Ended             bool // nothing waits any more
	// These are set if the path was repaired.
	Via    mesh.MAC
	Lasted time.Duration
}

// queue is a destination whose frames have failed.
type queue struct {
	backlog.Queue[held]
	destination, via mesh.MAC
	repair           repair
	outcome          Outcome // since the last step
}

// Repairer serves one mesh point. One goroutine must own it.
type Repairer struct {
	state    func(mesh.MAC) veto.State
	salvages bool

	queues     []*queue
	deadPeers  []deadPeer // whose paths are yet to be read
	ledger     backlog.Ledger
	originator originator
	requests   rate.Bucket
	work       Work

	taken, released, repairs uint64
	dropped                  map[salvage.Reason]uint64
}

// New returns a repairer. state gives the verdict on a peer's link.
func New(state func(mesh.MAC) veto.State, salvages bool, seed uint64) *Repairer {
	return &Repairer{state: state, salvages: salvages, originator: newOriginator(seed), dropped: map[salvage.Reason]uint64{}}
}

// Repairs counts the paths that were repaired.
func (r *Repairer) Repairs() uint64 { return r.repairs }

// Held counts the frames that wait for a destination.
func (r *Repairer) Held(destination mesh.MAC) int {
	if q := r.find(destination); q != nil {
		return q.Len()
	}
	return 0
}

// Feedback takes an event of the device, after the monitor has.
func (r *Repairer) Feedback(e feedback.Event) {
	if e.Kind != feedback.Failed || !e.MeshDestination.IsUnicast() {
		return
	}
	q := r.ensure(e.MeshDestination, e.Neighbour)
	if r.salvages && e.Packet != nil {
		r.take(e, q)
	}
}

// Resend takes a packet of this node's own that a station has not had, wherever on the path it was lost.
func (r *Repairer) Resend(now time.Time, station mesh.MAC, packet []byte) {
	q := r.find(station)
	if q == nil {
		q = r.ensure(station, mesh.MAC{})
	}
	r.take(feedback.Event{Time: now, Destination: station, Packet: packet}, q)
}

// Down takes the verdict on a link. If no failed frame has named a destination, the kernel's paths must.
func (r *Repairer) Down(peer mesh.MAC) { r.suspectPaths(deadPeer{peer, false}) }

// StillDown is for a link whose frames have failed again. It may have been back, and the kernel have taken it, with nothing to show that to us.
func (r *Repairer) StillDown(peer mesh.MAC) { r.suspectPaths(deadPeer{peer, true}) }

type deadPeer struct {
	mesh.MAC
	again bool
}

func (r *Repairer) suspectPaths(peer deadPeer) {
	if !slices.ContainsFunc(r.queues, func(q *queue) bool { return q.via == peer.MAC && (!peer.again || q.destination != peer.MAC) }) && !slices.Contains(r.deadPeers, peer) {
		r.deadPeers = append(r.deadPeers, peer)
	}
}

func (r *Repairer) find(destination mesh.MAC) *queue {
	if i := slices.IndexFunc(r.queues, func(q *queue) bool { return q.destination == destination }); i >= 0 {
		return r.queues[i]
	}
	return nil
}

// ensure returns nil if the table is full.
func (r *Repairer) ensure(destination, via mesh.MAC) *queue {
	q := r.find(destination)
	switch {
	case q == nil && len(r.queues) < MaxDestinations:
		q = &queue{destination: destination, via: via}
		r.queues = append(r.queues, q)
	case q != nil && (q.via != via || q.repair.over):
		q.via, q.repair = via, repair{}
	}
	return q
}

// Step does what is due, and returns all work since the last Step.
func (r *Repairer) Step(now time.Time) Work {
	r.queues = slices.DeleteFunc(r.queues, func(q *queue) bool { return r.serve(now, q) })
	r.work.Query.AllPaths = len(r.deadPeers) > 0
	work := r.work
	r.work = Work{}
	return work
}

// serve reports whether the destination's wait has ended.
func (r *Repairer) serve(now time.Time, q *queue) bool {
	q.Expire(now, salvage.DefaultLifetime, func(held) { r.dropped[salvage.Expired]++ })
	if r.state(q.via) == veto.Up || q.repair.over {
		r.release(now, q, 0)
		q.outcome.Ended = q.Len() == 0
	} else {
		q.Pause()
		r.poll(now, q) // the kernel may move the path before the verdict, and the frames' sender would then repeat them
	}
	o := q.outcome
	q.outcome = Outcome{}
	if o != (Outcome{}) {
		o.Destination, o.Peer = q.destination, q.via
		r.work.Outcomes = append(r.work.Outcomes, o)
	}
	return o.Ended
}

// Flush sends all that is held, for a daemon that is stopping.
func (r *Repairer) Flush(now time.Time) Work {
	for _, q := range r.queues {
		r.release(now, q, q.Len())
	}
	r.queues, r.deadPeers = nil, nil
	return r.Step(now)
}

// Deadline returns when Step is next due, or zero. It is due after each verdict and each Read too.
func (r *Repairer) Deadline() (at time.Time) {
	for _, q := range r.queues {
		at = deadline.Earliest(at, q.Deadline(salvage.DefaultLifetime))
		if r.state(q.via) != veto.Up && !q.repair.over {
			at = deadline.Earliest(at, q.repair.nextPoll)
		}
	}
	return at
}
