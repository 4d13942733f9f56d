package kernel

import (
	"errors"
	"fmt"
	"net/netip"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/ulfra/ulfra/salvage"
)

// The marks of a detour and of a pin: `ip route show proto 155`.
const (
	DetourProtocol = 155
	PinProtocol    = 156
	pinMetric      = 1
)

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

// Close ends every detour and pin.
func (d *Detours) Close() error {
	d.handle.Close()
	return errors.Join(sweep(DetourProtocol), sweep(PinProtocol))
}

// Begin sends a route's packets to another hop.
func (d *Detours) Begin(r salvage.Route, via salvage.Hop) error {
	route := newRoute(DetourProtocol, r.Prefix, int(r.Metric-1))
	route.Src = r.Source.AsSlice()
	return d.handle.RouteAdd(through(route, r.Prefix.Addr().Is4(), via))
}

// End undoes Begin.
func (d *Detours) End(r salvage.Route) error {
	return ignoreGone(d.handle.RouteDel(anyScope(newRoute(DetourProtocol, r.Prefix, int(r.Metric-1)))))
}

func pin(hop salvage.Hop) *netlink.Route {
	route := newRoute(PinProtocol, netip.PrefixFrom(hop.Address, hop.Address.BitLen()), pinMetric)
	route.LinkIndex = hop.Interface
	return route
}

// Pin routes a neighbour's own address straight to it. The kernel sends a copy by that route.
func (d *Detours) Pin(hop salvage.Hop) error { return d.handle.RouteAdd(pin(hop)) }

// Unpin undoes Pin.
func (d *Detours) Unpin(hop salvage.Hop) error {
	return ignoreGone(d.handle.RouteDel(anyScope(pin(hop))))
}
