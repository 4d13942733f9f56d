package aodv

import (
	"net/netip"
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/base/mesh"
)

// Internet says what a node does about addresses outside the mesh's prefixes.
type Internet string

// The choices. The zero value is InternetOff.
const (
	InternetOff   Internet = "off"
	InternetUse   Internet = "use"   // it finds a gateway, and relays for others who do
	InternetShare Internet = "share" // it is a gateway while it has an uplink, and otherwise uses one
)

// All gateways answer for one destination, which messages name 0.0.0.0. Routes
// to it are as free of loops as any: the rule holds along each path, wherever that ends.
var (
	anywhere   = netip.IPv4Unspecified()
	everywhere = netip.PrefixFrom(anywhere, 0)
)

// prefixOf returns what a reply is a route to.
func prefixOf(name netip.Addr, bits uint8) netip.Prefix {
	switch {
	case name == anywhere:
		return everywhere
	case bits == 0:
		return netip.PrefixFrom(name, 32)
	}
	return netip.PrefixFrom(name, int(bits)).Masked()
}

func (r *Router) inMesh(addr netip.Addr) bool {
	return (addr.IsGlobalUnicast() || addr.IsLinkLocalUnicast()) &&
		slices.ContainsFunc(r.prefixes, func(p netip.Prefix) bool { return p.Contains(addr) })
}

// carriesInternet is false of a node with an uplink that it does not share: its
// kernel would send the neighbours' packets out there.
func (r *Router) carriesInternet() bool {
	return r.internet == InternetShare || (r.internet == InternetUse && !r.uplink)
}

// isName reports whether messages may speak of the address.
func (r *Router) isName(addr netip.Addr) bool {
	return r.inMesh(addr) || (addr == anywhere && r.carriesInternet())
}

// nameOf returns what messages call a packet's destination.
func (r *Router) nameOf(addr netip.Addr) (name netip.Addr, ok bool) {
	if r.inMesh(addr) {
		return addr, true
	}
	return anywhere, r.carriesInternet() && addr.Is4() && (addr.IsGlobalUnicast() || addr == anywhere)
}

// mayRoute refuses a subnet that reaches outside the mesh, or swallows this node.
func (r *Router) mayRoute(p netip.Prefix) bool {
	return p.IsSingleIP() || p == everywhere || (!slices.ContainsFunc(r.addresses, p.Contains) &&
		slices.ContainsFunc(r.prefixes, func(outer netip.Prefix) bool { return outer.Bits() <= p.Bits() && outer.Contains(p.Addr()) }))
}

// Claims returns the destinations that the router finds routes to.
func (r *Router) Claims() []netip.Prefix { return claims(r.prefixes, r.internet) }

func claims(prefixes []netip.Prefix, internet Internet) []netip.Prefix {
	if internet == InternetUse || internet == InternetShare {
		return append(slices.Clone(prefixes), everywhere)
	}
	return prefixes
}

// announce makes the node the router of a subnet (§7), with a sequence number of the subnet's own.
func (r *Router) announce(now time.Time, subnet netip.Prefix) {
	e := r.entry(subnet, subnet.Addr(), true)
	if e == nil {
		return
	}
	if e.valid {
		r.invalidate(now, e) // the kernel's route must go
	}
	e.own, e.hasSeq, e.hops = true, true, 0
	r.found(now, e)
}

// SetUplink says whether the node has a way to the Internet outside the mesh.
func (r *Router) SetUplink(now time.Time, uplink bool) {
	if uplink == r.uplink {
		return
	}
	r.uplink = uplink
	switch e := r.routes[everywhere]; {
	case uplink && r.internet == InternetShare:
		r.announce(now, everywhere)
	case e != nil && (e.own || e.valid):
		r.invalidate(now, e)
		r.queueError(e.lost(), mesh.Hop{})
	}
	r.discoveries = slices.DeleteFunc(r.discoveries, func(d *discovery) bool { return uplink && d.name == anywhere })
}
