package aodv

import (
	"net/netip"
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/base/deadline"
	"github.com/ulfra/ulfra/internal/base/mesh"
)

// A route to a subnet is also a choice of its router. Another gateway has another NAT, which ends every connection, and
// another router of a LAN may lead to other hosts. So a route in use keeps its router until that is really gone.

const (
	// exitPatience is how long a link is silent before its routes may move to another router. Hellos take from 1 to 2 s to find a failure.
	exitPatience = 1500 * time.Millisecond
	// shunTime is for how long a route keeps off a relay that has not passed its packets on.
	shunTime = 10 * time.Second
)

// loyalty is what keeps a route from moving.
type loyalty struct {
	awaitsEnd    time.Time // until when it waits for its router, though its link is down
	shunned      mesh.Hop
	shunnedUntil time.Time
	home         mesh.Hop // its next hop when a silence began, to which it returns if that is only a blink
	homeUntil    time.Time
	roams        bool // it is a LAN of this node's, whose routers are all alike
}

// keptEnd returns the router that a route must go on leading to, if any.
func (e *route) keptEnd(now time.Time) netip.Addr {
	if e != nil && e.end != anyRouter && ((e.valid && e.inUse(now)) || now.Before(e.awaitsEnd)) {
		return e.end
	}
	return netip.Addr{}
}

func (e *route) shuns(now time.Time) mesh.Hop {
	if e != nil && now.Before(e.shunnedUntil) {
		return e.shunned
	}
	return mesh.Hop{}
}

// anyRouter is the end of a route to a LAN whose routers are all alike.
var anyRouter = netip.IPv4Unspecified()

func differ(a, b netip.Addr) bool {
	return a.IsValid() && b.IsValid() && a != b && a != anyRouter && b != anyRouter
}

// refuses is false of the route's own next hop, whatever that offers: its packets go there already.
func (e *route) refuses(now time.Time, o offer) bool {
	return o.via == e.shuns(now) || (o.via != e.next && differ(e.keptEnd(now), o.end))
}

// Roams says that a client of one of this node's LANs is handed off between its routers. That shows them all to lead to the same
// hosts. So from then on this node answers as anyRouter, and a route need not wait for it.
func (r *Router) Roams(client netip.Addr) {
	if subnet := r.ownSubnet(client); subnet != nil && subnet.destination != everywhere {
		subnet.roams = true
	}
}

// endOf returns the name under which this node is the router of a subnet.
func (r *Router) endOf(subnet *route) netip.Addr {
	if subnet.roams {
		return anyRouter
	}
	return r.addresses[0]
}

// SetOutside names the prefixes that the kernel routes out of the mesh, such as a LAN that the node does not announce.
func (r *Router) SetOutside(prefixes []netip.Prefix) { r.outside = prefixes }

// keeps reports whether such a route would take the packets that this node was to relay.
// One that is wider than the mesh's prefix loses to AODV's routes.
func (r *Router) keeps(destination netip.Addr) bool {
	return slices.ContainsFunc(r.outside, func(p netip.Prefix) bool {
		return p.Contains(destination) &&
			slices.ContainsFunc(r.prefixes, func(m netip.Prefix) bool { return m.Contains(destination) && m.Bits() < p.Bits() })
	})
}

// staysOut reports whether a request is for a way that this node cannot be part of.
func (r *Router) staysOut(now time.Time, m rreq) bool {
	if subnet := r.ownSubnet(m.destination); subnet != nil {
		return differ(m.end, r.endOf(subnet)) || r.holdsBack(now, m)
	}
	return !r.isOwn(m.destination) &&
		(r.refusesTransit || r.keeps(m.destination) || r.isOwn(m.shunned) || differ(m.end, r.knownRoute(m.destination).keptEnd(now)))
}

// Shun takes a destination's route off a neighbour that has not passed its packets on, and keeps it off for a while.
func (r *Router) Shun(now time.Time, destination netip.Addr, relay mesh.Hop) {
	name, _ := r.nameOf(destination)
	e := r.validRoute(name)
	if e == nil || relay.Address == destination || relay.Address == e.end {
		return
	}
	e.shunned, e.shunnedUntil = relay, now.Add(shunTime)
	r.breakAt(now, e, relay, deadline.Latest(e.awaitsEnd, now.Add(exitPatience/2)))
}
