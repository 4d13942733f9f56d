package kernel

import (
	"fmt"
	"math"
	"net/netip"
	"time"

	"github.com/google/nftables"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/ulfra/ulfra/internal/bridge"
	"github.com/ulfra/ulfra/salvage"
)

// Bridges are routes in a table of their own, which only the packets that our
// nftables rules mark can reach. The marking ends by itself, so a bridge cannot outlive its time.
const (
	BridgeProtocol = 157
	BridgeTable    = 654
	bridgePriority = 654 // of the rule
)

// catchMetric is worse than any daemon's, and better than babeld's retraction.
const catchMetric = math.MaxInt32 - 1

// Bridges writes their routes.
type Bridges struct{ handle *netlink.Handle }

func bridgeRule(family int) *netlink.Rule {
	rule := netlink.NewRule()
	rule.Family, rule.Priority, rule.Table, rule.Mark, rule.Mask = family, bridgePriority, BridgeTable, markBridged, new(uint32(markBridged))
	return rule
}

// OpenBridges changes nothing yet.
func OpenBridges() (*Bridges, error) {
	handle, err := netlink.NewHandle(unix.NETLINK_ROUTE)
	if err != nil {
		return nil, fmt.Errorf("cannot write routes: %w", err)
	}
	return &Bridges{handle}, nil
}

// AddRules adds those that lead to the table. Catch needs none.
func (b *Bridges) AddRules() error {
	if err := b.handle.RuleAdd(bridgeRule(netlink.FAMILY_V4)); err != nil {
		return fmt.Errorf("cannot add a routing rule: %w", err)
	}
	_ = b.handle.RuleAdd(bridgeRule(netlink.FAMILY_V6)) // the kernel may have no IPv6
	return nil
}

// Close removes the rules and the routes.
func (b *Bridges) Close() error {
	b.handle.Close()
	return sweepBridges()
}

func sweepBridges() error {
	for _, family := range []int{netlink.FAMILY_V4, netlink.FAMILY_V6} {
		_ = netlink.RuleDel(bridgeRule(family)) // there may be none
	}
	return sweep(BridgeProtocol)
}

func bridgeRoute(destination netip.Addr) *netlink.Route {
	route := newRoute(BridgeProtocol, netip.PrefixFrom(destination, destination.BitLen()), routeMetric)
	route.Table = BridgeTable
	return route
}

// Begin writes a bridge's route, in the place of any that its destination had.
func (b *Bridges) Begin(s bridge.Span) error {
	return b.handle.RouteReplace(through(bridgeRoute(s.Destination), s.Destination.Is4(), s.Via))
}

// End undoes Begin.
func (b *Bridges) End(s bridge.Span) error {
	return ignoreGone(b.handle.RouteDel(anyScope(bridgeRoute(s.Destination))))
}

// Catch writes a route that draws the packets of one that has vanished.
func (b *Bridges) Catch(r salvage.Route) error {
	route := newRoute(BridgeProtocol, r.Prefix, catchMetric)
	route.LinkIndex, route.Src = r.Interface, r.Source.AsSlice()
	return b.handle.RouteAdd(route)
}

// Uncatch undoes Catch.
func (b *Bridges) Uncatch(r salvage.Route) error {
	return ignoreGone(b.handle.RouteDel(anyScope(newRoute(BridgeProtocol, r.Prefix, catchMetric))))
}

// Bridge sets the destinations whose packets are marked for the bridges' table.
func (t *Table) Bridge(now time.Time, spans []bridge.Span) error {
	for _, f := range t.families {
		var elements []nftables.SetElement
		for _, s := range spans {
			if s.Destination.BitLen() == 8*int(f.destination.Len) {
				elements = append(elements, nftables.SetElement{Key: s.Destination.AsSlice(), Timeout: max(s.Until.Sub(now), time.Millisecond)})
			}
		}
		if t.conn.FlushSet(f.bridged); len(elements) > 0 {
			if err := t.conn.SetAddElements(f.bridged, elements); err != nil {
				return err
			}
		}
	}
	if err := t.commit(); err != nil {
		return err
	}
	return t.reconsider(t.families...)
}

// NextHopAddress returns the address by which a neighbour on the interface can route to the destination through this node.
func NextHopAddress(iface int, destination netip.Addr) (best netip.Addr) {
	for _, address := range Addresses(iface) {
		switch {
		case address.Is4() && destination.Is4():
			return address
		case address.Is6() && address.IsLinkLocalUnicast() && !best.IsValid():
			best = address
		}
	}
	return best
}
