package aodv

import (
	"net/netip"
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/base/mesh"
)

// A request that comes over a marginal link waits, so that its copy over a good
// path comes first. Where there is none, the link still serves. Only the node
// that sends data over a link knows it for marginal, so its requests say so.
const (
	marginalPenalty = 100 * time.Millisecond
	avoidFor        = time.Minute
	improveEvery    = 30 * time.Second
)

func (r *Router) isMarginal(now time.Time, n mesh.Hop) bool {
	state := r.neighbours[n]
	return slices.Contains(r.marginal, n) || (state != nil && now.Before(state.avoided))
}

func (r *Router) setMarginal(now time.Time, n mesh.Hop, marginal bool) {
	switch i := slices.Index(r.marginal, n); {
	case i >= 0 && !marginal:
		r.marginal = slices.Delete(r.marginal, i, i+1)
	case i < 0 && marginal && n.Address.Is4() && len(r.marginal) < MaxNeighbours:
		r.marginal = append(r.marginal, n)
		for _, e := range r.routesWhere(func(e *route) bool { return e.valid && e.next == n && e.inUse(now) }) {
			r.avoidMarginal(now, e)
		}
	}
}

// avoided returns the links that have last turned marginal.
func (r *Router) avoided() (addresses []netip.Addr) {
	for _, n := range r.marginal[max(0, len(r.marginal)-maxAvoided):] {
		addresses = append(addresses, n.Address)
	}
	return addresses
}

// avoidMarginal looks for another way, while the route goes on carrying packets.
func (r *Router) avoidMarginal(now time.Time, e *route) {
	if slices.Contains(r.marginal, e.next) && now.Sub(e.improved) >= improveEvery && r.repairOf(e) == nil {
		if d := r.discover(now, e.name, e); d != nil {
			e.improved, d.early, d.voluntary = now, true, true
		}
	}
}
