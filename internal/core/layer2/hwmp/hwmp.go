// Package hwmp is the back end of package layer2 for Linux's own 802.11s forwarding: it repairs the paths that a failure has broken.
// It reads no clock and opens no socket: feed it, call Step, carry out the Work, and answer its Query.
//
// Deleting a path would make the kernel drop what it relays meanwhile, and take
// a stale answer from the node before it. So the path stays, and a path request
// of ours has the destination replace it.
package hwmp

import (
	"slices"
	"time"

	"github.com/ulfra/ulfra/driverhooks/feedback"
	"github.com/ulfra/ulfra/internal/base/deadline"
	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/base/rate"
	"github.com/ulfra/ulfra/internal/core/layer2"
	"github.com/ulfra/ulfra/internal/proto/dot11"
	"github.com/ulfra/ulfra/internal/proto/ippacket"
	"github.com/ulfra/ulfra/veto"
)

// Limits.
const (
	// MaxBlind is how many paths are repaired for a link whose failed frames are not known.
	MaxBlind = 8
	// Requests is how many are sent in a second, after a burst of as many.
	Requests = 20
)

// holdFor is how long this node's own frames are held for a link with no way round it. The kernel
// finds a failure, and looks for a path, only by sending them. So where our requests find none, it gets its turn.
const holdFor = 600 * time.Millisecond

// Work is what the repairer wants done.
type Work struct {
	layer2.Work
	Requests []Request
	Query    Query
	Repairs  []layer2.Move
}

// Request is a path request element for one peer.
type Request struct {
	Peer    mesh.MAC
	Element []byte
}

// Repairer serves one mesh point. One goroutine must own it.
type Repairer struct {
	*layer2.Keeper
	Interface int
	state     func(mesh.MAC) veto.State
	salvages  bool

	repairs    map[mesh.MAC]*repair // for each of the keeper's paths
	deadPeers  []deadPeer           // whose paths are yet to be read
	holdUntil  map[mesh.MAC]time.Time
	originator originator
	requests   rate.Bucket
	work       Work
	repaired   uint64
}

// New returns a repairer. state gives the verdict on a peer's link.
func New(iface int, state func(mesh.MAC) veto.State, salvages bool, seed uint64) *Repairer {
	r := &Repairer{
		Interface: iface, state: state, salvages: salvages, originator: newOriginator(seed),
		repairs: map[mesh.MAC]*repair{}, holdUntil: map[mesh.MAC]time.Time{},
	}
	r.Keeper = layer2.NewKeeper(r, nil) // receipts cross the whole mesh, and leave no frame in doubt
	return r
}

// Repairs counts the paths that were repaired.
func (r *Repairer) Repairs() uint64 { return r.repaired }

func (r *Repairer) link(station mesh.MAC) mesh.Link {
	return mesh.Link{Interface: r.Interface, MAC: station}
}

// Feedback takes an event of the device, after the monitor has.
func (r *Repairer) Feedback(e feedback.Event) {
	if e.Kind != feedback.Failed || !e.MeshDestination.IsUnicast() {
		return
	}
	r.ensure(e.MeshDestination, e.Neighbour)
	if r.salvages && e.Packet != nil {
		r.resend(e.Time, e.MeshDestination, e.Destination, e.Packet)
	}
}

// Lost takes a packet of this node's own that a station has not had, wherever on the path it was lost.
func (r *Repairer) Lost(now time.Time, station mesh.MAC, packet []byte) {
	if r.repairs[station] == nil {
		r.ensure(station, mesh.MAC{})
	}
	r.resend(now, station, station, packet)
}

// resend sends the packet as this node's own. The first sender's address would make the mesh take this node for its proxy.
func (r *Repairer) resend(now time.Time, destination, station mesh.MAC, frame []byte) {
	h, err := ippacket.Parse(frame)
	if err != nil {
		r.Refuse(now, frame)
		return
	}
	f := layer2.Frame{To: r.link(station), EtherType: dot11.IPv6, Data: frame[:h.Length]}
	if h.Source.Is4() {
		f.EtherType = dot11.IPv4
	}
	ippacket.FinishChecksum(h, f.Data)
	r.Resend(now, destination, f, now, false)
}

