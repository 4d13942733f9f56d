package bypass

import (
	"math"
	"net/netip"
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/fib"
	"github.com/ulfra/ulfra/internal/mesh"
	"github.com/ulfra/ulfra/veto"
)

// Limits on the withdrawn routes whose packets are held for a bypass.
const (
	MaxWithdrawn = 256
	WithdrawnFor = 2 * time.Minute
)

// slowestWithdrawal is how long after a silence a daemon may still be acting on it.
const slowestWithdrawal = 3 * time.Second

type withdrawnRoute struct {
	fib.Route
	until    time.Time
	rejected bool // a route in its own table refuses its packets
	silenced bool // it went because of its link, and not by any neighbour's choice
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
	hop, hadHop := old.NextHop()
	if !b.holdsWithdrawn || !hadHop || !b.isGone(old) || !b.makeRoomFor(old) {
		return
	}
	if i := slices.IndexFunc(b.withdrawn, func(w withdrawnRoute) bool { return w.Prefix == old.Prefix }); i >= 0 {
		b.withdrawn[i].until = now.Add(WithdrawnFor)
		return
	}
	w := withdrawnRoute{Route: old, until: now.Add(WithdrawnFor), silenced: b.links.FailedSince(hop, now.Add(-slowestWithdrawal))}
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
		b.entries = slices.DeleteFunc(b.entries, func(e *entry) bool {
			retraced := e.sequence == 0 && w.Prefix.Contains(e.Destination)
			if retraced {
				b.end(e, false)
			}
			return retraced
		})
		return true
	})
}

// retrace sends a destination's packets by their withdrawn route, whose link is back, until the daemon has a route again.
// It needs no ulfrad further on. It is promised to no neighbour, and so is part of no other node's bypass.
func (b *Finder) retrace(now time.Time, destination netip.Addr) {
	hop, isBack := b.formerHop(destination, b.bits(destination))
	if !isBack || b.entry(destination) != nil || b.hasLastResort(destination, hop) {
		return
	}
	if e := b.ensure(destination); e != nil {
		b.begin(now, e, Span{destination, hop, now.Add(Lifetime)})
	}
}

// formerHop returns that of a route, with at least so long a prefix, which a silence has ended, if its link is up again.
func (b *Finder) formerHop(destination netip.Addr, bits uint8) (mesh.Hop, bool) {
	for _, w := range b.withdrawn {
		if hop, _ := w.NextHop(); w.silenced && w.Prefix.Contains(destination) && w.Prefix.Bits() >= int(bits) && b.routes.LinkState(hop) == veto.Up {
			return hop, true
		}
	}
	return mesh.Hop{}, false
}

// announcer returns the neighbour that has announced a way to the destination, by the route that this node has or has just lost.
func (b *Finder) announcer(destination netip.Addr, bits uint8, r fib.Route) netip.Addr {
	if r.Kind == fib.Mesh && r.Gateway.IsValid() && r.Prefix.Bits() >= int(bits) {
		return r.Gateway
	}
	hop, _ := b.formerHop(destination, bits)
	return hop.Address
}
