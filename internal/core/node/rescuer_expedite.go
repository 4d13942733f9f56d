package node

import (
	"net/netip"
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/base/deadline"
	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/base/timing"
	"github.com/ulfra/ulfra/internal/core/fib"
	"github.com/ulfra/ulfra/internal/proto/ippacket"
	"github.com/ulfra/ulfra/veto"
)

// The frames for a dead neighbour block the queue that a radio's ordinary frames share, for all their retries. So the
// flows that were on a suspect link are expedited for a while: they go in the video queue, by whichever other link they take.

const (
	// maxExpedited is how many destinations are expedited at once.
	maxExpedited = 64
	// videoClass is the least traffic class that makes a packet video by itself.
	videoClass = 4 << 5
)

type expediting struct {
	stuck []stuck
	// whileLogged has been in force since the logs were last read, which they are at each change.
	whileLogged []fib.Expedited
}

// stuck is a destination that has frames stuck on a link.
type stuck struct {
	fib.Expedited
	link mesh.Link
}

// expedite takes the links that have just got into trouble.
func (r *rescuer) expedite(now time.Time, troubled []mesh.Link) {
	if !r.profile.Multipath.Detours() {
		return
	}
	e := &r.expediting
	e.stuck = slices.DeleteFunc(e.stuck, func(s stuck) bool { return !now.Before(s.Until) || r.links.IsCalm(s.link) })
	for _, link := range troubled {
		destinations, packets := r.receipts.Awaited(now, link)
		until := now.Add(min(expediteFor+time.Duration(packets)*timing.FrameFails, longestExpedite))
		for _, destination := range destinations {
			known := slices.ContainsFunc(e.stuck, func(s stuck) bool { return s.Destination == destination && s.link == link })
			if !known && len(e.stuck) < maxExpedited {
				e.stuck = append(e.stuck, stuck{fib.Expedited{Destination: destination, Until: until}, link})
			}
		}
	}
	var wanted []fib.Expedited
	for _, s := range e.stuck {
		// If a second link has failed under a destination, the video queue is blocked too, and the ordinary one has had longer to clear.
		if i := slices.IndexFunc(wanted, func(o fib.Expedited) bool { return o.Destination == s.Destination }); i < 0 {
			wanted = append(wanted, s.Expedited)
		} else if r.links.State(s.link) != veto.Up {
			wanted = slices.Delete(wanted, i, i+1)
		}
	}
	if !slices.Equal(wanted, r.wanted.Expedited) {
		r.wanted.Expedited = wanted
		r.restate, r.readings.Logs = true, true
	}
}

func isExpedited(expedited []fib.Expedited, destination netip.Addr) bool {
	return slices.ContainsFunc(expedited, func(h fib.Expedited) bool { return h.Destination == destination })
}

// wasVideo reports whether a logged packet took the video queue only because it was expedited.
func (e *expediting) wasVideo(h ippacket.Header) bool {
	return isExpedited(e.whileLogged, h.Destination) && h.Class < videoClass
}

func (e *expediting) deadline() (at time.Time) {
	for _, s := range e.stuck {
		at = deadline.Earliest(at, s.Until)
	}
	return at
}