// Take takes a frame that a rule has held.
func (r *Repairer) Take(now time.Time, f layer2.Frame) {
	if r.repairs[f.To.MAC] == nil {
		r.ensure(f.To.MAC, mesh.MAC{})
	}
	r.Hold(now, f.To.MAC, f, false)
}

// Suspect has the frames that enter the mesh here held, on the paths over a link. What the kernel relays never passes its filters.
func (r *Repairer) Suspect(now time.Time, peer mesh.MAC) {
	r.holdUntil[peer] = now.Add(holdFor)
	r.suspectPaths(deadPeer{peer, false})
}

// Down takes the verdict on a link. If no failed frame has named a destination, the kernel's paths must.
func (r *Repairer) Down(peer mesh.MAC) { r.suspectPaths(deadPeer{peer, false}) }

// StillDown is for a link whose frames have failed again.
// It may have been back, and the kernel have taken it, with nothing to show that to us.
func (r *Repairer) StillDown(peer mesh.MAC) { r.suspectPaths(deadPeer{peer, true}) }

type deadPeer struct {
	mesh.MAC
	again bool
}

func (r *Repairer) suspectPaths(peer deadPeer) {
	named := func(p layer2.Path) bool { return p.Via.MAC == peer.MAC && (!peer.again || p.Destination != peer.MAC) }
	if !slices.ContainsFunc(r.Paths(), named) && !slices.Contains(r.deadPeers, peer) {
		r.deadPeers = append(r.deadPeers, peer)
	}
}

func (r *Repairer) ensure(destination, via mesh.MAC) {
	path := layer2.Path{Destination: destination, Via: r.link(via)}
	if known := r.repairs[destination]; (known == nil || known.Path != path || known.over) && r.Follow(path) {
		r.repairs[destination] = &repair{Path: path, holding: known != nil && known.holding}
	}
}

func (r *Repairer) waits(p *repair) bool { return r.state(p.Via.MAC) != veto.Up && !p.over }

// Way implements layer2.Paths.
// The path is read while its link is suspect too: the kernel may move it before the verdict, and the frames' sender would then repeat them.
func (r *Repairer) Way(now time.Time, path layer2.Path) layer2.Way {
	p := r.repairs[path.Destination]
	if r.waits(p) {
		r.poll(now, p)
		return layer2.Way{Stands: true}
	}
	way := layer2.Way{Open: true, GivenUp: p.givenUp}
	p.givenUp = false
	return way
}

// Address implements layer2.Paths. The kernel chooses the peer.
func (*Repairer) Address(_ layer2.Path, f layer2.Frame) (layer2.Frame, bool) { return f, true }

// Rules implements layer2.Paths. A hold that has seen the way open lasts until the backlog has left.
func (r *Repairer) Rules(now time.Time, path layer2.Path, _ bool) []layer2.Rule {
	p := r.repairs[path.Destination]
	if r.waits(p) {
		p.holding = now.Before(r.holdUntil[path.Via.MAC])
	}
	if !p.holding {
		return nil
	}
	return []layer2.Rule{{Match: layer2.Match{Link: r.link(path.Destination)}}}
}

// Step does what is due, and returns all work since the last Step.
func (r *Repairer) Step(now time.Time) Work {
	work := r.Keeper.Step(now)
	for _, o := range work.Outcomes {
		if o.Ended {
			delete(r.repairs, o.Destination)
		}
	}
	for peer, until := range r.holdUntil {
		if !now.Before(until) {
			delete(r.holdUntil, peer)
		}
	}
	r.work.Work, r.work.Query.AllPaths = work, len(r.deadPeers) > 0
	all := r.work
	r.work = Work{}
	return all
}

// Deadline returns when Step is next due, or zero. It is due after each verdict and each Read too.
func (r *Repairer) Deadline() time.Time {
	at := r.Keeper.Deadline()
	for _, p := range r.repairs {
		if r.waits(p) {
			at = deadline.Earliest(at, p.nextPoll)
		}
	}
	return at
}
