package bridge

import (
	"math"
	"slices"
	"time"

	"github.com/ulfra/ulfra/salvage"
)

// Limits on the vanished routes whose packets are held for a bridge.
const (
	MaxGuards = 256
	GuardFor  = 2 * time.Minute
)

type guard struct {
	salvage.Route
	until time.Time
	// caught is set while a route of ours stands in. Without one the kernel would
	// refuse this node's own packets before they could be held.
	caught bool
}

// isRetraction knows the route that babeld writes while it has lost one.
func isRetraction(r salvage.Route) bool {
	return r.Kind == salvage.Reject && r.Metric == math.MaxUint32
}

// Changed takes what was the route to a prefix, after salvage has been told of its change.
func (b *Bridger) Changed(now time.Time, old salvage.Route) {
	if _, hadHop := old.NextHop(); !b.guarding || !hadHop || old.Prefix.Bits() <= 0 || !b.isGone(old) || len(b.guards) >= MaxGuards {
		return
	}
	if i := slices.IndexFunc(b.guards, func(g guard) bool { return g.Prefix == old.Prefix }); i >= 0 {
		b.guards[i].until = now.Add(GuardFor)
		return
	}
	b.guards = append(b.guards, guard{Route: old, until: now.Add(GuardFor)})
	b.routes.Guard(old.Prefix)
}

func (b *Bridger) isGone(old salvage.Route) bool {
	r := b.routes.RouteTo(old.Prefix)
	return !r.Prefix.IsValid() || isRetraction(r)
}

func (b *Bridger) runGuards(now time.Time) {
	b.unguard(func(g guard) bool { return !now.Before(g.until) || !b.isGone(g.Route) })
	for i := range b.guards {
		g := &b.guards[i]
		if wider := b.routes.RouteFor(g.Prefix.Addr()); !g.caught && (!wider.Prefix.IsValid() || wider.Kind == salvage.Reject) {
			g.caught, b.work.Caught = true, append(b.work.Caught, g.Route)
		}
	}
}

func (b *Bridger) unguard(over func(guard) bool) {
	b.guards = slices.DeleteFunc(b.guards, func(g guard) bool {
		if !over(g) {
			return false
		}
		if b.routes.Unguard(g.Prefix); g.caught {
			b.work.Uncaught = append(b.work.Uncaught, g.Route)
		}
		return true
	})
}
