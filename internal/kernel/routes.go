package kernel

import (
	"errors"
	"fmt"
	"net"
	"net/netip"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/ulfra/ulfra/salvage"
)

// RouteProtocol marks our routes: `ip route show proto 154`.
const RouteProtocol = 154

// Our metrics are unusual ones, so that writing a route replaces no other's,
// and an operator's static route wins. So does an uplink, over a gateway in the mesh.
const (
	routeMetric   = 654
	defaultMetric = 65300
	prefixMetric  = 65400
)

// Routes writes our routes.
type Routes struct {
	handle *netlink.Handle
	source net.IP
}

// OpenRoutes returns a writer of routes whose packets get the source address.
func OpenRoutes(source netip.Addr) (*Routes, error) {
	handle, err := netlink.NewHandle(unix.NETLINK_ROUTE)
	if err != nil {
		return nil, fmt.Errorf("cannot write routes: %w", err)
	}
	return &Routes{handle, source.AsSlice()}, nil
}

// Close removes all our routes.
func (r *Routes) Close() error {
	r.handle.Close()
	return sweep(RouteProtocol)
}

func newRoute(protocol netlink.RouteProtocol, prefix netip.Prefix, metric int) *netlink.Route {
	return &netlink.Route{
		Dst:      &net.IPNet{IP: prefix.Addr().AsSlice(), Mask: net.CIDRMask(prefix.Bits(), prefix.Addr().BitLen())},
		Protocol: protocol, Priority: metric, Scope: netlink.SCOPE_LINK,
	}
}

func through(route *netlink.Route, isIPv4 bool, via salvage.Hop) *netlink.Route {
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
		return newRoute(RouteProtocol, destination, defaultMetric)
	}
	return newRoute(RouteProtocol, destination, routeMetric)
}

// Set routes a destination through a neighbour.
func (r *Routes) Set(destination netip.Prefix, iface int, via netip.Addr) error {
	route := foundRoute(destination)
	route.LinkIndex, route.Src = iface, r.source
	if !destination.IsSingleIP() || via != destination.Addr() {
		route.Gw, route.Scope, route.Flags = via.AsSlice(), netlink.SCOPE_UNIVERSE, unix.RTNH_F_ONLINK
	}
	return r.handle.RouteReplace(route)
}

// Delete removes the route of Set, if the kernel still has it.
func (r *Routes) Delete(destination netip.Prefix) error {
	return ignoreGone(r.handle.RouteDel(anyScope(foundRoute(destination))))
}

// Attract routes a prefix to an interface. Without some route, a packet for an
// unknown destination would be refused before it could be held. Each interface
// needs a rank of its own.
func (r *Routes) Attract(prefix netip.Prefix, iface, rank int) error {
	route := newRoute(RouteProtocol, prefix, prefixMetric+rank)
	route.LinkIndex, route.Src = iface, r.source
	return r.handle.RouteReplace(route)
}

// SweepRoutes removes our routes, detours, pins and bridges, whichever run of the daemon wrote them.
func SweepRoutes() error {
	return errors.Join(sweep(DetourProtocol), sweep(PinProtocol), sweepBridges(), sweep(RouteProtocol))
}

func sweep(protocol netlink.RouteProtocol) (err error) {
	const attempts = 5 // a dump is interrupted if the table changes meanwhile
	for range attempts {
		// A whole netlink.Route is large, and there may be thousands.
		type found struct {
			destination   netip.Prefix
			metric, table int
		}
		var routes []found
		err = netlink.RouteListFilteredIter(netlink.FAMILY_ALL, &netlink.Route{Protocol: protocol}, netlink.RT_FILTER_PROTOCOL|netlink.RT_FILTER_TABLE, func(r netlink.Route) bool {
			bits, _ := r.Dst.Mask.Size()
			routes = append(routes, found{netip.PrefixFrom(toAddr(r.Dst.IP), bits), r.Priority, r.Table})
			return true
		})
		for _, f := range routes {
			route := anyScope(newRoute(protocol, f.destination, f.metric))
			route.Table = f.table
			err = errors.Join(err, ignoreGone(netlink.RouteDel(route)))
		}
		if !errors.Is(err, netlink.ErrDumpInterrupted) {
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
