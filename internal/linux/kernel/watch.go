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

	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/core/fib"
	"github.com/ulfra/ulfra/internal/linux/routes"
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
		if err := w.follow(ctx); err != nil && !errors.Is(err, netlink.ErrDumpInterrupted) && !errors.Is(err, routes.ErrInterrupted) {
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
func subscribe[T routes.Change | netlink.NeighUpdate | netlink.LinkUpdate | netlink.AddrUpdate](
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

func subscribeToRoutes(changes chan<- routes.Change, done <-chan struct{}) error {
	reader, err := routes.OpenFollower()
	if err != nil {
		return err
	}
	go func() {
		<-done
		reader.Close()
	}()
	go func() {
		defer close(changes)
		_ = reader.Follow(func(c routes.Change) { changes <- c }) // whatever has ended it, the tables are read afresh
	}()
	return nil
}

// follow returns nil when a subscription overflows.
func (w *Watcher) follow(ctx context.Context) (err error) {
	done := make(chan struct{})
	changes, drainRoutes := subscribe(subscribeToRoutes, done, &err)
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
		case u, ok := <-changes:
			// IPv6 adds and removes the hops of one route singly, and does not say that others remain.
			open, changed = ok, u.Prefix.Addr().Is6() && (len(u.Hops) > 1 || w.ecmp[u.Prefix])
			if ok {
				w.routeChanged(u)
			}
		case u, ok := <-neighbours:
			open = ok
			if u.Type == unix.RTM_NEWNEIGH {
				w.neighbourChanged(u.Neigh)
			}
		case u, ok := <-links:
			open, changed = ok, u.Change != 0
			if ok && u.Family != unix.AF_BRIDGE && u.Flags&unix.IFF_UP == 0 && w.running[int(u.Index)] {
				err = w.takenDown(int(u.Index))
			} else if ok && u.Family != unix.AF_BRIDGE {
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

// takenDown tells of a mesh interface together with the routes that are left. Until then the packets that have lost theirs are not held.
func (w *Watcher) takenDown(index int) error {
	_, _ = netlink.LinkByIndex(index) // the answer waits for the lock under which the kernel removes them
	left, err := w.readRoutes()
	w.linkChanged(index, false)
	if err == nil {
		w.Routes(left)
	}
	return err
}

func (w *Watcher) dumpRoutes() error {
	all, err := w.readRoutes()
	if err == nil {
		w.Routes(all)
	}
	return err
}

// readRoutes stops one past the limit, but for this node's own addresses.
func (w *Watcher) readRoutes() (all []fib.Route, err error) {
	reader, err := routes.OpenReader()
	if err != nil {
		return nil, err
	}
	defer reader.Close()
	w.ecmp = map[netip.Prefix]bool{}
	err = reader.Dump(func(e routes.Entry) {
		if !isCopied(e) || (len(all) > fib.MaxListed && (e.Type != unix.RTN_LOCAL || len(all) > fib.MaxRoutes)) {
			return
		}
		if len(e.Hops) > 1 {
			w.ecmp[e.Prefix] = true
		}
		all = append(all, convert(e, w.Interfaces))
	})
	return all, err
}

// isCopied leaves out our overrides, of which the node knows before the kernel does.
func isCopied(e routes.Entry) bool {
	return e.TOS == 0 && e.Protocol != routes.DetourProtocol && e.Protocol != routes.BypassProtocol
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

func (w *Watcher) routeChanged(c routes.Change) {
	switch {
	case !isCopied(c.Entry):
	case c.Added:
		w.RouteAdded(convert(c.Entry, w.Interfaces), c.Replaces)
	default:
		w.RouteDeleted(convert(c.Entry, w.Interfaces))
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

// Resolve has the kernel find a neighbour's hardware address, as a packet for it would.
func Resolve(hop mesh.Hop) error {
	return netlink.NeighSet(&netlink.Neigh{LinkIndex: hop.Interface, IP: hop.Address.AsSlice(), Flags: unix.NTF_USE})
}

// Verify has the kernel check at once the hardware address that it has for a neighbour, and look for another if that one is dead.
// By itself it would go on believing it for up to a minute.
func Verify(hop mesh.Hop) error {
	entries, err := netlink.NeighList(hop.Interface, netlink.FAMILY_ALL)
	for _, e := range entries {
		if toAddr(e.IP) == hop.Address && e.State&(netlink.NUD_REACHABLE|netlink.NUD_STALE|netlink.NUD_DELAY) != 0 {
			e.State = netlink.NUD_PROBE
			return netlink.NeighSet(&e)
		}
	}
	return err
}

// StandIn has packets that were routed straight to a hop go to another's hardware address, for as long as send runs.
func StandIn(hop mesh.Hop, mac mesh.MAC, send func() error) error {
	entry := &netlink.Neigh{LinkIndex: hop.Interface, IP: hop.Address.AsSlice(), HardwareAddr: mac[:], State: netlink.NUD_NOARP}
	if err := netlink.NeighSet(entry); err != nil {
		return err
	}
	// Deleting the entry would be reported as a neighbour that has failed.
	defer func() {
		_ = netlink.NeighSet(&netlink.Neigh{LinkIndex: entry.LinkIndex, IP: entry.IP, State: netlink.NUD_NONE})
	}()
	return send()
}

// IsResolving reports whether the kernel is still asking for a hop's hardware address, and so may have packets for it.
func IsResolving(hop mesh.Hop) bool {
	entries, _ := netlink.NeighList(hop.Interface, netlink.FAMILY_ALL) // then it is not
	return slices.ContainsFunc(entries, func(e netlink.Neigh) bool { return e.State == netlink.NUD_INCOMPLETE && toAddr(e.IP) == hop.Address })
}

func toAddr(ip net.IP) netip.Addr {
	address, _ := netip.AddrFromSlice(ip)
	return address.Unmap()
}
