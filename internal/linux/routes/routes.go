// Package routes writes ulfra's routes into the kernel, and removes them. It needs rtnetlink alone.
package routes

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/ulfra/ulfra/internal/base/mesh"
)

// The protocol numbers that mark our routes, as in `ip route show proto 154`.
const (
	AODVProtocol      = 154
	DetourProtocol    = 155
	NeighbourProtocol = 156
	BypassProtocol    = 157 // and the placeholders of withdrawn routes
)

// Our metrics are unusual ones, so that writing a route replaces no other's,
// and an operator's static route wins. So does an uplink, over a gateway in the mesh.
const (
	routeMetric   = 654
	defaultMetric = 65300
	prefixMetric  = 65400
)

// Writer writes AODV's routes.
type Writer struct {
	handle handle
	source net.IP
}

// OpenWriter returns a writer of routes whose packets get the source address.
func OpenWriter(source netip.Addr) (*Writer, error) {
	handle, err := openHandle()
	return &Writer{handle, source.AsSlice()}, err
}

// handle has the few calls that we make of a netlink.Handle. Were that type itself a field
// here, the linker would keep all its methods: 0.9 MB of a small router's flash.
type handle struct {
	RouteAdd, RouteReplace, RouteDel func(*netlink.Route) error
	RuleAdd                          func(*netlink.Rule) error
	Close                            func()
}

func openHandle() (handle, error) {
	h, err := netlink.NewHandle(unix.NETLINK_ROUTE)
	if err != nil {
		return handle{}, fmt.Errorf("cannot write routes: %w", err)
	}
	return handle{h.RouteAdd, h.RouteReplace, h.RouteDel, h.RuleAdd, h.Close}, nil
}

// Close removes all those routes.
func (r *Writer) Close() error {
	r.handle.Close()
	return sweep(AODVProtocol)
}

func newRoute(protocol netlink.RouteProtocol, prefix netip.Prefix, metric int) *netlink.Route {
	return &netlink.Route{
		Dst:      &net.IPNet{IP: prefix.Addr().AsSlice(), Mask: net.CIDRMask(prefix.Bits(), prefix.Addr().BitLen())},
		Protocol: protocol, Priority: metric, Scope: netlink.SCOPE_LINK,
	}
}

func through(route *netlink.Route, isIPv4 bool, via mesh.Hop) *netlink.Route {
	route.LinkIndex, route.Scope, route.Flags = via.Interface, netlink.SCOPE_UNIVERSE, unix.RTNH_F_ONLINK
	if isIPv4 && via.Address.Is6() {
		route.Via = &netlink.Via{AddrFamily: netlink.FAMILY_V6, Addr: via.Address.AsSlice()}
	} else {
		route.Gw = via.Address.AsSlice()
	}
	return route
}

// anyScope is for deleting a route.
func anyScope(route *netlink.Route) *netlink.Route {
	route.Scope = netlink.SCOPE_NOWHERE
	return route
}

func foundRoute(destination netip.Prefix) *netlink.Route {
	if destination.Bits() == 0 {
		return newRoute(AODVProtocol, destination, defaultMetric)
	}
	return newRoute(AODVProtocol, destination, routeMetric)
}

// Set routes a destination through a neighbour.
func (r *Writer) Set(destination netip.Prefix, iface int, via netip.Addr) error {
	route := foundRoute(destination)
	route.LinkIndex, route.Src = iface, r.source
	if !destination.IsSingleIP() || via != destination.Addr() {
		route.Gw, route.Scope, route.Flags = via.AsSlice(), netlink.SCOPE_UNIVERSE, unix.RTNH_F_ONLINK
	}
	return r.handle.RouteReplace(route)
}

// Delete removes the route of Set, if the kernel still has it.
func (r *Writer) Delete(destination netip.Prefix) error {
	return ignoreGone(r.handle.RouteDel(anyScope(foundRoute(destination))))
}

// Attract routes a prefix to an interface. Without some route, a packet for an
// unknown destination would be refused before it could be held. Each interface
// needs a rank of its own.
func (r *Writer) Attract(prefix netip.Prefix, iface, rank int) error {
	route := newRoute(AODVProtocol, prefix, prefixMetric+rank)
	route.LinkIndex, route.Src = iface, r.source
	return r.handle.RouteReplace(route)
}

// Sweep removes all our routes and rules, whichever run of the daemon wrote them.
func Sweep() error { return errors.Join(SweepOverrides(), sweep(AODVProtocol)) }

func sweep(protocols ...uint8) error {
	reader, err := OpenReader()
	if err != nil {
		return err
	}
	defer reader.Close()
	const attempts = 5 // a dump is interrupted if the table changes meanwhile
	for range attempts {
		var ours []Entry
		err = reader.Dump(func(e Entry) {
			if slices.Contains(protocols, e.Protocol) {
				ours = append(ours, e)
			}
		})
		for _, e := range ours {
			route := anyScope(newRoute(netlink.RouteProtocol(e.Protocol), e.Prefix, int(e.Metric)))
			route.Table = int(e.Table)
			err = errors.Join(err, ignoreGone(netlink.RouteDel(route)))
		}
		if !errors.Is(err, ErrInterrupted) {
			break
		}
	}
	if err != nil {
		return fmt.Errorf("cannot remove our routes: %w", err)
	}
	return nil
}

func ignoreGone(err error) error {
	if errors.Is(err, unix.ESRCH) {
		return nil
	}
	return err
}
