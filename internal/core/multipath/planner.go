// Package multipath decides what is done with a destination's further next
// hops: when its packets take a detour, and where the kernel sends copies of
// them. It reads no clock and opens no socket: feed it, and call Step.
package multipath

import (
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/base/deadline"
	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/core/fib"
	"github.com/ulfra/ulfra/plugin"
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

// SeeksFar reports whether it wants alternates that rejoin the route only far ahead. Copies on those would cost too much airtime.
func (m Mode) SeeksFar() bool { return m == Detour || m == Balance }

// Limits on what routing may order.
const (
	MaxRoutes    = 256 // with alternates
	MaxRedundant = 64
	MaxDuration  = time.Minute
)

// Planner has the alternates and detours of one node. One goroutine must own it.
type Planner struct {
	mode      Mode
	routes    *fib.Table
	inDoubt   func(netip.Prefix) bool
	isPinned  func(time.Time, mesh.Hop) bool
	altSets   []*altSet
	preferred []Preference
	detours   uint64
}

// New returns a planner that reads the table's routes, and puts its overrides there.
// inDoubt tells whether a route's packets wait for a trace, and isPinned whether a hop's packets must not leave it.
func New(mode Mode, routes *fib.Table, inDoubt func(netip.Prefix) bool, isPinned func(time.Time, mesh.Hop) bool) *Planner {
	return &Planner{mode: mode, routes: routes, inDoubt: inDoubt, isPinned: isPinned}
}

// Detours counts those that have begun.
func (p *Planner) Detours() uint64 { return p.detours }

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
	s := p.altSet(o.Prefix)
	if s == nil {
		if len(o.Hops) == 0 {
			return nil
		}
		if len(p.altSets) >= MaxRoutes {
			return fmt.Errorf("cannot keep alternates for %v: the limit is %d routes", o.Prefix, MaxRoutes)
		}
		s = &altSet{prefix: o.Prefix}
		p.altSets = append(p.altSets, s)
	}
	s.hops, s.until = slices.Clone(o.Hops), now.Add(o.Duration)
	return nil
}

func (p *Planner) altSet(prefix netip.Prefix) *altSet {
	if i := slices.IndexFunc(p.altSets, func(s *altSet) bool { return s.prefix == prefix }); i >= 0 {
		return p.altSets[i]
	}
	return nil
}

// Alternates returns those of a route, and the one that its packets now take, if any.
func (p *Planner) Alternates(prefix netip.Prefix) (hops []mesh.Hop, taken mesh.Hop) {
	if s := p.altSet(prefix); s != nil {
		return slices.Clone(s.hops), s.detour.Via()
	}
	return nil, mesh.Hop{}
}

// HasAlternates reports whether any route has one.
func (p *Planner) HasAlternates() bool { return len(p.altSets) > 0 }

// Step follows links, routes, orders and time, and returns the detours that have begun or ended.
func (p *Planner) Step(now time.Time) (changes []Change) {
	p.altSets = slices.DeleteFunc(p.altSets, func(s *altSet) bool {
		if !now.Before(s.until) {
			s.hops = nil
		}
		changes = append(changes, p.steer(now, s)...)
		return len(s.hops) == 0
	})
	return changes
}

// Deadline returns when Step is next due, or zero.
func (p *Planner) Deadline() (at time.Time) {
	for _, s := range p.altSets {
		at = deadline.Earliest(at, s.until, s.detour.Deadline())
	}
	return at
}
