package balance

import (
	"net/netip"
	"time"

	"github.com/ulfra/ulfra/internal/base/mesh"
)

// TCP's ACKs stay in the kernel, on one path. If that is the path which prices keep
// the flow off, they crowd it all the same, and their delay slows the flow. So a last
// node sends them back the way that nearly all the packets come.
const (
	returnSpan = 300 * time.Millisecond
	// In percent of the packets.
	returnAbove = 75
	returnUntil = 50
)

// Return is a link by which a flow's source is better reached, if routing has it as an alternate.
type Return struct {
	Source netip.Addr
	Link   mesh.Link
}

type wayBack struct {
	link  mesh.Link
	since time.Time
}

func (f *flow) chooseWayBack(now time.Time) {
	if now.Sub(f.back.since) < returnSpan {
		return
	}
	all, last := 0, f.back.link
	for _, u := range f.prevHops {
		all += u.packets
	}
	f.back = wayBack{since: now}
	for _, u := range f.prevHops {
		if share := 100 * u.packets; (share > returnAbove*all && all >= reportEvery) || (u.link == last && share >= returnUntil*all) {
			f.back.link = u.link
		}
		u.packets = 0
	}
}
