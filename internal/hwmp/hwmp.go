// Package hwmp repairs the paths of Linux's own 802.11s forwarding, and sends
// again the frames that a failure caught. It reads no clock.
//
// Deleting a path would make the kernel drop what it relays meanwhile, and take
// a stale answer from the node before it. So the path stays, and a path request
// of ours has the destination replace it.
package hwmp

import (
	"cmp"
	"slices"
	"time"

	"github.com/ulfra/ulfra/driverhooks"
	"github.com/ulfra/ulfra/internal/deadline"
	"github.com/ulfra/ulfra/internal/nl80211"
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

// poll is how often a path under repair is read. The kernel does not announce its changes.
const poll = 10 * time.Millisecond

// attempts are the pauses after each request, in milliseconds. A destination
// takes a new sequence number at most each 50 TU.
var attempts = [...]int{60, 60, 80, 120, 200, 400, 800, 1000}

// Radio is a mesh point.
type Radio interface {
	Paths() []nl80211.Path
	Path(destination driverhooks.MAC) nl80211.Path
	Peers() []driverhooks.MAC
	// Request sends a peer a path request element.
	Request(peer driverhooks.MAC, element []byte)
	// Send sends an IP packet as this node's own.
	Send(to driverhooks.MAC, packet []byte) error
}

// Outcome is the end of a destination's wait on a peer's link.
type Outcome struct {
	Destination, Peer driverhooks.MAC
	Released, Purged  int
	// These are set if the path was repaired.
	Via    driverhooks.MAC
	Lasted time.Duration
}

// queue is a destination whose frames have failed.
type queue struct {
	destination, via driverhooks.MAC
	frames           []frame
	began            time.Time // its repair
	stale            uint32    // the path's sequence number then
	sent             int
	nextRequest      time.Time
	nextPoll         time.Time
}

// Repairer serves one mesh point. One goroutine must own it.
type Repairer struct {
	radio    Radio
	state    func(driverhooks.MAC) veto.State
	salvages bool

	queues  []*queue
	frames  frames
	standIn standIn
	budget  deadline.Budget
	repairs uint64
}

// New returns a repairer. state gives the verdict on a peer's link.
func New(radio Radio, state func(driverhooks.MAC) veto.State, salvages bool, seed uint64) *Repairer {
	return &Repairer{radio: radio, state: state, salvages: salvages, frames: newFrames(), standIn: newStandIn(seed)}
}

// Accounts returns the counters of frames.
func (r *Repairer) Accounts() salvage.Accounts { return r.frames.accounts() }

// Repairs counts the paths that were repaired.
func (r *Repairer) Repairs() uint64 { return r.repairs }

// Held counts the frames that wait for a destination.
func (r *Repairer) Held(destination driverhooks.MAC) int {
	if i := slices.IndexFunc(r.queues, func(q *queue) bool { return q.destination == destination }); i >= 0 {
		return len(r.queues[i].frames)
	}
	return 0
}

// Feedback takes an event of the device, after the monitor has.
func (r *Repairer) Feedback(e driverhooks.Event) {
	if e.Kind != driverhooks.Failed || !e.MeshDestination.IsUnicast() {
		return
	}
	q := r.ensure(e.MeshDestination, e.Neighbour)
	if !r.salvages || e.Packet == nil {
		return
	}
	if f, ok := r.frames.take(e, q != nil); ok {
		// One that has failed again goes back to its place.
		at, _ := slices.BinarySearchFunc(q.frames, f, func(a, b frame) int { return cmp.Compare(a.order, b.order) })
		q.frames = slices.Insert(q.frames, at, f)
	}
}

// Down takes the verdict on a link.
func (r *Repairer) Down(peer driverhooks.MAC) {
	if slices.ContainsFunc(r.queues, func(q *queue) bool { return q.via == peer }) {
		return
	}
	paths := slices.DeleteFunc(r.radio.Paths(), func(p nl80211.Path) bool { return !p.Active || p.NextHop != peer || p.Expires == 0 || p.Hops == 1 })
	slices.SortStableFunc(paths, func(a, b nl80211.Path) int { return cmp.Compare(b.Expires, a.Expires) })
	for _, p := range paths[:min(len(paths), MaxBlind-1)] {
		r.ensure(p.Destination, peer)
	}
	r.ensure(peer, peer)
}

// ensure returns nil if the table is full.
func (r *Repairer) ensure(destination, via driverhooks.MAC) *queue {
	i := slices.IndexFunc(r.queues, func(q *queue) bool { return q.destination == destination })
	switch {
	case i < 0 && len(r.queues) >= MaxDestinations:
		return nil
	case i < 0:
		i, r.queues = len(r.queues), append(r.queues, &queue{destination: destination, via: via})
	case r.queues[i].via != via:
		*r.queues[i] = queue{destination: destination, via: via, frames: r.queues[i].frames}
	}
	return r.queues[i]
}

// Step does what is due.
func (r *Repairer) Step(now time.Time) (outcomes []Outcome) {
	r.queues = slices.DeleteFunc(r.queues, func(q *queue) bool {
		q.frames = r.frames.expire(now, q.frames)
		o, state := Outcome{Destination: q.destination, Peer: q.via, Released: len(q.frames)}, r.state(q.via)
		if state == veto.Suspect || (state == veto.Down && now.Before(q.nextPoll)) {
			return false
		}
		if state == veto.Down {
			switch path, over := r.repair(now, q); {
			case !over:
				return false
			case !path.Active:
				r.frames.drop(q.frames, salvage.Purged)
				o.Released, o.Purged, q.frames = 0, len(q.frames), nil
			case !q.began.IsZero():
				r.repairs, o.Via, o.Lasted = r.repairs+1, path.NextHop, now.Sub(q.began)
			}
		}
		r.frames.release(now, q.frames, r.radio.Send)
		outcomes = append(outcomes, o)
		return true
	})
	return outcomes
}

// repair returns the zero Path when it gives up. A path that the operator has fixed is left alone.
func (r *Repairer) repair(now time.Time, q *queue) (_ nl80211.Path, over bool) {
	path := r.radio.Path(q.destination)
	renewed := !q.began.IsZero() && path.Sequence != q.stale
	switch q.nextPoll = now.Add(poll); {
	case path.Active && (path.NextHop != q.via || renewed):
		return path, true
	case now.Before(q.nextRequest):
		return path, false
	case path.Fixed || q.sent == len(attempts):
		return nl80211.Path{}, true
	}
	if q.began.IsZero() {
		q.began, q.stale = now, path.Sequence
	}
	if q.nextRequest, q.sent = now.Add(time.Duration(attempts[q.sent])*time.Millisecond), q.sent+1; r.budget.Spend(now, Requests) {
		r.request(q, path.Sequence)
	}
	return path, false
}

// request goes to each peer singly, since the kernel lets no program broadcast
// it. Those whose links are down go last: they may be back, or may keep the radio for all its retries.
func (r *Repairer) request(q *queue, sequence uint32) {
	element, peers := r.standIn.request(q.destination, sequence), r.radio.Peers()
	slices.SortStableFunc(peers, func(a, b driverhooks.MAC) int { return cmp.Compare(r.state(a), r.state(b)) })
	for _, peer := range peers {
		if peer != q.via {
			r.radio.Request(peer, element)
		}
	}
}

// Flush sends what is held, for a daemon that is stopping.
func (r *Repairer) Flush(now time.Time) {
	for _, q := range r.queues {
		r.frames.release(now, q.frames, r.radio.Send)
	}
	r.queues = nil
}

// Deadline returns when Step is next due, or zero. It is due after each verdict too.
func (r *Repairer) Deadline() (at time.Time) {
	for _, q := range r.queues {
		if r.state(q.via) == veto.Down {
			at = deadline.Earliest(at, q.nextPoll)
		}
	}
	return at
}
