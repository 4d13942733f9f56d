package hwmp

import (
	"cmp"
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/base/rate"
	"github.com/ulfra/ulfra/internal/core/detour"
	"github.com/ulfra/ulfra/internal/core/layer2"
	"github.com/ulfra/ulfra/internal/proto/dot11"
	"github.com/ulfra/ulfra/veto"
)

// pollInterval is how often a path under repair is read. The kernel does not announce its changes.
const pollInterval = 10 * time.Millisecond

// attempts are the pauses after each request, in milliseconds. A destination
// takes a new sequence number at most each 50 TU.
var attempts = [...]int{60, 60, 80, 120, 200, 400, 800, 1000}

// Query asks for parts of the kernel's tables.
type Query struct {
	Destinations []mesh.MAC // whose paths are wanted
	AllPaths     bool
	Peers        bool
}

// IsEmpty reports whether nothing is asked.
func (q Query) IsEmpty() bool { return len(q.Destinations) == 0 && !q.AllPaths && !q.Peers }

// Tables answer a Query. A path that the kernel does not have is left out.
type Tables struct {
	Asked Query
	Paths []dot11.MeshPath
	Peers []mesh.MAC
	// Sent counts each peer's frames. It is nil if the peers are those of an earlier dump.
	Sent map[mesh.MAC]dot11.Counter
}

// repair is the search for another path to one destination.
type repair struct {
	layer2.Path
	began                 time.Time
	stale                 uint32 // the path's sequence number then
	sent                  int
	nextRequest, nextPoll time.Time
	over, givenUp         bool
	holding               bool
}

func (r *Repairer) poll(now time.Time, p *repair) {
	if now.Before(p.nextPoll) {
		return
	}
	p.nextPoll = now.Add(pollInterval)
	query := &r.work.Query
	query.Destinations = append(query.Destinations, p.Destination)
	query.Peers = query.Peers || r.isRequestDue(now, p)
}

func (r *Repairer) isRequestDue(now time.Time, p *repair) bool {
	return r.state(p.Via.MAC) == veto.Down && !now.Before(p.nextRequest)
}

// Read takes the answer to a Query.
func (r *Repairer) Read(now time.Time, t Tables) {
	for _, destination := range t.Asked.Destinations {
		var path dot11.MeshPath
		if i := slices.IndexFunc(t.Paths, func(p dot11.MeshPath) bool { return p.Destination == destination }); i >= 0 {
			path = t.Paths[i]
		}
		if p := r.repairs[destination]; p != nil {
			r.pursue(now, p, path, t)
		}
	}
	if t.Asked.AllPaths {
		for _, peer := range r.deadPeers {
			r.repairNewest(peer.MAC, t.Paths)
			if !peer.again { // our own requests to dead peers fail too, and must not keep each other going
				r.ensure(peer.MAC, peer.MAC)
			}
		}
		r.deadPeers = nil
	}
}

// repairNewest guesses that the paths over the link that were last refreshed are those in use.
func (r *Repairer) repairNewest(peer mesh.MAC, all []dot11.MeshPath) {
	paths := slices.DeleteFunc(slices.Clone(all),
		func(p dot11.MeshPath) bool { return !p.Active || p.NextHop != peer || p.Expires == 0 || p.Hops == 1 })
	slices.SortStableFunc(paths, func(a, b dot11.MeshPath) int { return cmp.Compare(b.Expires, a.Expires) })
	for _, p := range paths[:min(len(paths), MaxBlind-1)] {
		r.ensure(p.Destination, peer)
	}
}

// pursue ends a repair, or sends its next request. A path that the operator has fixed is left alone.
func (r *Repairer) pursue(now time.Time, p *repair, path dot11.MeshPath, t Tables) {
	begun := !p.began.IsZero()
	switch {
	case path.Active && (path.NextHop != p.Via.MAC || (begun && path.Sequence != p.stale)):
		p.over = true
		if begun {
			r.repaired++
			change := detour.Change[mesh.Link]{Via: r.link(path.NextHop), Lasted: now.Sub(p.began)}
			r.work.Repairs = append(r.work.Repairs, layer2.Move{Path: p.Path, Change: change})
		}
	case !r.isRequestDue(now, p) || !t.Asked.Peers:
	case path.Fixed || p.sent == len(attempts):
		p.over, p.givenUp = true, true
	default:
		if !begun {
			p.began, p.stale = now, path.Sequence
		}
		p.nextRequest = now.Add(time.Duration(attempts[p.sent]) * time.Millisecond)
		p.sent++
		if r.requests.Allow(now, rate.PerSecond(Requests)) {
			r.request(p.Path, path.Sequence, slices.Clone(t.Peers))
		}
	}
}

// request goes to each peer singly, since the kernel lets no program broadcast
// it. Those whose links are down go last: they may be back, or may keep the radio for all its retries.
func (r *Repairer) request(path layer2.Path, sequence uint32, peers []mesh.MAC) {
	element := r.originator.request(path.Destination, sequence)
	slices.SortStableFunc(peers, func(a, b mesh.MAC) int { return cmp.Compare(r.state(a), r.state(b)) })
	for _, peer := range peers {
		if peer != path.Via.MAC {
			r.work.Requests = append(r.work.Requests, Request{peer, element})
		}
	}
}
