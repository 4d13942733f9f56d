package sim

import (
	"cmp"
	"maps"
	"math"
	"net/netip"
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/core/fib"
	"github.com/ulfra/ulfra/internal/core/node"
	"github.com/ulfra/ulfra/internal/lab/medium"
	"github.com/ulfra/ulfra/internal/lab/scene"
	"github.com/ulfra/ulfra/internal/proto/ippacket"
	"github.com/ulfra/ulfra/salvage"
)

// This file stands in for the kernel's routing, and for our nftables rules before and after it.

// usedFor is how long the kernel remembers that a flow has had a packet.
const usedFor = 2 * time.Second

// client stands in for a neighbour, as the sender of a packet from the LAN.
// The model has no NAT: the packet has the node's address from the start.
const client = -2

// fixedRoutes returns the node's address, its uplink and LAN, and the routes that draw packets to the radio.
// A packet that takes one of those is lost, unless it is held.
func (h *host) fixedRoutes() []fib.Route {
	routes := []fib.Route{{Prefix: fib.Host(scene.Address(h.number)), Kind: fib.Own}, {Prefix: scene.Prefix, Interface: radio}}
	isAODV := h.scheme.Daemon == Daemon{}
	if h.scene.IsGateway(h.number) {
		routes = append(routes, fib.Route{Prefix: fib.DefaultIPv4, Kind: fib.Elsewhere, Interface: wan, Gateway: scene.InternetAddress})
	} else if len(h.scene.Gateways) > 0 && isAODV {
		routes = append(routes, fib.Route{Prefix: fib.DefaultIPv4, Interface: radio, Metric: math.MaxUint16})
	}
	if h.scene.HasServerLAN(h.number) {
		routes = append(routes, fib.Route{Prefix: scene.ServerLAN, Kind: fib.Elsewhere, Interface: serverLAN})
	}
	if len(h.scene.Servers) > 0 && isAODV {
		routes = append(routes, fib.Route{Prefix: scene.ServerPrefix, Interface: radio, Metric: math.MaxUint16})
	}
	return routes
}

// routeTo returns the kernel's route, and whether the routing daemon has written it.
func (h *host) routeTo(destination netip.Addr) (best fib.Route, written bool) {
	for _, r := range h.fixed {
		if r.Prefix.Contains(destination) && r.Prefix.Bits() > best.Prefix.Bits() {
			best = r
		}
	}
	for _, prefix := range []netip.Prefix{fib.Host(destination), scene.ServerLAN, fib.DefaultIPv4} {
		r, has := h.routes[prefix]
		if has && prefix.Contains(destination) && (prefix.Bits() > best.Prefix.Bits() || (prefix == best.Prefix && r.Metric < best.Metric)) {
			return r, true
		}
	}
	return best, false
}

// lookup takes a detour before the route, and knows nothing of bypasses and placeholders.
func (h *host) lookup(s fib.Selector) fib.Route {
	route, written := h.routeTo(s.Destination)
	for _, o := range h.overrides {
		if written && o.Kind == fib.Detour && o.Prefix == route.Prefix {
			route.Gateway, route.Metric = o.Via.Address, o.Metric
		}
	}
	return route
}

func (h *host) bypassOf(s fib.Selector) (via mesh.Hop) {
	for _, o := range h.overrides {
		if o.Kind == fib.Bypass && o.Prefix.Addr() == s.Destination && o.From == s.Source && h.clock().Before(o.Until) {
			via = o.Via
		}
	}
	return via
}

func (h *host) isBypassed(s fib.Selector) bool { return h.bypassOf(s) != mesh.Hop{} }

// route returns the hop that the kernel chooses.
func (h *host) route(s fib.Selector) mesh.Hop {
	if h.isBypassed(s) {
		return h.bypassOf(s)
	}
	route := h.lookup(s)
	for _, o := range h.overrides {
		if o.Kind == fib.Withdrawn && o.Prefix.Contains(s.Destination) && !route.Prefix.IsValid() {
			return o.Via
		}
	}
	return fib.HopOf(route, s.Destination)
}

func selectorOf(from int, packet []byte) fib.Selector {
	header, _ := ippacket.Parse(packet)
	s := fib.Selector{Destination: header.Destination, Source: header.Source}
	if from == client {
		s.In = lan
	} else if from != medium.Nobody {
		s.In = radio
	}
	return s
}

