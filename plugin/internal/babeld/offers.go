package babeld

import (
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/ulfra/ulfra/plugin"
)

// Limits on the updates that are remembered. A default route always has room.
const (
	maxPrefixes = 1024
	maxOffers   = 8 // of one prefix; the worst gives way
	// offerLife is what babeld gives a route that is announced as often as it does itself.
	offerLife = 56 * time.Second
)

type offer struct {
	from   plugin.Hop
	metric uint16
	origin routerID
	heard  time.Time
}

// offers are the routes that the neighbours have announced, and so show whether the daemon has a second way.
type offers struct {
	byPrefix map[netip.Prefix][]offer
	swept    time.Time
}

func (o *offers) take(now time.Time, from plugin.Hop, u update) {
	if !u.prefix.IsValid() {
		o.forget(func(old offer) bool { return old.from == from })
		return
	}
	if now.Sub(o.swept) > offerLife {
		o.swept = now
		o.forget(func(old offer) bool { return now.Sub(old.heard) > offerLife })
	}
	all, known := o.byPrefix[u.prefix]
	if !known && len(o.byPrefix) >= maxPrefixes && u.prefix.Bits() > 0 {
		return
	}
	all = slices.DeleteFunc(all, func(old offer) bool { return old.from == from })
	if u.metric != infinity {
		all = append(all, offer{from, u.metric, u.origin, now})
	}
	slices.SortStableFunc(all, func(a, b offer) int { return int(a.metric) - int(b.metric) })
	if o.byPrefix == nil {
		o.byPrefix = map[netip.Prefix][]offer{}
	}
	o.byPrefix[u.prefix] = all[:min(len(all), maxOffers)]
}

func (o *offers) forget(stale func(offer) bool) {
	for prefix, all := range o.byPrefix {
		o.byPrefix[prefix] = slices.DeleteFunc(all, stale)
	}
	maps.DeleteFunc(o.byPrefix, func(_ netip.Prefix, all []offer) bool { return len(all) == 0 })
}

// hasAnother reports whether a usable way to the destination is on offer, besides the dead neighbour's.
func (o *offers) hasAnother(destination netip.Addr, dead plugin.Hop, isUsable func(f, dead offer) bool) bool {
	for bits := destination.BitLen(); bits >= 0; bits-- {
		all := o.byPrefix[netip.PrefixFrom(destination, bits).Masked()]
		if i := slices.IndexFunc(all, func(f offer) bool { return f.from == dead }); i >= 0 {
			return slices.ContainsFunc(all, func(f offer) bool { return isUsable(f, all[i]) })
		}
	}
	return false
}

// hasOtherExit reports whether any prefix that the dead neighbour offers is offered by another router too.
// Even an idle connection would not survive the move.
func (o *offers) hasOtherExit(dead plugin.Hop, isAlive func(offer) bool) bool {
	for _, all := range o.byPrefix {
		i := slices.IndexFunc(all, func(f offer) bool { return f.from == dead })
		if i >= 0 && slices.ContainsFunc(all, func(f offer) bool { return isAlive(f) && f.origin != all[i].origin }) {
			return true
		}
	}
	return false
}
