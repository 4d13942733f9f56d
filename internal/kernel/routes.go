package kernel

import (
	"errors"
	"fmt"
	"net"
	"net/netip"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// RouteProtocol marks our routes: `ip route show proto 154`.
const RouteProtocol = 154

// Our metrics are unusual ones, so that writing a route replaces no other's,
// and an operator's static route wins.
const (
	hostMetric   = 654
	prefixMetric = 65400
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
	return SweepRoutes()
}

func ourRoute(prefix netip.Prefix, metric int) *netlink.Route {
	return &netlink.Route{
		Dst:      &net.IPNet{IP: prefix.Addr().AsSlice(), Mask: net.CIDRMask(prefix.Bits(), prefix.Addr().BitLen())},
		Protocol: RouteProtocol, Priority: metric, Scope: netlink.SCOPE_LINK,
	}
}

// SetHost routes one address through a neighbour.
func (r *Routes) SetHost(destination netip.Addr, iface int, via netip.Addr) error {
	route := ourRoute(netip.PrefixFrom(destination, destination.BitLen()), hostMetric)
	route.LinkIndex, route.Src = iface, r.source
	if via != destination {
		route.Gw, route.Scope, route.Flags = via.AsSlice(), netlink.SCOPE_UNIVERSE, unix.RTNH_F_ONLINK
	}
	return r.handle.RouteReplace(route)
}

// DeleteHost removes the route of SetHost, if the kernel still has it.
func (r *Routes) DeleteHost(destination netip.Addr) error {
	route := ourRoute(netip.PrefixFrom(destination, destination.BitLen()), hostMetric)
	route.Scope = netlink.SCOPE_NOWHERE // matches any
	return ignoreGone(r.handle.RouteDel(route))
}

// Attract routes a prefix to an interface. Without some route, a packet for an
// unknown destination would be refused before it could be held. Each interface
// needs a rank of its own.
func (r *Routes) Attract(prefix netip.Prefix, iface, rank int) error {
	route := ourRoute(prefix, prefixMetric+rank)
	route.LinkIndex, route.Src = iface, r.source
	return r.handle.RouteReplace(route)
}

// SweepRoutes removes our routes, whichever run of the daemon wrote them.
func SweepRoutes() (err error) {
	const attempts = 5 // a dump is interrupted if the table changes meanwhile
	for range attempts {
		var routes []netlink.Route
		routes, err = netlink.RouteListFiltered(netlink.FAMILY_V4, &netlink.Route{Protocol: RouteProtocol}, netlink.RT_FILTER_PROTOCOL)
		for _, route := range routes {
			route.Flags &= unix.RTNH_F_ONLINK
			err = errors.Join(err, ignoreGone(netlink.RouteDel(&route)))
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
