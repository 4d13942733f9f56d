package bypass

import (
	"math"
	"net/netip"
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/core/fib"
	"github.com/ulfra/ulfra/salvage"
	"github.com/ulfra/ulfra/veto"
)

// MaxWithdrawn is how many withdrawn routes have their packets held for a bypass.
const MaxWithdrawn = 256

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
	if !b.config.HoldWithdrawn || !hadHop || !b.isGone(old) || !b.makeRoomFor(now, old) {
		return
	}
	if i := slices.IndexFunc(b.withdrawn, func(w withdrawnRoute) bool { return w.Prefix == old.Prefix }); i >= 0 {
		b.withdrawn[i].until = now.Add(WithdrawnFor)
		return
	}
	w := withdrawnRoute{
		Route: old, until: now.Add(WithdrawnFor), silenced: b.links.FailedSince(b.links.LinkOf(hop), now.Add(-slowestWithdrawal)),
	}
	b.withdrawn = append(b.withdrawn, w)
	b.routes.SetOverride(w.override())
}

// makeRoomFor lets a route that is in use take the place of the oldest.
func (b *Finder) makeRoomFor(now time.Time, old fib.Route) bool {
	if len(b.withdrawn) >= MaxWithdrawn &&
		slices.ContainsFunc(b.routes.Traffic(), func(f fib.Traffic) bool { return old.Prefix.Contains(f.Destination) }) {
		oldest := b.withdrawn[0].Prefix
		b.forgetWithdrawn(now, func(w withdrawnRoute) bool { return w.Prefix == oldest })
	}
	return len(b.withdrawn) < MaxWithdrawn
}

func (b *Finder) isGone(old fib.Route) bool {
	r := b.routes.RouteIn(old.Scope, old.Prefix)
	return !r.Prefix.IsValid() || isRetraction(r)
}

func (b *Finder) followWithdrawn(now time.Time) {
	b.forgetWithdrawn(now, func(w withdrawnRoute) bool { return !now.Before(w.until) || !b.isGone(w.Route) })
	for i := range b.withdrawn {
		w := &b.withdrawn[i]
		// A daemon might pass on a default route that it found in its table, as if this node had an uplink.
		if rejected := w.Prefix.Bits() > 0 && b.routes.Covering(w.Scope, w.Prefix).Kind == fib.Reject; rejected != w.rejected {
			w.rejected = rejected
			b.routes.SetOverride(w.override())
		}
	}
}

func (b *Finder) forgetWithdrawn(now time.Time, over func(withdrawnRoute) bool) {
	b.withdrawn = slices.DeleteFunc(b.withdrawn, func(w withdrawnRoute) bool {
		if !over(w) {
			return false
		}
		b.routes.EndOverride(fib.Withdrawn, w.Prefix)
		for _, e := range b.entries {
			if e.role == retracer && w.Prefix.Contains(e.Destination) {
				b.end(now, e)
			}
		}
		return true
	})
}

// narrowest returns the withdrawn route that a destination's packets would have taken, or the zero one.
func (b *Finder) narrowest(destination netip.Addr) (found withdrawnRoute) {
	for _, w := range b.withdrawn {
		if w.Prefix.Contains(destination) && w.Prefix.Bits() > found.Prefix.Bits() {
			found = w
		}
	}
	return found
}

// isDeliberate reports whether a destination's packets are to take a wider route at once, since no silence here has ended their own.
// The uplink does not count for a private address, whose route is likelier to have ended for a silence further on.
func (b *Finder) isDeliberate(destination netip.Addr) bool {
	w := b.narrowest(destination)
	isUplink := func(r fib.Route) bool { return r.Kind == fib.Elsewhere && r.Prefix.Bits() == 0 }
	return !w.silenced &&
		(w.Prefix.Bits() == 0 || !destination.IsPrivate() || !slices.ContainsFunc(b.routes.LastResorts(destination), isUplink))
}

// hasLastResort reports whether a wider route could take the packets, other than by a hop.
// One with no gateway does so only if the destination is a neighbour.
func (b *Finder) hasLastResort(destination netip.Addr, except mesh.Hop) bool {
	return slices.ContainsFunc(b.routes.LastResorts(destination), func(r fib.Route) bool {
		hop := fib.HopOf(r, destination)
		isNeighbour := r.Gateway.IsValid() || b.links.LinkOf(hop) != (mesh.Link{})
		return r.Kind != fib.Mesh || (isNeighbour && hop != except && b.routes.LinkState(hop) != veto.Down)
	})
}

// lookUp has the kernel find out whether the destination is a neighbour, as its packets would have made it.
func (b *Finder) lookUp(destination netip.Addr) {
	for _, r := range b.routes.LastResorts(destination) {
		if hop := fib.HopOf(r, destination); r.Kind == fib.Mesh && !r.Gateway.IsValid() && !slices.Contains(b.work.Resolve, hop) {
			b.work.Resolve = append(b.work.Resolve, hop)
		}
	}
}

// watchFormerLinks has the links probed whose return would give packets with no route a way: that of
// their withdrawn route, and that to the destination itself.
func (b *Finder) watchFormerLinks(now time.Time, destination netip.Addr, w withdrawnRoute) {
	if hop, hadHop := w.NextHop(); hadHop {
		b.links.Wanted(now, hop)
		b.links.Wanted(now, mesh.Hop{Interface: hop.Interface, Address: destination})
	}
}

// retrace sends a flow by its withdrawn route, if a silence has ended that and its link is back, until the daemon has a route again.
// It needs no ulfrad further on.
// A route that the daemon chose only during the silence has never carried the flow, and may lead to another exit.
func (b *Finder) retrace(now time.Time, flow mesh.Flow, w withdrawnRoute) {
	hop, _ := w.NextHop()
	isBack := b.config.Retrace && w.silenced && b.routes.LinkState(hop) == veto.Up
	if isBack && !b.hasLastResort(flow.Destination, hop) && !b.book.IsUntried(flow.Destination, b.links.LinkOf(hop)) {
		b.keepTo(now, flow, hop, longPatience)
	}
}

// Retrace lets a stranded flow's backlog leave by its former hop.
func (b *Finder) Retrace(now time.Time, s salvage.Stranded) {
	if b.config.Retrace && b.config.HoldWithdrawn {
		b.keepTo(now, b.OnAir(s.Selector), s.Former, Lifetime)
	}
}

func (b *Finder) keepTo(now time.Time, flow mesh.Flow, hop mesh.Hop, lasts time.Duration) {
	if e := b.ensure(now, flow); e != nil && !e.stands() {
		e.role = retracer
		b.point(now, e, hop, now.Add(lasts))
	}
}
