package multipath

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/ulfra/ulfra/plugin"
	"github.com/ulfra/ulfra/salvage"
	"github.com/ulfra/ulfra/veto"
)

// MaxForks bounds the kernel's rules. Those that were ordered come first.
const MaxForks = MaxRedundant * plugin.MaxHops

// Fork has the kernel send a copy of some packets to a neighbour.
type Fork struct {
	Entry, Prefix netip.Prefix // hold the source, and the destination
	Via           salvage.Hop
	ClassOnly     bool // only packets of a redundant class are copied
}

var anySource = netip.PrefixFrom(netip.IPv4Unspecified(), 0)

type redundancy struct {
	plugin.Redundant
	until time.Time
}

// SetRedundant takes an order.
func (p *Planner) SetRedundant(now time.Time, o plugin.Redundant) error {
	if !o.Entry.IsValid() {
		o.Entry = anySource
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
func (p *Planner) takesCopies(hop salvage.Hop) bool {
	next, _ := p.routes.NextHop(hop.Address)
	return hop.Address.Is4() && p.isUp(hop) && next.Address == hop.Address
}

// HandedTo returns the neighbour that also serves a destination whose own route
// leaves the mesh here. Those copies may be the only ones to arrive, so they go
// on while its link is suspect, and are salvaged.
func (p *Planner) HandedTo(destination netip.Addr) netip.Addr {
	for _, r := range p.orders {
		if r.Prefix.Contains(destination) && len(r.Hops) == 1 && p.routes.RouteFor(destination).Kind == salvage.Elsewhere {
			return r.Hops[0].Address
		}
	}
	return netip.Addr{}
}

// planPins returns the hops that orders name, unless their links are down.
func (p *Planner) planPins() (pins []salvage.Hop) {
	for _, r := range p.orders {
		for _, given := range r.Hops {
			if hop := salvage.Hop(given); p.troubled[hop] != veto.Down && !slices.Contains(pins, hop) {
				pins = append(pins, hop)
			}
		}
	}
	return pins
}

func without(hops, these []salvage.Hop) []salvage.Hop {
	return slices.DeleteFunc(slices.Clone(hops), func(hop salvage.Hop) bool { return slices.Contains(these, hop) })
}

func (p *Planner) planForks() (forks []Fork) {
	for _, r := range p.orders {
		for _, given := range r.Hops {
			if hop := salvage.Hop(given); p.isUp(hop) || (p.troubled[hop] == veto.Suspect && p.HandedTo(r.Prefix.Addr()) == hop.Address) {
				forks = append(forks, Fork{Entry: r.Entry, Prefix: r.Prefix, Via: hop})
			}
		}
	}
	// By host, so that the alternate of a wide route gets no packets of a narrower one.
	for _, destination := range p.used {
		route := p.routes.RouteFor(destination)
		own, routed := route.NextHop()
		s := p.spare(route.Prefix)
		if s == nil || !routed || !destination.Is4() || len(forks) >= MaxForks {
			continue
		}
		taken, _ := p.routes.NextHop(destination)
		hops := append([]salvage.Hop{own}, s.hops...)
		if i := slices.IndexFunc(hops, func(hop salvage.Hop) bool { return hop != taken && p.takesCopies(hop) }); i >= 0 {
			// A link is in doubt from its veto until its packets are back, and while it is marginal.
			doubted := (taken != own && i == 0) || slices.Contains(p.marginal, taken)
			forks = append(forks, Fork{anySource, netip.PrefixFrom(destination, 32), hops[i], !doubted})
		}
	}
	return forks
}
