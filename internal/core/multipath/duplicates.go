package multipath

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/core/fib"
	"github.com/ulfra/ulfra/plugin"
	"github.com/ulfra/ulfra/veto"
)

// MaxDuplicates bounds the kernel's rules. Those that were ordered come first.
const MaxDuplicates = MaxRedundant * plugin.MaxHops

type redundancy struct {
	plugin.Redundant
	until time.Time
}

// SetRedundant takes an order.
func (p *Planner) SetRedundant(now time.Time, o plugin.Redundant) error {
	if !o.Entry.IsValid() {
		o.Entry = fib.DefaultIPv4
	}
	others := slices.DeleteFunc(slices.Clone(p.orders), func(r redundancy) bool { return r.Entry == o.Entry && r.Prefix == o.Prefix })
	switch err := checkOrder(o.Prefix, o.Duration); {
	case err != nil:
		return err
	case p.mode != Redundant:
		return errors.New("copies need --multipath redundant, and a kernel that can make them")
	case !o.Entry.Addr().Is4() || !o.Prefix.Addr().Is4() || slices.ContainsFunc(o.Hops, func(h plugin.Hop) bool { return !h.Address.Is4() }):
		return fmt.Errorf("cannot copy packets for %v: only IPv4 has a field by which copies can be told", o.Prefix)
	case len(o.Hops) == 0:
	case len(others) >= MaxRedundant:
		return fmt.Errorf("cannot copy packets for %v: the limit is %d redundant routes", o.Prefix, MaxRedundant)
	default:
		others = append(others, redundancy{o, now.Add(o.Duration)})
	}
	p.orders, p.stale = others, true
	return nil
}

// takesCopies is false of a neighbour whose own route is longer: the kernel would send its copies that way.
func (p *Planner) takesCopies(hop mesh.Hop) bool {
	next, _ := p.routes.NextHop(hop.Address)
	return hop.Address.Is4() && p.isUp(hop) && next.Address == hop.Address
}

// HandedTo returns the neighbour that also serves a destination whose own route
// leaves the mesh here. Those copies may be the only ones to arrive, so they go
// on while its link is suspect, and are salvaged.
func (p *Planner) HandedTo(destination netip.Addr) netip.Addr {
	for _, r := range p.orders {
		if r.Prefix.Contains(destination) && len(r.Hops) == 1 && p.routes.RouteFor(destination).Kind == fib.Elsewhere {
			return r.Hops[0].Address
		}
	}
	return netip.Addr{}
}

// routeNeighbours gives a direct route to each hop that an order names, unless its link is down.
// The kernel sends a copy by the route to the neighbour's own address.
func (p *Planner) routeNeighbours() {
	var direct []mesh.Hop
	for _, r := range p.orders {
		for _, hop := range r.Hops {
			if p.routes.LinkState(hop) != veto.Down && !slices.Contains(direct, hop) {
				direct = append(direct, hop)
			}
		}
	}
	if slices.Equal(direct, p.direct) {
		return
	}
	for _, hop := range p.direct {
		p.routes.EndOverride(fib.NeighbourRoute, fib.Host(hop.Address))
	}
	for _, hop := range direct {
		p.routes.SetOverride(fib.Override{Kind: fib.NeighbourRoute, Prefix: fib.Host(hop.Address), Via: hop})
	}
	p.direct = direct
}

func (p *Planner) planDuplicates() (duplicates []mesh.Duplicate) {
	for _, r := range p.orders {
		for _, hop := range r.Hops {
			if p.isUp(hop) || (p.routes.LinkState(hop) == veto.Suspect && p.HandedTo(r.Prefix.Addr()) == hop.Address) {
				duplicates = append(duplicates, mesh.Duplicate{Entry: r.Entry, Prefix: r.Prefix, Via: hop})
			}
		}
	}
	// By host, so that the alternate of a wide route gets no packets of a narrower one.
	for _, destination := range p.used {
		route := p.routes.RouteFor(destination)
		own, routed := route.NextHop()
		s := p.altSet(route.Prefix)
		if s == nil || !routed || !destination.Is4() || len(duplicates) >= MaxDuplicates {
			continue
		}
		taken, _ := p.routes.NextHop(destination)
		hops := append([]mesh.Hop{own}, s.hops...)
		if i := slices.IndexFunc(hops, func(hop mesh.Hop) bool { return hop != taken && p.takesCopies(hop) }); i >= 0 {
			// A link is in doubt from its veto until its packets are back, and while it is marginal.
			doubted := (taken != own && i == 0) || slices.Contains(p.marginal, taken)
			duplicates = append(duplicates, mesh.Duplicate{Entry: fib.DefaultIPv4, Prefix: fib.Host(destination), Via: hops[i], ClassOnly: !doubted})
		}
	}
	return duplicates
}
