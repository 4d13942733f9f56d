package aodv

import (
	"maps"
	"net/netip"
	"time"

	"github.com/ulfra/ulfra/internal/base/mesh"
)

// A gateway whose uplink is dead sends its users to look for another. The verdict may rest on one host that is off, and there may be
// no other gateway. So it still answers a node that has searched in vain.

const (
	// lastResortAfter lets the first rings of a search find another gateway.
	lastResortAfter = time.Second
	// searchMemory is for how long a node's search is taken to go on.
	searchMemory = 5 * time.Second
	// sendAwayPause is the time after which those who have come back are sent to look again.
	sendAwayPause = 30 * time.Second
)

// deadUplink is a gateway's state while it has one.
type deadUplink struct {
	sentAway  time.Time // zero while the uplink works
	searchers map[netip.Addr]time.Time
}

func (r *Router) takeUplink(now time.Time, dead bool) {
	e := r.routes[everywhere]
	switch {
	case !dead || e == nil || !e.own:
		r.deadUplink = deadUplink{}
	case now.Sub(r.deadUplink.sentAway) >= sendAwayPause:
		r.deadUplink = deadUplink{now, map[netip.Addr]time.Time{}}
		e.seq++
		r.send(mesh.Hop{}, 1, rerr{unreachable: []unreachable{e.lost()}})
	}
}

// holdsBack reports whether a request for a gateway is to go unanswered for now.
func (r *Router) holdsBack(now time.Time, m rreq) bool {
	searchers := r.deadUplink.searchers
	if searchers == nil || m.destination != anywhere {
		return false
	}
	maps.DeleteFunc(searchers, func(_ netip.Addr, began time.Time) bool { return now.Sub(began) > searchMemory })
	began, known := searchers[m.originator]
	if !known && len(searchers) < MaxNeighbours && !m.query.asker.IsValid() {
		searchers[m.originator] = now
	}
	return !known || now.Sub(began) < lastResortAfter || m.query.asker.IsValid()
}