// queues reports whether the lease lasts. The paper's design holds only what has no route.
func (h *host) queues(s fib.Selector) bool {
	_, routed := h.routeTo(s.Destination)
	return h.clock().Sub(h.filter.Lease.Renewed) < h.filter.Lease.For && (!routed || !h.scheme.Passive)
}

func (h *host) isHeld(s fib.Selector) bool {
	_, found := slices.BinarySearchFunc(h.filter.Selectors, s, fib.Selector.Compare)
	return found
}

func (h *host) isExpedited(packet []byte) bool {
	return slices.ContainsFunc(h.expedited, func(expedited fib.Expedited) bool {
		return expedited.Destination == selectorOf(medium.Nobody, packet).Destination && h.clock().Before(expedited.Until)
	})
}

// output takes a packet of this node's own, or one that it is to forward.
func (h *host) output(from int, packet []byte) {
	h.beforeRouting(from, packet, func() { h.routed(from, selectorOf(from, packet), packet) })
}

func (h *host) beforeRouting(from int, packet []byte, resume func()) {
	if s := selectorOf(from, packet); h.isHeld(s) && h.queues(s) {
		h.hold(from, packet, false, resume)
	} else {
		resume()
	}
}

func (h *host) routed(from int, s fib.Selector, packet []byte) {
	via := h.route(s)
	if via.Interface == wan && s.Destination != scene.InternetAddress {
		return
	}
	if via.Interface != radio {
		if header, _ := ippacket.Parse(packet); via.Interface != 0 {
			h.leaveMesh(header, packet)
		}
		return
	}
	caught := fib.Contains(h.filter.Unrouted, s.Destination) ||
		slices.Contains(h.filter.Destinations, s.Destination) || slices.Contains(h.filter.Hops, via)
	if caught && !h.isHeld(s) && h.queues(s) {
		h.hold(from, packet, true, func() { h.leave(from, via, packet) })
		return
	}
	h.used[fib.Traffic{Selector: s, Via: mesh.Hop{Address: via.Address}}] = h.now
	h.leave(from, via, packet)
}

// leave loses a packet that has been routed to no neighbour. Beside a daemon, the subnet's route does reach one that is in range.
func (h *host) leave(from int, via mesh.Hop, packet []byte) {
	if !scene.Prefix.Contains(via.Address) {
		return
	}
	s := selectorOf(from, packet)
	answersARP := h.scheme.Daemon != Daemon{} && h.air.Joined(h.number, scene.NodeAt(via.Address), h.now)
	if _, routed := h.routeTo(s.Destination); via.Address != s.Destination || routed || answersARP || h.isBypassed(s) {
		h.balance(from, packet, true, func() { h.transmit(scene.NodeAt(via.Address), ip, packet) })
	}
}

// hold gives the node a packet that the filter has stopped.
func (h *host) hold(from int, packet []byte, routed bool, resume func()) {
	p := node.Queued{
		Data: packet, Origin: salvage.Local, Interface: radio,
		Original: salvage.Original{Queued: true, QueueID: h.enqueue(resume), Routed: routed},
	}
	if from == client {
		p.Origin, p.Interface, p.Original.In = salvage.Ingress, 0, lan
	} else if from != medium.Nobody {
		p.Origin, p.Original.In, p.From = salvage.Transit, radio, linkTo(from)
	}
	if routed {
		p.Original.Out = radio
	}
	h.result.Queued++
	h.deliver(p)
}

// release lets the original go, unless it would keep a stale route.
func (h *host) release(r salvage.Release) {
	if r.Original.Queued {
		resume := h.dequeue(r.Original.QueueID)
		if r.Origin != salvage.Failed && (!r.Original.Routed || !r.Way.Moved) {
			resume()
			return
		}
	}
	h.leave(medium.Nobody, r.Way.Via, r.Data)
}

func (h *host) usage() node.Usage {
	maps.DeleteFunc(h.used, func(_ fib.Traffic, at time.Duration) bool { return h.now-at > usedFor })
	return slices.SortedFunc(maps.Keys(h.used), func(a, b fib.Traffic) int {
		return cmp.Or(cmp.Compare(h.used[a], h.used[b]), a.Compare(b.Selector), a.Via.Address.Compare(b.Via.Address))
	})
}
