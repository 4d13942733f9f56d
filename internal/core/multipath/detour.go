package multipath

import (
	"net/netip"
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/base/deadline"
	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/core/fib"
	"github.com/ulfra/ulfra/veto"
)

const (
	// Linger keeps packets on a detour after the veto, since fades come in bursts.
	Linger = 250 * time.Millisecond
	// Drain then holds them, so that the last on the detour stays ahead of the first that goes back.
	Drain = 10 * time.Millisecond
	// leastMetric leaves room for a better route. To IPv6, a metric of zero means 1024.
	leastMetric = 2
)

// Ending says why a detour has ended.
type Ending string

// The endings.
const (
	Back    Ending = "back"    // the route's own link is up
	Moved   Ending = "moved"   // routing has changed the route
	Blocked Ending = "blocked" // the alternate is gone, in trouble too, or does not pass the packets on
)

// Change begins a detour, or ends it.
type Change struct {
	Route  fib.Route // that it stands in for
	Via    mesh.Hop
	Ending Ending // empty as it begins
	Lasted time.Duration
}

// altSet is a route's alternates, and its detour.
type altSet struct {
	prefix       netip.Prefix
	hops         []mesh.Hop
	until        time.Time
	shunned      mesh.Hop // it has failed its trial
	shunnedUntil time.Time

	via      mesh.Hop // zero if there is no detour
	route    fib.Route
	began    time.Time
	due      time.Time // when it stops lingering, or draining
	draining bool
}

// override is one step better in metric than the route that it stands in for.
func (s *altSet) override() fib.Override {
	return fib.Override{Kind: fib.Detour, Prefix: s.prefix, Via: s.via, Holds: s.draining, Metric: s.route.Metric - 1, Source: s.route.Source}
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
	own, routed := route.NextHop()
	if s.via.Address.IsValid() {
		ending := p.follow(now, s, route)
		if ending == "" {
			return nil
		}
		changes = append(changes, Change{s.route, s.via, ending, now.Sub(s.began)})
		s.via, s.due, s.draining = mesh.Hop{}, time.Time{}, false
		p.routes.EndOverride(fib.Detour, s.prefix)
	}
	if !routed || route.Metric < leastMetric {
		return changes
	}
	if i := slices.IndexFunc(s.hops, func(hop mesh.Hop) bool { return p.mayTake(now, s, hop) && p.isBetter(s, hop, own) }); i >= 0 && !p.isPinned(now, own) {
		s.via, s.route, s.began = s.hops[i], route, now
		p.routes.SetOverride(s.override())
		p.detours++
		changes = append(changes, Change{Route: route, Via: s.via})
	}
	return changes
}

// follow runs a detour's timers, and says if it is to end.
func (p *Planner) follow(now time.Time, s *altSet, route fib.Route) Ending {
	own, _ := route.NextHop()
	switch {
	case route != s.route:
		return Moved
	case !p.mayTake(now, s, s.via) || !slices.Contains(s.hops, s.via):
		return Blocked
	case p.isBetter(s, s.via, own):
		if s.draining {
			s.draining = false
			p.routes.SetOverride(s.override())
		}
		s.due = time.Time{}
	case p.inDoubt(s.prefix):
		return Back // nothing has shown that the detour leads anywhere
	case s.due.IsZero():
		s.due = now.Add(Linger)
	case !deadline.Due(s.due, now):
	case s.draining:
		return Back
	default:
		s.due, s.draining = now.Add(Drain), true
		p.routes.SetOverride(s.override())
	}
	return ""
}
