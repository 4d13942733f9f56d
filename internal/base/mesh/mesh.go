// Package mesh has the few types that every layer shares. The public packages give them their own names, as aliases.
package mesh

import (
	"bytes"
	"cmp"
	"net"
	"net/netip"
	"time"
)

// PassMark is the packet mark (SO_MARK) of traffic that must never be held.
const PassMark = 0x04000000

// BypassMark leads a packet to the bypasses' routing table, if no other bit of MarkMask is set.
// We give it only to packets that have none of them.
const (
	BypassMark = 0x02000000
	MarkMask   = 0x0e000000
)

// PeerEtherType carries the messages between neighbouring ulfrads, about bypasses and
// balancing. It is IEEE 802's second local experimental type.
const PeerEtherType = 0x88b6

// MAC is a neighbour's hardware address.
type MAC [6]byte

func (m MAC) String() string { return net.HardwareAddr(m[:]).String() }

// IsUnicast reports whether the address names one station.
func (m MAC) IsUnicast() bool { return m[0]&1 == 0 && m != MAC{} }

// Broadcast is the address of every neighbour.
var Broadcast = MAC{0xff, 0xff, 0xff, 0xff, 0xff, 0xff}

// TunnelEnd stands in for the address of either end of a tunnel that has none, such as WireGuard. Such a device is one link.
var TunnelEnd = MAC{2, 't', 'u', 'n', 'n', 'l'}

// Hop is a neighbour as a route names it: an interface, and an IP address on it.
type Hop struct {
	Interface int
	Address   netip.Addr
}

// Flow is the packets from one address to another.
type Flow struct{ Source, Destination netip.Addr }

// Duplicate has the kernel send a second copy of some IPv4 packets to a neighbour.
type Duplicate struct {
	Entry, Prefix netip.Prefix // hold the source, and the destination
	Via           Hop
	ClassOnly     bool // only packets of a redundant class are copied
}

// ClassPriority plus an 802.1D class is the priority by which mac80211 chooses a frame's queue, whatever its DSCP.
const ClassPriority = 256

// VideoPriority is the one by which we put a frame in the video queue. From LeastVideoPriority on, it is in that one or a better.
const VideoPriority, LeastVideoPriority = ClassPriority + 5, ClassPriority + 4

// Link is one neighbour on one interface.
type Link struct {
	Interface int
	MAC       MAC
}

// Compare orders links, by their interface first.
func (l Link) Compare(o Link) int {
	return cmp.Or(cmp.Compare(l.Interface, o.Interface), bytes.Compare(l.MAC[:], o.MAC[:]))
}

// A link's cost is how many hops over good links it is worth. A search for a way waits CostDelay for each
// beyond the first, so the copy that has come the cheapest way is the first to arrive. That needs no field in any message.
const (
	MaxCost   = 20
	CostDelay = 10 * time.Millisecond
	// HighCost is that of a link which no flow is moved to, if it has a choice.
	HighCost = 3
)

// DelayFor returns that wait.
func DelayFor(cost int) time.Duration { return time.Duration(min(max(cost, 1), MaxCost)-1) * CostDelay }

// Toll returns what a link takes from the budget of a search for a better way. A costly one may be at the edge of
// its range, where its signal flatters it: the radio averages only the frames that arrive. So it is taken only in need.
func Toll(cost int) int {
	if cost >= HighCost {
		return HighCost * cost
	}
	return max(cost, 1)
}

// Each node sends such a search MoveCopies times, a MoveGap apart. If one broadcast were all, its loss would let a costly link win.
const MoveCopies, MoveGap = 3, 4 * time.Millisecond
