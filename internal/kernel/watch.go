// Package kernel is ulfra's plumbing in the network stack: it follows routes
// and neighbours, diverts packets to a queue, sends them on, and puts back
// everything that it changed. It decides nothing, and knows none of the node's features.
package kernel

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/ulfra/ulfra/internal/fib"
	"github.com/ulfra/ulfra/internal/kernel/routes"
	"github.com/ulfra/ulfra/internal/mesh"
)

// settle is how long after a change of link or address the routes are read
// again. IPv4 removes routes then without a word, and after telling of the change.
const settle = 50 * time.Millisecond

// Neighbour is an entry of the kernel's neighbour table.
type Neighbour struct {
	Interface int
	Address   netip.Addr
	MAC       [6]byte
	Confirmed bool // it has just answered
	Failed    bool // it did not, and MAC is not set
}

// Watcher follows the routing and neighbour tables. It calls its functions
// from one goroutine.
type Watcher struct {
	Interfaces []int // those of the mesh

	Routes       func([]fib.Route) // the whole table
	RouteAdded   func(r fib.Route, replaces bool)
	RouteDeleted func(fib.Route)
	Neighbour    func(Neighbour)
	// Carrier tells whether a mesh interface can send: at the start, and on each change.
	Carrier func(iface int, running bool)

	running map[int]bool
	ecmp    map[netip.Prefix]bool // IPv6 prefixes whose route has several hops
}

// Run follows the kernel until the context ends. If it falls behind, it reads
// the tables afresh.
func (w *Watcher) Run(ctx context.Context) error {
	w.running = map[int]bool{}
	for ctx.Err() == nil {
		if err := w.follow(ctx); err != nil && !errors.Is(err, netlink.ErrDumpInterrupted) {
			return fmt.Errorf("cannot follow the routing table: %w", err)
		}
		select {
		case <-ctx.Done():
		case <-time.After(settle):
		}
	}
	return nil
}

// subscribe starts a subscription. Its goroutine ends only when drained, which
// the returned function does once done is closed.
func subscribe[T netlink.RouteUpdate | netlink.NeighUpdate | netlink.LinkUpdate | netlink.AddrUpdate](
	start func(chan<- T, <-chan struct{}) error, done <-chan struct{}, failure *error,
) (updates chan T, drain func()) {
	updates = make(chan T, 16)
	if err := start(updates, done); err != nil {
		*failure = err
		return nil, func() {}
	}
	return updates, func() {
		for range updates {
		}
	}
}

// follow returns nil when a subscription overflows.
func (w *Watcher) follow(ctx context.Context) (err error) {
	done := make(chan struct{})
	routes, drainRoutes := subscribe(netlink.RouteSubscribe, done, &err)
	defer drainRoutes()
	neighbours, drainNeighbours := subscribe(netlink.NeighSubscribe, done, &err)
	defer drainNeighbours()
	links, drainLinks := subscribe(netlink.LinkSubscribe, done, &err)
	defer drainLinks()
	addresses, drainAddresses := subscribe(netlink.AddrSubscribe, done, &err)
	defer drainAddresses()
	defer close(done)
	if err == nil {
		err = w.dump()
	}
	var reread <-chan time.Time
	for open := true; open && err == nil; {
		changed := false
		select {
		case <-ctx.Done():
			return nil
		case u, ok := <-routes:
			// IPv6 adds and removes the hops of one route singly, and does not say that others remain.
			open, changed = ok, u.Family == netlink.FAMILY_V6 && w.isECMP(u)
			w.routeChanged(u)
		case u, ok := <-neighbours:
			open = ok
			if u.Type == unix.RTM_NEWNEIGH {
				w.neighbourChanged(u.Neigh)
			}
		case u, ok := <-links:
			open, changed = ok, u.Change != 0
			if ok && u.Family != unix.AF_BRIDGE {
				w.linkChanged(int(u.Index), u.Header.Type == unix.RTM_NEWLINK && hasCarrier(u.Flags))
			}
		case u, ok := <-addresses:
			open, changed = ok, !u.NewAddr
		case <-reread:
			reread, err = nil, w.dumpRoutes()
		}
		if changed && reread == nil {
			reread = time.After(settle)
		}
	}
	return err
}

func (w *Watcher) dump() error {
	for _, index := range w.Interfaces {
		link, err := netlink.LinkByIndex(index)
		w.linkChanged(index, err == nil && hasCarrier(link.Attrs().RawFlags))
		entries, err := netlink.NeighList(index, netlink.FAMILY_ALL)
		if err != nil {
			return err
		}
		for _, n := range entries {
			w.neighbourChanged(n)
		}
	}
	return w.dumpRoutes()
}

