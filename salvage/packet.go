package salvage

import (
	"net/netip"
	"time"

	"github.com/ulfra/ulfra/internal/base/mesh"
)

// Origin says how a packet came to be taken.
type Origin uint8

// The origins.
const (
	Local   Origin = iota // this node sent it
	Ingress               // it is entering the mesh from another interface
	Transit               // a neighbour sent it through this node
	Failed                // it has left once: the radio gave up on it, or a relay has returned it
)

// Packet is an IP packet that salvage has taken.
type Packet struct {
	Data   []byte
	Origin Origin
	// Interface is the one that a Local or Failed packet was to leave by, or that a Transit packet came by.
	Interface int
	// Unsure marks a Failed packet that is only a copy of one that may have failed.
	Unsure bool
	// Sent, if set, is when a Failed packet first left. It puts such packets in their order.
	Sent time.Time
	// For, if set, is the neighbour that a Failed packet must reach, whatever its
	// own route is. It is held, and released, with that as its destination.
	For netip.Addr
	// Neighbour has the addresses of the one that a Failed packet was sent to, if they are known.
	Neighbour []netip.Addr
	// From is the link by which a relayed packet came, if that is known.
	From mesh.Link
	// HeldBefore, if set, is when an earlier hold began, here or at a node on its way.
	HeldBefore time.Time
	// Original is the caller's own note. It comes back with the packet.
	Original Original
}

// Original says what the kernel still has of a packet.
type Original struct {
	Queued  bool // the packet waits in the kernel, and Data is only a view of it
	Pinned  bool // no copy could stand in for it
	QueueID uint32
	Mark    uint32
	In      int    // the interface that a forwarded packet came in by
	Out     int    // the one that it has been routed to, if it has
	User    uint32 // who sent a local one
	// Routed is set if it was stopped after routing and the firewall, where the kernel cannot route it again.
	Routed bool
}

// hasBypassRoute reports whether the kernel has routed it by a bypass, of which the daemon's routes say nothing.
func (o Original) hasBypassRoute() bool {
	return o.Routed && o.Mark&mesh.MarkMask == mesh.BypassMark
}
