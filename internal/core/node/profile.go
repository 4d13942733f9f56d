package node

import (
	"fmt"
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/plugin"

	"github.com/ulfra/ulfra/internal/core/control"
	"github.com/ulfra/ulfra/internal/core/multipath"
	"github.com/ulfra/ulfra/salvage/backlog"
	"github.com/ulfra/ulfra/veto"
)

// Layer says what forwards packets across the mesh.
type Layer uint8

// The layers.
const (
	IP        Layer = iota
	MeshPoint       // the kernel's 802.11s, to whose IP stack the whole mesh is one link
	Batman          // batman-adv, whose hard interfaces the node watches
)

// BypassMode says when a node looks for bypasses, and helps its neighbours to.
type BypassMode uint8

// The modes.
const (
	NoBypass BypassMode = iota
	AlwaysBypass
	// BypassIfSafe waits to see that ulfrad's messages are sealed, or that the routing daemon's are not.
	BypassIfSafe
)

// Interface is one that the node watches.
type Interface struct {
	Index int
	Name  string
	LFN   *veto.Timeout // its own, if it has one
	// Tunnel is set if it has no hardware addresses. It is then one link.
	Tunnel bool
	// These are set for a hard interface of batman-adv.
	MTU   int
	Wired bool
}

// Profile is what a node does. It is worked out once, from the settings and from what the
// host can do, and never changes. The node asks its host for nothing that the profile leaves out.
type Profile struct {
	Interfaces []Interface
	Layer      Layer
	// Observes is set for a node that only watches its links, and estimates what it could have saved.
	Observes bool
	// Filters is set if the host has a packet filter, which queues packets and notes the destinations in use.
	Filters bool
	// Steers is set if it has the filters that hold and steer frames at layer 2.
	Steers   bool
	Salvage  bool
	Upstream bool // what a relay acknowledged just before it failed is sent again
	// HoldWithdrawn has packets wait when the routing daemon removes their route.
	HoldWithdrawn bool
	Bypass        BypassMode
	// RefusesTransit is set if the node is to be a relay of no bypass.
	RefusesTransit bool
	MaxAge         backlog.MaxAge
	Multipath      multipath.Mode
	LFN            veto.Timeout // at the start
	HelloInterval  time.Duration
	Lacks          []control.Lack
	// RoutingTakes is how long the routing protocol, as it is shipped, needs by itself to leave a link that has failed.
	RoutingTakes time.Duration

	Seed uint64
	// Origin is the time from which periodic work is counted, so that it can share a wake with other timers.
	Origin time.Time
}

// Without returns the profile less a feature that the host cannot give, and all that rests on it.
func (p Profile) Without(feature control.Feature, cause error) Profile {
	p.Lacks = append(slices.Clip(p.Lacks), control.Lack{Feature: feature, Cause: cause.Error()})
	switch feature {
	case control.Salvage:
		p.Filters = false
		p.Salvage = false
		p.HoldWithdrawn = false
		p.Bypass = NoBypass
	case control.Copies:
		p.Upstream = false
		if p.Multipath == multipath.Redundant {
			p.Multipath = multipath.Detour
		}
	case control.Bypasses:
		p.Bypass = NoBypass
	case control.Balancing:
		p.Multipath = multipath.Detour
	}
	return p
}

// Indexes returns those of the interfaces.
func (p Profile) Indexes() (indexes []int) {
	for _, i := range p.Interfaces {
		indexes = append(indexes, i.Index)
	}
	return indexes
}

// Name returns that of an interface, or nothing if the node does not watch it.
func (p Profile) Name(index int) string { return p.iface(index).Name }

func (p Profile) iface(index int) Interface {
	for _, i := range p.Interfaces {
		if i.Index == index {
			return i
		}
	}
	return Interface{}
}

// checkInterfaces refuses an order that leads out of the mesh, where no link is watched.
func (p Profile) checkInterfaces(o plugin.Order) error {
	var hops []mesh.Hop
	switch o := o.(type) {
	case plugin.Alternates:
		hops = o.Hops
	case plugin.Redundant:
		hops = o.Hops
	case plugin.Watch:
		hops = []mesh.Hop{o.Hop}
	case plugin.Quality:
		hops = []mesh.Hop{{Interface: o.Interface}}
	case plugin.Feedback:
		hops = []mesh.Hop{{Interface: o.Interface}}
	}
	for _, hop := range hops {
		if p.Name(hop.Interface) == "" {
			return fmt.Errorf("the order names interface %d, which ulfrad does not watch", hop.Interface)
		}
	}
	return nil
}
