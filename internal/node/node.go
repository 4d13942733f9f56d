// Package node joins the link monitor to the recovery manager, the multipath planner, the
// balancer and the bridger. Like them it is pure: the daemon gives it sockets and a clock.
package node

import (
	"net"
	"net/netip"
	"time"

	"github.com/ulfra/ulfra/driverhooks"
	"github.com/ulfra/ulfra/internal/balance"
	"github.com/ulfra/ulfra/internal/bridge"
	"github.com/ulfra/ulfra/internal/deadline"
	"github.com/ulfra/ulfra/internal/ippacket"
	"github.com/ulfra/ulfra/internal/multipath"
	"github.com/ulfra/ulfra/monitor"
	"github.com/ulfra/ulfra/plugin"
	"github.com/ulfra/ulfra/salvage"
	"github.com/ulfra/ulfra/veto"
)

// Work is what the node wants done.
type Work struct {
	salvage.Work
	Links  []monitor.Event
	Probes []monitor.Probe
	Trust  []monitor.TrustChange
	// Unknown are neighbours whose hardware address the kernel is to find.
	Unknown []monitor.Hop
	Paths   multipath.Work
	Bridges bridge.Work
	Balance balance.Work
	// Recalls are to be answered by Recalled, once the hold is in force.
	Recalls []Recall
	// Troubled is set along with Links: by interface, the neighbours that are not up.
	Troubled map[int][]driverhooks.MAC
}

// headStart is about what it takes to find an alternate.
const headStart = 10 * time.Millisecond

// Config says how a node responds to a failure.
type Config struct {
	LFN       veto.Timeout
	Salvage   bool
	Upstream  bool // what a relay acknowledged just before it failed is sent again
	Multipath multipath.Mode
	// BridgeAfter is the time that a routing daemon gets to find a route, before a bridge is sought.
	BridgeAfter time.Duration
	Seed        uint64
}

// Node is the state of one mesh node. One goroutine must own it.
type Node struct {
	Monitor *monitor.Monitor
	Salvage *salvage.Manager
	Paths   *multipath.Planner
	Bridges *bridge.Bridger
	Balance *balance.Balancer

	upstream bool
	doubts   map[monitor.Key]time.Time // that await their link's verdict
	retry    time.Time
}

// New returns a node that knows no links and no routes.
func New(c Config) *Node {
	manager := salvage.New(c.Salvage)
	isNextHop := func(hop monitor.Hop) bool { return manager.IsNextHop(salvage.Hop(hop)) }
	n := &Node{
		Monitor: monitor.New(c.LFN, isNextHop), Salvage: manager, Paths: multipath.New(c.Multipath, manager),
		upstream: c.Upstream, doubts: map[monitor.Key]time.Time{},
	}
	n.Bridges = bridge.New(manager, n.Monitor, c.BridgeAfter, c.Seed)
	n.Balance = balance.New(n.hopsTo, uint32(c.Seed))
	if c.Multipath.Detours() {
		n.Monitor.SetHeadStart(headStart)
	}
	return n
}

// Feedback takes an event from a device. A failed frame makes its link suspect
// and goes into the cache, in the same step, so it is not sent straight back.
func (n *Node) Feedback(e driverhooks.Event) {
	n.Monitor.Feedback(e)
	if link := (monitor.Key{Interface: e.Interface, MAC: e.Neighbour}); e.Packet != nil && !n.Balance.Failed(e.Time, link, e.Packet) {
		n.takeFailed(e.Time, salvage.Packet{Data: e.Packet, Interface: e.Interface, Neighbour: n.Monitor.Addresses(link)})
	}
}

func (n *Node) takeFailed(now time.Time, p salvage.Packet) {
	if h, err := ippacket.Parse(p.Data); err == nil && ippacket.IsNumbered(p.Data) {
		p.For = n.Paths.HandedTo(h.Destination)
	}
	p.Origin = salvage.Failed
	n.Salvage.Take(now, p)
}

// AddRoute takes a new route of the kernel, which may replace another.
func (n *Node) AddRoute(now time.Time, r salvage.Route, replaces bool) {
	if replaces {
		old := n.Salvage.RouteTo(r.Prefix)
		n.Salvage.ReplaceRoute(r)
		n.Bridges.Changed(now, old)
	} else {
		n.Salvage.AddRoute(r)
	}
	if hop, ok := r.NextHop(); ok {
		n.Monitor.Routed(now, monitor.Hop(hop))
	}
}

