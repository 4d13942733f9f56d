// Package node joins the link monitor to the recovery manager. Like them it is
// pure: the daemon gives it sockets and a clock.
package node

import (
	"net"
	"net/netip"
	"slices"
	"time"

	"github.com/ulfra/ulfra/driverhooks"
	"github.com/ulfra/ulfra/internal/deadline"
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
	// Doubts are to be answered by Recalled, once the hold is in force.
	Doubts []monitor.Doubt
	// Troubled is set along with Links: by interface, the neighbours that are not up.
	Troubled map[int][]driverhooks.MAC
}

// Node is the state of one mesh node. One goroutine must own it.
type Node struct {
	Monitor *monitor.Monitor
	Salvage *salvage.Manager
	retry   time.Time
}

// New returns a node that knows no links and no routes.
func New(lfn veto.Timeout, salvaging bool) *Node {
	manager := salvage.New(salvaging)
	isNextHop := func(hop monitor.Hop) bool { return manager.IsNextHop(salvage.Hop(hop)) }
	return &Node{Monitor: monitor.New(lfn, isNextHop), Salvage: manager}
}

// Feedback takes an event from a device. A failed frame makes its link suspect
// and goes into the cache, in the same step, so it is not sent straight back.
func (n *Node) Feedback(e driverhooks.Event) {
	n.Monitor.Feedback(e)
	if e.Packet != nil {
		n.Salvage.Take(e.Time, salvage.Packet{Data: e.Packet, Origin: salvage.Failed, Interface: e.Interface})
	}
}

// Recalled takes the copies of what was sent over a link that is in doubt.
func (n *Node) Recalled(now time.Time, iface int, packets [][]byte) {
	for _, data := range packets {
		n.Salvage.Take(now, salvage.Packet{Data: data, Origin: salvage.Failed, Interface: iface, Unsure: true})
		n.retry = now
	}
}

// AddRoute takes a new route of the kernel, which may replace another.
func (n *Node) AddRoute(now time.Time, r salvage.Route, replaces bool) {
	if replaces {
		n.Salvage.ReplaceRoute(r)
	} else {
		n.Salvage.AddRoute(r)
	}
	if hop, ok := r.NextHop(); ok {
		n.Monitor.Routed(now, monitor.Hop(hop))
	}
}

// SetRoutes takes the kernel's whole table.
func (n *Node) SetRoutes(now time.Time, routes []salvage.Route) {
	n.Salvage.SetRoutes(nil)
	for _, r := range routes {
		n.AddRoute(now, r, false)
	}
}

// Census takes the destinations that packets were lately sent to, and returns those in the mesh.
func (n *Node) Census(now time.Time, destinations []netip.Addr) []netip.Addr {
	used := n.Salvage.Census(destinations)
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

// Order carries out an order from the bus.
func (n *Node) Order(order plugin.Order) error {
	switch o := order.(type) {
	case plugin.Purge:
		n.Salvage.Purge(o.Prefix)
	case plugin.Lifetime:
		return n.Salvage.SetLifetime(o.Prefix, o.Duration)
	case plugin.Claim:
		return n.Salvage.Claim(o.Prefix)
	case plugin.Unclaim:
		n.Salvage.Unclaim(o.Prefix)
	}
	return nil
}

// Step runs the timers that are due, and returns all work since the last Step.
func (n *Node) Step(now time.Time) Work {
	links := n.Monitor.Step(now)
	work := Work{Links: links.Events, Probes: links.Probes, Trust: links.Trust, Doubts: links.Doubts}
	for _, e := range links.Events {
		if e.Verdict == veto.Vetoed {
			for _, address := range e.Addresses {
				n.Salvage.Acquit(salvage.Hop{Interface: e.Interface, Address: address})
			}
			// The hold never began, if the veto has come in the same step.
			work.Doubts = slices.DeleteFunc(work.Doubts, func(d monitor.Doubt) bool { return d.Key == e.Key })
		}
	}
	if len(links.Events) > 0 {
		work.Troubled = n.shareTrouble()
	}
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
	for _, l := range n.Monitor.Links() {
		if l.State == veto.Up {
			continue
		}
		macs[l.Interface] = append(macs[l.Interface], l.MAC)
		for _, address := range l.Addresses {
			hops[salvage.Hop{Interface: l.Interface, Address: address}] = l.State
		}
	}
	n.Salvage.SetTroubled(hops)
	return macs
}

// Deadline returns when Step is next due, or zero.
func (n *Node) Deadline() time.Time {
	return deadline.Earliest(n.retry, n.Monitor.Deadline(), n.Salvage.Deadline())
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
