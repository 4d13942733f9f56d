package multipath

import (
	"net/netip"
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/core/detour"
	"github.com/ulfra/ulfra/internal/core/fib"
	"github.com/ulfra/ulfra/veto"
)

// leastMetric leaves room for a better route. To IPv6, a metric of zero means 1024.
const leastMetric = 2

// Change begins a detour, or ends it.
type Change struct {
	Route fib.Route // that it stands in for
	detour.Change[mesh.Hop]
}

// altSet is a route's alternates, and its detour.
type altSet struct {
	prefix       netip.Prefix
	hops         []mesh.Hop
	until        time.Time
	shunned      mesh.Hop // it has failed its trial
	shunnedUntil time.Time

	detour detour.Machine[mesh.Hop]
	route  fib.Route // that the detour stands in for
}

// override is one step better in metric than the route that it stands in for.
func (s *altSet) override() fib.Override {
	return fib.Override{
		Kind: fib.Detour, Prefix: s.prefix, Via: s.detour.Via(), Holds: s.detour.Stage() == detour.Draining,
		Metric: s.route.Metric - 1, Source: s.route.Source,
	}
}

func (p *Planner) isUp(hop mesh.Hop) bool { return p.routes.LinkState(hop) == veto.Up }

func (p *Planner) mayTake(now time.Time, s *altSet, hop mesh.Hop) bool {
	return p.isUp(hop) && (hop != s.shunned || !now.Before(s.shunnedUntil))
}

// Shun keeps a route's packets off one of its alternates, until a time.
func (p *Planner) Shun(until time.Time, prefix netip.Prefix, hop mesh.Hop) {
	if s := p.altSet(prefix); s != nil && slices.Contains(s.hops, hop) {
		s.shunned, s.shunnedUntil = hop, until
	}
}

// Preference is a reason for a detour, other than a failure.
type Preference struct {
	Prefix netip.Prefix
	Via    mesh.Hop
}

// Prefer replaces the hops that routes are to take, where they have them as alternates.
func (p *Planner) Prefer(preferences []Preference) { p.preferred = preferences }

func (p *Planner) isBetter(s *altSet, alternate, own mesh.Hop) bool {
	return !p.isUp(own) || (alternate != own && slices.Contains(p.preferred, Preference{s.prefix, alternate}))
}

func (p *Planner) steer(now time.Time, s *altSet) (changes []Change) {
	route := p.routes.RouteTo(s.prefix)
	if s.detour.Stage() != detour.Off {
		ending := p.follow(now, s, route)
		if ending == "" {
			return nil
		}
		changes = append(changes, Change{s.route, s.detour.End(now, ending)})
		p.routes.EndOverride(fib.Detour, s.prefix)
	}
	own, routed := route.NextHop()
	if !routed || route.Metric < leastMetric {
		return changes
	}
	i := slices.IndexFunc(s.hops, func(hop mesh.Hop) bool { return p.mayTake(now, s, hop) && p.isBetter(s, hop, own) })
	if i >= 0 && !p.isPinned(now, own) {
		s.route = route
		changes = append(changes, Change{route, s.detour.Begin(now, s.hops[i])})
		p.routes.SetOverride(s.override())
		p.detours++
	}
	return changes
}

// follow runs a detour's timers, and says if it is to end.
func (p *Planner) follow(now time.Time, s *altSet, route fib.Route) detour.Ending {
	own, _ := route.NextHop()
	via, before := s.detour.Via(), s.override()
	needed := p.isBetter(s, via, own)
	switch {
	case route != s.route:
		return detour.Moved
	case !p.mayTake(now, s, via) || !slices.Contains(s.hops, via):
		return detour.Blocked
	case !needed && p.inDoubt(s.prefix):
		return detour.Back // nothing has shown that the detour leads anywhere
	case s.detour.Follow(now, needed) == detour.Over:
		return detour.Back
	case s.override() != before:
		p.routes.SetOverride(s.override())
	}
	return ""
}
