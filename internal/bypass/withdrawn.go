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
	until time.Time
	// hasPlaceholder is set while a route of ours stands in. Without one the kernel would
	// refuse this node's own packets before they could be held.
	hasPlaceholder bool
}

func (w withdrawnRoute) override() fib.Override {
	o := fib.Override{Kind: fib.Withdrawn, Prefix: w.Prefix, Holds: true, Source: w.Source}
	if w.hasPlaceholder {
		o.Via.Interface = w.Interface
	}
	return o
}

// isRetraction knows the route that babeld writes while it has lost one.
func isRetraction(r fib.Route) bool {
	return r.Kind == fib.Reject && r.Metric == math.MaxUint32
}

// Changed takes what was the route to a prefix, after the table has been told of its change.
func (b *Finder) Changed(now time.Time, old fib.Route) {
	if _, hadHop := old.NextHop(); !b.holdsWithdrawn || !hadHop || old.Prefix.Bits() <= 0 || !b.isGone(old) || len(b.withdrawn) >= MaxWithdrawn {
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

func (b *Finder) isGone(old fib.Route) bool {
	r := b.routes.RouteTo(old.Prefix)
	return !r.Prefix.IsValid() || isRetraction(r)
}

func (b *Finder) followWithdrawn(now time.Time) {
	b.forgetWithdrawn(func(w withdrawnRoute) bool { return !now.Before(w.until) || !b.isGone(w.Route) })
	for i := range b.withdrawn {
		w := &b.withdrawn[i]
		if wider := b.routes.RouteFor(w.Prefix.Addr()); !w.hasPlaceholder && (!wider.Prefix.IsValid() || wider.Kind == fib.Reject) {
			w.hasPlaceholder = true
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
