package node

import (
	"cmp"
	"net/netip"
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/core/balance"
	"github.com/ulfra/ulfra/internal/core/control"
	"github.com/ulfra/ulfra/internal/core/fib"
	"github.com/ulfra/ulfra/internal/core/flight"
)

// The methods of this file change nothing. Each fills in the node's part of an answer to ulfractl.

// IsReady reports whether the node knows the routes, and routing has claimed the prefixes.
func (n *Node) IsReady(claims []netip.Prefix) bool {
	have := n.salvage.Claims()
	return n.knowsRoutes && !slices.ContainsFunc(claims, func(p netip.Prefix) bool { return !slices.Contains(have, p.Masked()) })
}

// LFN returns the timeout.
func (n *Node) LFN() *control.LFN { return control.DescribeLFN(n.links.LFN()) }

// Status has a row for each interface of the profile, in its order.
func (n *Node) Status() *control.Status {
	p := n.profile
	s := &control.Status{
		LFN: *n.LFN(), Prefixes: append([]netip.Prefix{}, n.salvage.Claims()...), Observing: p.Observes, Salvage: p.Salvage, Upstream: p.Upstream,
		Multipath: string(p.Multipath), Bypassing: n.bypasses.Enabled(), Lacks: p.Lacks, Held: n.accounts().Held,
		StandsAside: n.load.isAside, LogsRest: n.state.Log.Resting,
	}
	links := map[int]int{}
	for _, l := range n.links.Rows() {
		links[l.Interface]++
	}
	for _, i := range p.Interfaces {
		s.Interfaces = append(s.Interfaces, control.Interface{Name: i.Name, Running: n.running[i.Index], Links: links[i.Index]})
	}
	return s
}

// Recording returns what the link monitor has lately been told.
func (n *Node) Recording() []flight.Stretch { return n.links.Stretches() }

// Links returns the link table.
func (n *Node) Links(now time.Time) []control.Link {
	links := []control.Link{}
	for _, l := range n.links.Rows() {
		row := control.Link{
			Neighbour: n.describeLink(l), State: l.State.String(), Marginal: l.Marginal, For: control.InMilliseconds(now.Sub(l.Since)), Verdicts: control.Verdicts(l.Counts), Packets: n.packets[l.Link],
		}
		row.Saved = n.history.Saved(row.Neighbour)
		if n.profile.Observes {
			row.Observed = n.observer.Of(l.Link)
		}
		links = append(links, row)
	}
	return links
}

// Routes returns the bypasses, and then the routes that lead through a neighbour.
func (n *Node) Routes(now time.Time) []control.Route {
	states := map[mesh.Hop]string{}
	for _, l := range n.links.Rows() {
		for _, address := range l.Addresses {
			states[mesh.Hop{Interface: l.Interface, Address: address}] = l.State.String()
		}
	}
	describe := func(prefix netip.Prefix, via mesh.Hop) control.Route {
		return control.Route{
			Destination: prefix, NextHop: via.Address, Interface: n.profile.Name(via.Interface), Link: cmp.Or(states[via], "unknown"), Held: n.salvage.Held(prefix),
		}
	}
	routes := []control.Route{}
	for _, s := range n.bypasses.Spans() {
		if slices.ContainsFunc(routes, func(r control.Route) bool { return r.Destination == fib.Host(s.Destination) }) {
			continue // all the bypasses to a destination have one next hop
		}
		row := describe(fib.Host(s.Destination), s.Via)
		row.Bypass, row.Expires = true, control.InMilliseconds(s.Until.Sub(now))
		routes = append(routes, row)
	}
	for _, r := range n.table.MeshRoutes() {
		hop, _ := r.NextHop()
		row := describe(r.Prefix, hop)
		alternates, detour := n.paths.Alternates(r.Prefix)
		for _, a := range alternates {
			row.Alternates = append(row.Alternates, control.Alternate{NextHop: a.Address, Interface: n.profile.Name(a.Interface), InUse: a == detour})
		}
		routes = append(routes, row)
	}
	for _, f := range n.balancer.Flows(now) {
		prefix := n.table.RouteFor(f.Destination).Prefix
		// A flow that ends here has no row.
		if i := slices.IndexFunc(routes, func(r control.Route) bool { return r.Destination == prefix }); i >= 0 {
			routes[i].Flows = append(routes[i].Flows, n.describeFlow(f))
		}
	}
	return routes
}

func (n *Node) describeFlow(f balance.Status) control.Flow {
	row := control.Flow{
		Source: f.Source, Destination: f.Destination, Stage: string(f.Stage), Reason: string(f.Reason),
		Price: finite(f.Price), Held: f.Held, Rate: uint64(8 * f.Rate), OnePathRate: uint64(8 * f.Plain),
	}
	for _, p := range f.Paths {
		row.Paths = append(row.Paths, control.Share{
			NextHop: p.Address, Interface: n.profile.Name(p.Interface), Share: p.Share, Price: finite(p.Price), Delay: control.InMilliseconds(p.Delay),
		})
	}
	return row
}

func finite(price balance.Price) *int {
	if price == balance.Infinite {
		return nil
	}
	return new(int(price))
}
