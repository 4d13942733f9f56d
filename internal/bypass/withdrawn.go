package bypass

import (
	"math"
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/fib"
)

// Limits on the withdrawn routes whose packets are held for a bypass.
const (
	MaxWithdrawn = 256
	WithdrawnFor = 2 * time.Minute
)

type withdrawnRoute struct {
	fib.Route
	until    time.Time
	rejected bool // a route in its own table refuses its packets
}

func (w withdrawnRoute) override() fib.Override {
	o := fib.PlaceholderFor(w.Route)
	o.Rejected = w.rejected
	return o
}

// isRetraction knows the route that babeld writes while it has lost one.
func isRetraction(r fib.Route) bool {
	return r.Kind == fib.Reject && r.Metric == math.MaxUint32
}

// Changed takes what was the route to a prefix, after the table has been told of its change.
func (b *Finder) Changed(now time.Time, old fib.Route) {
	if _, hadHop := old.NextHop(); !b.holdsWithdrawn || !hadHop || !b.isGone(old) || !b.makeRoomFor(old) {
		return
	}
	if i := slices.IndexFunc(b.withdrawn, func(w withdrawnRoute) bool { return w.Prefix == old.Prefix }); i >= 0 {
		b.withdrawn[i].until = now.Add(WithdrawnFor)
		return
	}
	w := withdrawnRoute{Route: old, until: now.Add(WithdrawnFor)}
	b.withdrawn = append(b.withdrawn, w)
	b.routes.SetOverride(w.override())
}

// makeRoomFor lets a route that is in use take the place of the oldest.
func (b *Finder) makeRoomFor(old fib.Route) bool {
	if len(b.withdrawn) >= MaxWithdrawn && slices.ContainsFunc(b.routes.Traffic(), func(f fib.Traffic) bool { return old.Prefix.Contains(f.Destination) }) {
		oldest := b.withdrawn[0].Prefix
		b.forgetWithdrawn(func(w withdrawnRoute) bool { return w.Prefix == oldest })
	}
	return len(b.withdrawn) < MaxWithdrawn
}

func (b *Finder) isGone(old fib.Route) bool {
	r := b.routes.RouteIn(old.Scope, old.Prefix)
	return !r.Prefix.IsValid() || isRetraction(r)
}

func (b *Finder) followWithdrawn(now time.Time) {
	b.forgetWithdrawn(func(w withdrawnRoute) bool { return !now.Before(w.until) || !b.isGone(w.Route) })
	for i := range b.withdrawn {
		w := &b.withdrawn[i]
		// A daemon might pass on a default route that it found in its table, as if this node had an uplink.
		if rejected := w.Prefix.Bits() > 0 && b.routes.Covering(w.Scope, w.Prefix).Kind == fib.Reject; rejected != w.rejected {
			w.rejected = rejected
			b.routes.SetOverride(w.override())
		}
	}
}

func (b *Finder) forgetWithdrawn(over func(withdrawnRoute) bool) {
	b.withdrawn = slices.DeleteFunc(b.withdrawn, func(w withdrawnRoute) bool {
		if !over(w) {
			return false
		}
		b.routes.EndOverride(fib.Withdrawn, w.Prefix)
		return true
	})
}