func (w *Watcher) dumpRoutes() error {
	var routes []fib.Route
	w.ecmp = map[netip.Prefix]bool{}
	err := netlink.RouteListFilteredIter(netlink.FAMILY_ALL, &netlink.Route{}, netlink.RT_FILTER_TABLE, func(r netlink.Route) bool {
		if route, ok := w.convert(r); ok {
			routes = append(routes, route)
			if len(r.MultiPath) > 0 {
				w.ecmp[route.Prefix] = true
			}
		}
		return len(routes) <= fib.MaxRoutes
	})
	if err == nil {
		w.Routes(routes)
	}
	return err
}

// hasCarrier does not wait for IFF_RUNNING, which the kernel may set a second
// later. Meanwhile the interface would lack the route that draws packets to it.
func hasCarrier(flags uint32) bool { return flags&unix.IFF_LOWER_UP != 0 }

func (w *Watcher) linkChanged(index int, running bool) {
	if was, known := w.running[index]; slices.Contains(w.Interfaces, index) && (!known || was != running) {
		w.running[index] = running
		w.Carrier(index, running)
	}
}

func (w *Watcher) isECMP(u netlink.RouteUpdate) bool {
	route, ok := w.convert(u.Route)
	return ok && (len(u.MultiPath) > 0 || w.ecmp[route.Prefix])
}

func (w *Watcher) routeChanged(u netlink.RouteUpdate) {
	switch route, ok := w.convert(u.Route); {
	case !ok:
	case u.Type == unix.RTM_NEWROUTE:
		w.RouteAdded(route, u.NlFlags&unix.NLM_F_REPLACE != 0)
	default:
		w.RouteDeleted(route)
	}
}

func (w *Watcher) neighbourChanged(n netlink.Neigh) {
	address := toAddr(n.IP)
	if !slices.Contains(w.Interfaces, n.LinkIndex) || !address.IsValid() {
		return
	}
	entry := Neighbour{Interface: n.LinkIndex, Address: address, Confirmed: n.State == netlink.NUD_REACHABLE}
	switch {
	case n.State == netlink.NUD_FAILED:
		entry.Failed = true
	case len(n.HardwareAddr) == len(entry.MAC) && n.State != netlink.NUD_NOARP:
		entry.MAC = [6]byte(n.HardwareAddr)
	default:
		return
	}
	w.Neighbour(entry)
}

// convert keeps the routes that an ordinary lookup can meet: the main and local
// tables. The node knows of its detours and bypasses before the kernel does.
func (w *Watcher) convert(r netlink.Route) (fib.Route, bool) {
	isIP := r.Family == netlink.FAMILY_V4 || r.Family == netlink.FAMILY_V6
	if !isIP || r.Dst == nil || r.Tos != 0 || r.Protocol == routes.DetourProtocol || r.Protocol == routes.BypassProtocol || (r.Table != unix.RT_TABLE_MAIN && r.Table != unix.RT_TABLE_LOCAL) {
		return fib.Route{}, false
	}
	route := fib.Route{
		Prefix: routes.Destination(r), Kind: fib.Elsewhere,
		Interface: r.LinkIndex, Gateway: gateway(r.Gw, r.Via), Metric: uint32(r.Priority), Source: toAddr(r.Src),
	}
	switch r.Type {
	case unix.RTN_UNICAST:
		if slices.Contains(w.Interfaces, r.LinkIndex) {
			route.Kind = fib.Mesh
		} else if hops := w.meshHops(r.MultiPath); len(hops) > 0 {
			route = route.Over(hops...)
		}
	case unix.RTN_UNREACHABLE, unix.RTN_PROHIBIT, unix.RTN_BLACKHOLE, unix.RTN_THROW:
		route.Kind = fib.Reject
	default:
		route.Kind = fib.Own
	}
	return route, route.Prefix.IsValid()
}

// meshHops returns none if one of them leads elsewhere.
func (w *Watcher) meshHops(all []*netlink.NexthopInfo) (hops []mesh.Hop) {
	for _, n := range all {
		hop := mesh.Hop{Interface: n.LinkIndex, Address: gateway(n.Gw, n.Via)}
		if !slices.Contains(w.Interfaces, hop.Interface) || !hop.Address.IsValid() {
			return nil
		}
		hops = append(hops, hop)
	}
	return hops
}

func gateway(plain net.IP, other netlink.Destination) netip.Addr {
	if via, ok := other.(*netlink.Via); ok {
		return toAddr(via.Addr)
	}
	return toAddr(plain)
}

// Resolve has the kernel find a neighbour's hardware address, as a packet for it would.
func Resolve(hop mesh.Hop) error {
	return netlink.NeighSet(&netlink.Neigh{LinkIndex: hop.Interface, IP: hop.Address.AsSlice(), Flags: unix.NTF_USE})
}

func toAddr(ip net.IP) netip.Addr {
	address, _ := netip.AddrFromSlice(ip)
	return address.Unmap()
}
