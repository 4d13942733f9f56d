package fib

import (
	"net/netip"
	"slices"
	"unique"

	"github.com/ulfra/ulfra/internal/base/mesh"
)

// RouteKind says where a route leads.
type RouteKind uint8

// The kinds of route.
const (
	Mesh      RouteKind = iota // out of watched interfaces
	Elsewhere                  // out of another one
	Own                        // to this node, or a broadcast address
	Reject                     // unreachable, prohibit or blackhole
)

// MaxECMP is how many next hops of one route are followed.
const MaxECMP = 8

// Scope says which packets can meet a route. The zero value is the main and local tables, from any source.
type Scope struct {
	Table uint32
	From  netip.Prefix
}

// Route is a route of the kernel, whoever wrote it.
type Route struct {
	Prefix    netip.Prefix
	Kind      RouteKind
	Interface int
	Gateway   netip.Addr // invalid if the destination is on the link
	Metric    uint32
	Source    netip.Addr // that it gives local packets, if it names one
	Scope     Scope

	ecmp unique.Handle[[MaxECMP]mesh.Hop] // set by Over
}

// NextHop returns the neighbour that a mesh route leads to, if it has one; of several, the first.
func (r Route) NextHop() (mesh.Hop, bool) {
	return HopOf(r, r.Prefix.Addr()), r.Kind == Mesh && (r.Gateway.IsValid() || r.Prefix.IsSingleIP())
}

// Over returns the route with several next hops of equal cost, all in the mesh.
func (r Route) Over(hops ...mesh.Hop) Route {
	var ecmp [MaxECMP]mesh.Hop
	copy(ecmp[:], hops)
	r.Kind, r.Interface, r.Gateway, r.ecmp = Mesh, hops[0].Interface, hops[0].Address, unique.Make(ecmp)
	return r
}

func (r Route) isECMP() bool { return r.ecmp != Route{}.ecmp }

// Hops returns all the neighbours that a mesh route leads to.
func (r Route) Hops() []mesh.Hop {
	if r.isECMP() {
		ecmp := r.ecmp.Value()
		return slices.DeleteFunc(ecmp[:], func(hop mesh.Hop) bool { return hop == mesh.Hop{} })
	}
	if hop, ok := r.NextHop(); ok {
		return []mesh.Hop{hop}
	}
	return nil
}

// HopOf returns the neighbour to which a route sends a destination's packets: its gateway, or else the destination itself.
func HopOf(r Route, destination netip.Addr) mesh.Hop {
	if r.Gateway.IsValid() {
		return mesh.Hop{Interface: r.Interface, Address: r.Gateway}
	}
	return mesh.Hop{Interface: r.Interface, Address: destination}
}

// Host returns the prefix that holds just the address.
func Host(address netip.Addr) netip.Prefix { return netip.PrefixFrom(address, address.BitLen()) }
