package kernel

import (
	"fmt"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/ulfra/ulfra/salvage"
)

// DetourProtocol marks a detour: `ip route show proto 155`.
const DetourProtocol = 155

// Detours writes routes that stand in for others, one step better in metric.
type Detours struct{ handle *netlink.Handle }

// OpenDetours changes nothing yet.
func OpenDetours() (*Detours, error) {
	handle, err := netlink.NewHandle(unix.NETLINK_ROUTE)
	if err != nil {
		return nil, fmt.Errorf("cannot write routes: %w", err)
	}
	return &Detours{handle}, nil
}

// Close ends every detour.
func (d *Detours) Close() error {
	d.handle.Close()
	return sweep(DetourProtocol)
}

// Begin sends a route's packets to another hop.
func (d *Detours) Begin(r salvage.Route, via salvage.Hop) error {
	route := newRoute(DetourProtocol, r.Prefix, int(r.Metric-1))
	route.LinkIndex, route.Src, route.Scope, route.Flags = via.Interface, r.Source.AsSlice(), netlink.SCOPE_UNIVERSE, unix.RTNH_F_ONLINK
	if via.Address.Is6() && r.Prefix.Addr().Is4() {
		route.Via = &netlink.Via{AddrFamily: netlink.FAMILY_V6, Addr: via.Address.AsSlice()}
	} else {
		route.Gw = via.Address.AsSlice()
	}
	return d.handle.RouteAdd(route)
}

// End undoes Begin.
func (d *Detours) End(r salvage.Route) error {
	return ignoreGone(d.handle.RouteDel(anyScope(newRoute(DetourProtocol, r.Prefix, int(r.Metric-1)))))
}
