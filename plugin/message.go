// Package plugin is the netlink bus between ulfrad and a routing daemon: link
// events go out, and orders about held packets come in. docs/reference/bus.md gives the
// wire format.
//
// Both ends check the credentials that the kernel attaches to each message,
// because any local user may send on NETLINK_USERSOCK.
package plugin

import (
	"net"
	"net/netip"
	"time"

	"github.com/ulfra/ulfra/internal/base/mesh"
)

// Version is the version of the protocol.
const Version = 1

// PassMark is the packet mark (SO_MARK) of traffic that must never be held,
// such as a routing protocol's own messages.
const PassMark = mesh.PassMark

// An Event is a message to a client: State, Link, Need, Used, Packet, PurgeQueue or Uplink. A Session also has Refusal and Gone.
type Event interface{ isEvent() }

// An Order is a message to the daemon: Watch, Feedback, Quality, Purge, Release, Lifetime,
// Claim, Unclaim, Return, Alternates or Redundant.
type Order interface {
	message
	isOrder()
}

// LinkState is what the daemon believes of a link.
type LinkState uint8

// The states of a link.
const (
	Up        LinkState = iota + 1
	Suspect             // packets are held; do not reroute, it may be a fade
	Down                // repeated if a route is made through the link and it is still down
	Forgotten           // the link has left the table
)

func (s LinkState) String() string {
	if s < Up || s > Forgotten {
		return "unknown"
	}
	return [...]string{Up: "up", Suspect: "suspect", Down: "down", Forgotten: "forgotten"}[s]
}

// State replaces all that the client knew. It is the first event, and comes
// again after the client has fallen behind or the daemon has restarted. With a
// Client, repeat standing orders (Claim, Lifetime, Watch) on each one; a Session does that itself.
type State struct {
	Links []Link
	Needs []Need
}

// Link reports a link whose state or addresses have changed.
type Link struct {
	Interface int
	MAC       net.HardwareAddr // nil for a next hop that never answered ARP
	Addresses []netip.Addr
	State     LinkState
	// Timeout is how long a Suspect link had left for a veto, when it was reported.
	Timeout time.Duration
	// Marginal marks a link that has lately spent much of its time in fades.
	Marginal bool
	// RideOut advises against acting on a Suspect or Down link yet: its packets are being held, and if it is the only path, withdrawn
	// routes would cost more than the silence. The event comes again without it when that is no longer so.
	RideOut bool
	// Waiting has, with RideOut, up to MaxWaitingNamed of the destinations whose packets wait.
	// A daemon that has another way to one need not wait.
	Waiting []netip.Addr
	// Cost is the link's airtime, in that of the node's best link: from 1 to 20, or zero if the radio has not said.
	Cost int
	// Receding marks a link whose signal falls, as when the neighbour moves away. It still works, but its flows should move while they can.
	Receding bool
	// Faulty marks a link that passes probes and loses traffic, such as large packets or all that is to be relayed. It should
	// carry flows only as a last resort. It is also Receding, at the highest Cost.
	Faulty bool
}

// Uplink says that a gateway's way out of the mesh has died, or works again. It is repeated every few seconds while the uplink is dead.
type Uplink struct {
	Interface int
	Dead      bool
}

// MaxWaitingNamed bounds Link.Waiting.
const MaxWaitingNamed = 8

// Need says that packets wait for a route, or with Ended that they no longer do.
// It is repeated each second until then. A repeat has Transit only if a neighbour has gone on sending them.
type Need struct {
	Destination netip.Addr
	Transit     bool // a neighbour believes that this node has a route
	Ended       bool
}

// Used names destinations in the mesh that were sent packets in the last two
// seconds. It comes once a second while there are any.
type Used struct{ Destinations []netip.Addr }

// MaxPacket is the largest IP packet that a message can carry.
const MaxPacket = 4000

// Packet lends the client an IP packet that it has claimed, whose link is down.
// Unless a Return comes within a second, the packet is dropped.
type Packet struct {
	ID   uint32
	Hop  Hop // that it could not reach
	Data []byte
}

// Return hands a Packet back. It leaves by the kernel's route to the destination
// that it now has, which must lead into the mesh. With no Data it is dropped.
type Return struct {
	ID   uint32
	Data []byte
}

