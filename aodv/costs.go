package aodv

import (
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/plugin"
)

// Routes are chosen by time, and no message carries a metric. A request that comes over a costly link waits, so that its
// copy over a better path comes first. Where there is none, the link still serves. Plain nodes so need know nothing of it.

const (
	// marginalCost is that of a link which loses many frames. Only the node that sends data over it knows that, so its requests say so.
	marginalCost = 11
	// headStart is for the copy of a request that is to be preferred for another reason than its cost.
	headStart = (marginalCost - 1) * mesh.CostDelay
	// avoidFor is how long a neighbour's word stands that a link is marginal.
	avoidFor = time.Minute
	// askAboutFor is how long the monitor looks for a neighbour's link.
	askAboutFor = time.Second
)

// outlook is what the monitor has said of a link.
type outlook struct {
	cost     int
	receding bool
}

func (r *Router) isMarginal(now time.Time, n mesh.Hop) bool {
	state := r.neighbours[n]
	return slices.Contains(r.marginal, n) || (state != nil && now.Before(state.avoided))
}

// isWeighed reports whether the monitor has told of the link to a neighbour, and otherwise asks it to. It knows a link by
// its hardware address, which a neighbour's broadcasts do not give the kernel.
func (r *Router) isWeighed(now time.Time, n mesh.Hop) bool {
	_, told := r.outlooks[n]
	if state := r.neighbours[n]; !told && state != nil && now.Sub(state.askedAbout) >= askAboutFor {
		state.askedAbout = now
		r.work.orders = append(r.work.orders, plugin.Watch{Hop: n, Duration: askAboutFor})
	}
	return told
}

// mayBeWeak is isWeak for a link that is about to be chosen.
// Where some link is known to be weak or to recede, so may any be that is not known.
func (r *Router) mayBeWeak(now time.Time, n mesh.Hop) bool {
	return r.isWeak(n) || (now.Before(r.unevenUntil) && !r.isWeighed(now, n))
}

// cost returns that of the link to a neighbour.
func (r *Router) cost(now time.Time, n mesh.Hop) int {
	cost := max(r.outlooks[n].cost, r.costs[n.Interface], 1)
	if r.isMarginal(now, n) {
		return max(cost, marginalCost)
	}
	return cost
}

// isWeak reports whether the radio finds a link too poor for an alternate. Each frame that failed there would keep the air from all others.
func (r *Router) isWeak(n mesh.Hop) bool { return r.outlooks[n].cost >= mesh.HighCost }

// isCostly reports whether no further flow is to be led over a link.
func (r *Router) isCostly(now time.Time, n mesh.Hop) bool {
	return r.cost(now, n) >= mesh.HighCost || r.outlooks[n].receding
}

// weight is the length of a way, with its first hop at its cost.
func (r *Router) weight(now time.Time, via mesh.Hop, hops int) int {
	return hops + r.cost(now, via) - 1
}

// isShortCut reports whether a way with fewer hops is worth leaving a route for.
func (r *Router) isShortCut(now time.Time, e *route, via mesh.Hop, hops int) bool {
	state := r.neighbours[via]
	isLeft := r.outlooks[via].receding || r.isMarginal(now, via) || (state != nil && now.Before(state.left))
	return !isLeft && !r.mayBeWeak(now, via) && r.weight(now, via, hops) < r.weight(now, e.next, e.hops)
}

// weigh takes the monitor's word on a link. A link that has become worse has its routes look for a better one at once.
func (r *Router) weigh(now time.Time, n mesh.Hop, link plugin.Link) {
	if !n.Address.Is4() {
		return
	}
	before := r.budgetOf(now, n)
	delete(r.outlooks, n)
	if link.State != plugin.Forgotten && len(r.outlooks) < MaxNeighbours {
		r.outlooks[n] = outlook{min(link.Cost, mesh.MaxCost), link.Receding}
	}
	switch i, marginal := slices.Index(r.marginal, n), link.Marginal && link.State != plugin.Forgotten; {
	case i >= 0 && !marginal:
		r.marginal = slices.Delete(r.marginal, i, i+1)
	case i < 0 && marginal && len(r.marginal) < MaxNeighbours:
		r.marginal = append(r.marginal, n)
	}
	if r.isWeak(n) || link.Receding {
		r.unevenUntil = now.Add(avoidFor)
	}
	if r.isWeak(n) {
		for _, e := range r.routesWhere(func(e *route) bool { return e.alternates != nil }) {
			r.dropAlternates(now, e, n)
		}
	}
	if r.budgetOf(now, n) <= before {
		return
	}
	for _, e := range r.routesWhere(func(e *route) bool { return e.valid && e.next == n && e.inUse(now) }) {
		if r.outlooks[n].receding {
			e.moving = moving{}
			r.callOffMove(e)
		}
		r.seekBetter(now, e)
	}
}

// avoided returns the links that have last turned marginal.
func (r *Router) avoided() (addresses []netip.Addr) {
	for _, n := range r.marginal[max(0, len(r.marginal)-maxAvoided):] {
		addresses = append(addresses, n.Address)
	}
	return addresses
}

// broadcast sends a request on all interfaces, and later on those that have a cost. A neighbour that knows of none then finds it late too.
func (r *Router) broadcast(now time.Time, ttl int, m rreq) {
	if len(r.costs) == 0 {
		r.send(mesh.Hop{}, ttl, m)
	}
	m.repeated++
	if m.move.leaves.IsValid() && m.repeated < mesh.MoveCopies {
		r.delay(delayedRequest{rreq: m, ttl: ttl, due: now.Add(mesh.MoveGap)})
	}
	for _, iface := range slices.Sorted(maps.Keys(r.costs)) {
		if cost := r.costs[iface]; cost == 1 {
			r.send(mesh.Hop{Interface: iface}, ttl, m)
		} else if m.move.budget == 0 || int(m.move.budget) >= cost {
			r.delay(delayedRequest{rreq: m, ttl: ttl, due: now.Add(mesh.DelayFor(cost)), on: iface})
		}
	}
}
