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
	"github.com/ulfra/ulfra/veto"
)

// MaxDuplicates bounds the kernel's rules. Those that were ordered come first.
const MaxDuplicates = MaxRedundant * plugin.MaxHops

type redundancy struct {
	plugin.Redundant
	until time.Time
}

// Copier decides where the kernel sends copies of packets: as routing has ordered, and by a planner's alternates.
type Copier struct {
	planner *Planner
	routes  *fib.Table
	orders  []redundancy
	direct  []mesh.Hop // the neighbours that have a route of ours
}

// NewCopier returns one with no orders.
func NewCopier(p *Planner) *Copier { return &Copier{planner: p, routes: p.routes} }

// Step ends the orders whose time is up, and follows the links of the others.
func (c *Copier) Step(now time.Time) {
	c.orders = slices.DeleteFunc(c.orders, func(r redundancy) bool { return !now.Before(r.until) })
	c.routeNeighbours()
}

// Deadline returns when Step is next due, or zero.
func (c *Copier) Deadline() (at time.Time) {
	for _, r := range c.orders {
		at = deadline.Earliest(at, r.until)
	}
	return at
}

// SetRedundant takes an order.
func (c *Copier) SetRedundant(now time.Time, o plugin.Redundant) error {
	if !o.Entry.IsValid() {
		o.Entry = fib.DefaultIPv4
	}
	others := slices.DeleteFunc(slices.Clone(c.orders), func(r redundancy) bool { return r.Entry == o.Entry && r.Prefix == o.Prefix })
	switch err := checkOrder(o.Prefix, o.Duration); {
	case err != nil:
		return err
	case !o.Entry.Addr().Is4() || !o.Prefix.Addr().Is4() || slices.ContainsFunc(o.Hops, func(h plugin.Hop) bool { return !h.Address.Is4() }):
		return fmt.Errorf("cannot copy packets for %v: only IPv4 has a field by which copies can be told", o.Prefix)
	case len(o.Hops) == 0:
	case len(others) >= MaxRedundant:
		return fmt.Errorf("cannot copy packets for %v: the limit is %d redundant routes", o.Prefix, MaxRedundant)
	default:
		others = append(others, redundancy{o, now.Add(o.Duration)})
	}
	c.orders = others
	return nil
}

// takesCopies is false of a neighbour whose own route is longer: the kernel would send its copies that way.
func (c *Copier) takesCopies(hop mesh.Hop) bool {
	next, _ := c.routes.NextHop(hop.Address)
	return hop.Address.Is4() && c.planner.isUp(hop) && next.Address == hop.Address
}

// HandedTo returns the neighbour that also serves a destination whose own route
// leaves the mesh here. Those copies may be the only ones to arrive, so they go
// on while its link is suspect, and are salvaged.
func (c *Copier) HandedTo(destination netip.Addr) netip.Addr {
	for _, r := range c.orders {
		if r.Prefix.Contains(destination) && len(r.Hops) == 1 && c.routes.RouteFor(destination).Kind == fib.Elsewhere {
			return r.Hops[0].Address
		}
	}
	return netip.Addr{}
}

// routeNeighbours gives a direct route to each hop that an order names, unless its link is down.
// The kernel sends a copy by the route to the neighbour's own address.
func (c *Copier) routeNeighbours() {
	var direct []mesh.Hop
	for _, r := range c.orders {
		for _, hop := range r.Hops {
			if c.routes.LinkState(hop) != veto.Down && !slices.Contains(direct, hop) {
				direct = append(direct, hop)
			}
		}
	}
	if slices.Equal(direct, c.direct) {
		return
	}
	for _, hop := range c.direct {
		c.routes.EndOverride(fib.NeighbourRoute, fib.Host(hop.Address))
	}
	for _, hop := range direct {
		c.routes.SetOverride(fib.Override{Kind: fib.NeighbourRoute, Prefix: fib.Host(hop.Address), Via: hop})
	}
	c.direct = direct
}

// Duplicates returns where the kernel is to send copies, given the destinations that carry packets.
func (c *Copier) Duplicates(used []netip.Addr, isMarginal func(mesh.Hop) bool) (duplicates []mesh.Duplicate) {
	for _, r := range c.orders {
		for _, hop := range r.Hops {
			if c.planner.isUp(hop) || (c.routes.LinkState(hop) == veto.Suspect && c.HandedTo(r.Prefix.Addr()) == hop.Address) {
				duplicates = append(duplicates, mesh.Duplicate{Entry: r.Entry, Prefix: r.Prefix, Via: hop})
			}
		}
	}
	if !c.planner.HasAlternates() {
		return duplicates
	}
	// By host, so that the alternate of a wide route gets no packets of a narrower one.
	for _, destination := range slices.SortedFunc(slices.Values(used), netip.Addr.Compare) {
		route := c.routes.RouteFor(destination)
		own, routed := route.NextHop()
		s := c.planner.altSet(route.Prefix)
		if s == nil || !routed || !destination.Is4() || len(duplicates) >= MaxDuplicates {
			continue
		}
		taken, _ := c.routes.NextHop(destination)
		hops := append([]mesh.Hop{own}, s.hops...)
		if i := slices.IndexFunc(hops, func(hop mesh.Hop) bool { return hop != taken && c.takesCopies(hop) }); i >= 0 {
			// A link is in doubt from its veto until its packets are back, and while it is marginal.
			doubted := (taken != own && i == 0) || isMarginal(taken)
			duplicates = append(duplicates, mesh.Duplicate{Entry: fib.DefaultIPv4, Prefix: fib.Host(destination), Via: hops[i], ClassOnly: !doubted})
		}
	}
	return duplicates
}
