// Package multipath decides what is done with a destination's further next
// hops: when its packets take a detour, and where the kernel sends copies of
// them. It reads no clock and opens no socket: feed it, call Step, and carry out the Work.
package multipath

import (
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/deadline"
	"github.com/ulfra/ulfra/plugin"
	"github.com/ulfra/ulfra/salvage"
	"github.com/ulfra/ulfra/veto"
)

// Mode says what alternates are used for.
type Mode string

// The modes. The zero value is Off.
const (
	Off       Mode = "off"
	Detour    Mode = "detour"
	Redundant Mode = "redundant" // detours, and copies
	Balance   Mode = "balance"   // detours, and busy TCP flows take every path
)

// Detours reports whether the mode takes them.
func (m Mode) Detours() bool { return m == Detour || m == Redundant || m == Balance }

// Limits on what routing may order.
const (
	MaxRoutes    = 256 // with alternates
	MaxRedundant = 64
	MaxDuration  = time.Minute
)

// Work is what the planner wants done, before any packet is released.
type Work struct {
	Changes []Change
	// Pinned hops need a direct route from now on, and Unpinned ones no longer do.
	Pinned, Unpinned []salvage.Hop
	// Forks replace the last, if ForksChanged.
	Forks        []Fork
	ForksChanged bool
}

// Planner has the alternates and redundant routes of one node. One goroutine must own it.
type Planner struct {
	mode      Mode
	routes    *salvage.Manager
	spares    []*spare
	orders    []redundancy
	troubled  map[salvage.Hop]veto.State
	marginal  []salvage.Hop
	used      []netip.Addr
	preferred []Preference
	forks     []Fork
	pins      []salvage.Hop
	stale     bool // the forks may be out of date
	detours   uint64
}

// New returns a planner that reads the manager's routes, and tells it of each detour.
func New(mode Mode, routes *salvage.Manager) *Planner { return &Planner{mode: mode, routes: routes} }

// Mode returns what New was given.
func (p *Planner) Mode() Mode { return p.mode }

// Detours counts those that have begun.
func (p *Planner) Detours() uint64 { return p.detours }

// SetLinks replaces the hops that are suspect or down, and those that are marginal.
func (p *Planner) SetLinks(troubled map[salvage.Hop]veto.State, marginal []salvage.Hop) {
	p.troubled, p.marginal, p.stale = troubled, marginal, true
}

// SetUsed replaces the destinations that carry packets.
func (p *Planner) SetUsed(destinations []netip.Addr) {
	p.used, p.stale = slices.SortedFunc(slices.Values(destinations), netip.Addr.Compare), true
}

func checkOrder(prefix netip.Prefix, lasts time.Duration) error {
	if lasts > MaxDuration {
		return fmt.Errorf("next hops for %v may be given for at most %v", prefix, MaxDuration)
	}
	return nil
}

// SetAlternates takes an order. With no detours to take, it is ignored.
func (p *Planner) SetAlternates(now time.Time, o plugin.Alternates) error {
	if err := checkOrder(o.Prefix, o.Duration); err != nil || !p.mode.Detours() {
		return err
	}
	s := p.spare(o.Prefix)
	if s == nil {
		if len(o.Hops) == 0 {
			return nil
		}
		if len(p.spares) >= MaxRoutes {
			return fmt.Errorf("cannot keep alternates for %v: the limit is %d routes", o.Prefix, MaxRoutes)
		}
		s = &spare{prefix: o.Prefix}
		p.spares = append(p.spares, s)
	}
	s.hops, s.until, p.stale = nil, now.Add(o.Duration), true
	for _, hop := range o.Hops {
		s.hops = append(s.hops, salvage.Hop(hop))
	}
	return nil
}

func (p *Planner) spare(prefix netip.Prefix) *spare {
	if i := slices.IndexFunc(p.spares, func(s *spare) bool { return s.prefix == prefix }); i >= 0 {
		return p.spares[i]
	}
	return nil
}

// Alternates returns those of a route, and the one that its packets now take, if any.
func (p *Planner) Alternates(prefix netip.Prefix) (hops []salvage.Hop, detour salvage.Hop) {
	if s := p.spare(prefix); s != nil {
		return slices.Clone(s.hops), s.via
	}
	return nil, salvage.Hop{}
}

// HasAlternates reports whether any route has one.
func (p *Planner) HasAlternates() bool { return len(p.spares) > 0 }

// Step returns the work that links, routes, orders and time have made.
func (p *Planner) Step(now time.Time) (work Work) {
	p.spares = slices.DeleteFunc(p.spares, func(s *spare) bool {
		if !now.Before(s.until) {
			s.hops, p.stale = nil, true
		}
		work.Changes = append(work.Changes, p.steer(now, s)...)
		return len(s.hops) == 0
	})
	p.orders = slices.DeleteFunc(p.orders, func(r redundancy) bool {
		p.stale = p.stale || !now.Before(r.until)
		return !now.Before(r.until)
	})
	if p.mode == Redundant && (p.stale || len(work.Changes) > 0) {
		forks, pins := p.planForks(), p.planPins()
		work.Pinned, work.Unpinned, p.pins = without(pins, p.pins), without(p.pins, pins), pins
		work.Forks, work.ForksChanged, p.forks = forks, !slices.Equal(forks, p.forks), forks
	}
	p.stale = false
	return work
}

// Deadline returns when Step is next due, or zero.
func (p *Planner) Deadline() (at time.Time) {
	for _, s := range p.spares {
		at = deadline.Earliest(at, s.until, s.due)
	}
	for _, r := range p.orders {
		at = deadline.Earliest(at, r.until)
	}
	return at
}