// Watch has the daemon find a neighbour's MAC address, and probe its link while
// that is down, so that its return is reported though no packet goes that way.
type Watch struct {
	Hop Hop
	// Idle has the link checked each second while it is up, too. Without it, a
	// link's failure is found only by traffic.
	Idle     bool
	Duration time.Duration // for which it stands, up to a minute; zero ends it
}

// Feedback tells the fate of a frame, for a radio that only its vendor's API reports on.
type Feedback struct {
	Interface int
	MAC       net.HardwareAddr
	Failed    bool   // after all retries; otherwise it was acknowledged
	Data      []byte // a failed frame's IP packet, if it is known
}

// Quality tells what such a radio knows of a link that works. What it does not know is zero. Four in a second are enough.
type Quality struct {
	Interface int
	MAC       net.HardwareAddr
	Signal    int // in dBm, averaged over the last frames from the neighbour
	Bitrate   int // at which the radio sends, in kbit/s
	// Frames are those that it has sent since the last Quality, and Retries their further attempts.
	Frames, Retries int
}

// PurgeQueue asks such a radio to drop the frames that still wait for a neighbour in trouble. The daemon
// has their packets, and sends them again. Flows is how many flows they are of. The event may come again.
type PurgeQueue struct {
	Interface int
	MAC       net.HardwareAddr
	Flows     int
}

// Release sends the packets now held for the prefix by the kernel's route, even
// if its link is suspect or down. Those with no route stay.
type Release struct{ Prefix netip.Prefix }

// Purge drops the packets that wait for a route into the prefix. Their senders
// get an ICMP error.
type Purge struct{ Prefix netip.Prefix }

// Lifetime sets how long packets for the prefix are held, up to a minute. Zero
// restores the default.
type Lifetime struct {
	Prefix   netip.Prefix
	Duration time.Duration
}

// Claim says that the client finds routes into the prefix on demand. Packets
// with no route are held, and announced by a Need. It ends when the client goes.
type Claim struct {
	Prefix netip.Prefix
	// Packets makes it another claim: to the packets for the prefix whose link is
	// down. Each then comes to the client as a Packet.
	Packets bool
}

// Unclaim ends a Claim.
type Unclaim Claim

// MaxHops is how many an order may name.
const MaxHops = 4

// Hop is a neighbour, as a route names it: the index of an Interface, and an Address on it.
type Hop = mesh.Hop

// Alternates gives further next hops for the kernel's route to the prefix, best
// first. Its packets take one while the route's own link is suspect or down, so
// none may lead back through this node. The route needs a metric of at least 2.
type Alternates struct {
	Prefix   netip.Prefix
	Hops     []Hop         // they replace the last; none ends them
	Duration time.Duration // for which they stand, up to a minute
}

// Redundant has the kernel send a copy of each IPv4 packet for the prefix to
// each hop, besides the one that takes its route.
type Redundant struct {
	// Entry holds the sources behind one entry point of the mesh. The zero value is any.
	Entry    netip.Prefix
	Prefix   netip.Prefix
	Hops     []Hop         // they replace the last for this entry and prefix; none ends them
	Duration time.Duration // for which they stand, up to a minute
}

func (State) isEvent()      {}
func (Link) isEvent()       {}
func (Need) isEvent()       {}
func (Used) isEvent()       {}
func (Packet) isEvent()     {}
func (PurgeQueue) isEvent() {}
func (Uplink) isEvent()     {}
func (Quality) isOrder()    {}
func (Return) isOrder()     {}
func (Watch) isOrder()      {}
func (Feedback) isOrder()   {}
func (Release) isOrder()    {}
func (Purge) isOrder()      {}
func (Lifetime) isOrder()   {}
func (Claim) isOrder()      {}
func (Unclaim) isOrder()    {}
func (Alternates) isOrder() {}
func (Redundant) isOrder()  {}

// The messages that keep a client and the daemon together.
type (
	// hello joins the bus, or renews the lease of a client that names the session it has.
	hello struct{ version, session uint32 }
	// bye leaves the bus. The daemon sends it to each client as it stops.
	bye struct{}
	// stateBegin and stateEnd enclose the Links and Needs of a State.
	stateBegin struct{ session uint32 }
	stateEnd   struct{}
	refusal    struct {
		reason string
		order  Order // nil if it is of no order
	}
)
