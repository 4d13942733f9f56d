package fib

import (
	"net/netip"
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/base/mesh"
)

// Filter is all that the kernel's packet filter is to do for ulfra.
type Filter struct {
	Holds
	// Unrouted are the claimed destinations that have no route. Their packets are queued on their
	// way into the mesh, when the firewall has passed them. Those in Early, which no route draws into the mesh, are queued before routing.
	Unrouted, Early []Range
	Lease           Lease
	Diversions      []Diversion
	// FastPath lets the destinations that have just had packets skip the rules. It is
	// off for a moment after each poll of the usage, so that they show afresh whether they are in use.
	FastPath   bool
	Duplicates []mesh.Duplicate
	Flows      FlowRules
}

// Holds say which packets are queued because of a link or a route in trouble.
type Holds struct {
	// Selectors are queued before routing, so that the kernel can route them afresh.
	Selectors []Selector
	// Any other packet is queued once it has been routed: to one of the Hops, or into the mesh for one of the Destinations.
	Hops         []mesh.Hop
	Destinations []netip.Addr
}

// Equal reports whether both queue the same packets.
func (h Holds) Equal(o Holds) bool {
	return slices.Equal(h.Selectors, o.Selectors) && slices.Equal(h.Hops, o.Hops) && slices.Equal(h.Destinations, o.Destinations)
}

// IsEmpty reports whether they queue nothing.
func (h Holds) IsEmpty() bool { return h.Equal(Holds{}) }

// Expedited is a destination whose packets go in the radio's video queue, until a time at the latest.
type Expedited struct {
	Destination netip.Addr
	Until       time.Time
}

// Lease is for how long the kernel queues packets. If the daemon hangs, they then pass as they would without it.
type Lease struct {
	Renewed time.Time
	For     time.Duration
}

// FlowLease is how long the kernel queues a balanced flow's packets unless the rules
// are renewed, so that a daemon that hangs stalls the flow no longer.
const FlowLease = time.Second

// FlowRules are the part of a filter that balances TCP.
type FlowRules struct {
	Metered           bool        // the bytes of each flow are counted
	Leaving, Arriving []mesh.Flow // whose packets are queued
	Renewed           time.Time
}

// Equal reports whether both are the same rules, with the same lease.
func (f FlowRules) Equal(o FlowRules) bool {
	return f.Metered == o.Metered && slices.Equal(f.Leaving, o.Leaving) && slices.Equal(f.Arriving, o.Arriving) && f.Renewed.Equal(o.Renewed)
}