// DeleteRoute takes a route that the kernel has lost.
func (n *Node) DeleteRoute(now time.Time, r salvage.Route) {
	old := n.Salvage.RouteTo(r.Prefix)
	n.Salvage.DeleteRoute(r)
	n.Bridges.Changed(now, old)
}

// SetRoutes takes the kernel's whole table.
func (n *Node) SetRoutes(now time.Time, routes []salvage.Route) {
	old := n.Salvage.MeshRoutes()
	n.Salvage.SetRoutes(nil)
	for _, r := range routes {
		n.AddRoute(now, r, false)
	}
	for _, r := range old {
		n.Bridges.Changed(now, r)
	}
}

// Census takes the destinations that packets were lately sent to, and returns those in the mesh.
func (n *Node) Census(now time.Time, destinations []netip.Addr) []netip.Addr {
	used := n.Salvage.Census(destinations)
	n.Paths.SetUsed(used)
	for _, destination := range used {
		n.active(now, destination)
	}
	return used
}

func (n *Node) active(now time.Time, destination netip.Addr) {
	if hop, ok := n.Salvage.NextHop(destination); ok {
		n.Monitor.Active(now, monitor.Hop(hop))
	}
}

// Step runs the timers that are due, and returns all work since the last Step.
func (n *Node) Step(now time.Time) Work {
	links := n.Monitor.Step(now)
	work := Work{Links: links.Events, Probes: links.Probes, Trust: links.Trust, Unknown: links.Unknown, Recalls: n.recalls(links)}
	if len(links.Events) > 0 {
		work.Troubled = n.shareTrouble()
	}
	work.Balance = n.share(now, n.Balance.Step(now))
	work.Unknown = append(work.Unknown, work.Balance.Unknown...)
	work.Paths = n.Paths.Step(now)
	work.Bridges = n.Bridges.Step(now)
	work.Work = n.Salvage.Step(now)
	for _, q := range work.Drained {
		n.active(now, q.Destination)
	}
	n.retry = time.Time{}
	for _, hop := range work.Wanted {
		n.Monitor.Wanted(now, monitor.Hop(hop))
		n.retry = now.Add(monitor.Settle)
	}
	return work
}

func (n *Node) shareTrouble() map[int][]driverhooks.MAC {
	hops, macs := map[salvage.Hop]veto.State{}, map[int][]driverhooks.MAC{}
	var marginal []salvage.Hop
	for _, l := range n.Monitor.Links() {
		if l.State != veto.Up {
			macs[l.Interface] = append(macs[l.Interface], l.MAC)
		}
		for _, address := range l.Addresses {
			if hop := (salvage.Hop{Interface: l.Interface, Address: address}); l.State != veto.Up {
				hops[hop] = l.State
			} else if l.Marginal {
				marginal = append(marginal, hop)
			}
		}
	}
	n.Salvage.SetTroubled(hops)
	n.Paths.SetLinks(hops, marginal)
	return macs
}

// Deadline returns when Step is next due, or zero.
func (n *Node) Deadline() time.Time {
	return deadline.Earliest(n.retry, n.Monitor.Deadline(), n.Salvage.Deadline(), n.Paths.Deadline(), n.Bridges.Deadline(), n.Balance.Deadline())
}

// Events returns what the bus is to be told of the work.
func (w Work) Events(now time.Time) []plugin.Event {
	var events []plugin.Event
	for _, e := range w.Links {
		link := plugin.Link{Interface: e.Interface, Addresses: e.Addresses, State: plugin.Forgotten, Marginal: e.Marginal}
		if !e.Forgotten {
			link.State = [...]plugin.LinkState{veto.Up: plugin.Up, veto.Suspect: plugin.Suspect, veto.Down: plugin.Down}[e.State]
		}
		if e.State == veto.Suspect {
			link.Timeout = e.Deadline.Sub(now)
		}
		if e.MAC.IsUnicast() {
			link.MAC = net.HardwareAddr(e.MAC[:])
		}
		events = append(events, link)
	}
	for _, need := range w.Needs {
		events = append(events, plugin.Need(need))
	}
	return events
}
