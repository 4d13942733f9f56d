// Package scene describes an experiment: who hears whom, what goes wrong and
// when, and the traffic. Nodes are numbered from 1, and times count from the
// first packet.
package scene

import (
	"fmt"
	"net/netip"
	"slices"
	"time"
)

// Scene is one experiment. Every tier of the lab plays the same description.
type Scene struct {
	Name     string
	Nodes    int
	Names    []string // of the nodes, if they have any
	Seed     uint64
	Duration time.Duration
	PHY      PHY
	Driver   Driver
	// Collisions lets nodes that do not hear each other, or that draw the same slot, send at once.
	Collisions bool
	// RTS has a large frame ask for the air first. Only ns-3 has it.
	RTS      bool
	Links    []Link
	Movement Movement // in place of Links
	Patrol   Patrol   // likewise
	Fades    Fades
	Outages  []Outage
	Faults   []Fault
	Flows    []Flow
	Site
	// Draw varies the air's own chances, such as backoff and loss, and leaves the scene's fades and movement as they are.
	Draw uint64
}

// NameOf returns a flow's end, or any node, for people.
func (s Scene) NameOf(node int) string {
	switch {
	case node < 0:
		return map[int]string{Internet: "the Internet", Server: "the server"}[node]
	case len(s.Names) > 0:
		return s.Names[node-1]
	}
	return fmt.Sprint("node ", node)
}

// PHY names the radios' timing and rates.
type PHY string

// The PHYs.
const (
	OFDM PHY = "g" // 802.11g, from 24 Mbit/s down to 6
	DSSS PHY = "b" // 802.11b, fixed at 11 Mbit/s as in the paper
)

// Link joins two nodes that hear each other.
type Link struct {
	A, B   int
	OneWay bool // B hears A, and A does not hear B
	// Each of these is the chance that one attempt is lost.
	Loss        float64 // any frame
	UnicastLoss float64 // a frame that is not a broadcast
	AckLoss     float64 // the ACK of a frame that arrived
	// Channel keeps a link's frames apart from those of other channels. A node has a radio on each that it uses.
	Channel int
	Bitrate float64       // in Mbit/s, if not the PHY's
	Delay   time.Duration // from the air to the receiver, each way
	// Signal is its mean in dBm, about which each frame fades. With zero, no frame fades and the radios tell no signal.
	Signal float64
}

// MaxChannel is the highest.
const MaxChannel = 16

// Movement is the random waypoint model, with no pauses.
type Movement struct {
	Width, Height float64 // metres
	Range         float64 // nodes closer than this hear each other; zero for no movement
	Speed         float64 // metres a second
}

// Fades cut each link for moments, in both directions. Their lengths are
// log-normal, and they come in bursts.
type Fades struct {
	Every  time.Duration // the mean pause between bursts; zero for no fades
	Median time.Duration // of a fade's length
	Spread float64       // the standard deviation of its logarithm
	Again  float64       // the chance that another fade follows in the burst
	Pause  time.Duration // the mean pause before it
}

// Fitted are fades fitted to the false detections of the paper's §IV-B. They
// were not measured on any radio. docs/figures.md says how well they fit.
var Fitted = Fades{Every: 450 * time.Millisecond, Median: 34 * time.Millisecond, Spread: 0.35, Again: 0.3, Pause: 10 * time.Millisecond}

// Outage silences a node, or with a Peer only the link between the two.
type Outage struct {
	Node, Peer int
	At, For    time.Duration
	Kill       bool // the node's daemon is killed too, and starts again as the outage ends
	// Kind, if set, makes it a grey failure and no silence.
	Kind OutageKind
}

// OutageKind is a way to fail while some frames still pass.
type OutageKind string

// The kinds.
const (
	LargeFrames  OutageKind = "large-frames"  // frames over LargeFrame are acknowledged, and then dropped
	OneWay       OutageKind = "one-way"       // the node is not heard, and still hears
	Hung         OutageKind = "hung"          // the node's radio acknowledges, and its host does nothing
	NoForwarding OutageKind = "no-forwarding" // the node's firewall drops all that it should relay
)

// OutageKinds lists them.
var OutageKinds = []OutageKind{LargeFrames, OneWay, Hung, NoForwarding}

// LargeFrame is the size in bytes above which a frame is.
const LargeFrame = 1400

// Suffers reports whether a node has a grey failure of a kind.
func (s Scene) Suffers(node int, kind OutageKind, at time.Duration) bool {
	return slices.ContainsFunc(s.Outages, func(o Outage) bool { return o.Node == node && o.Kind == kind && o.Covers(at) })
}

// Covers reports whether the outage is in force.
func (o Outage) Covers(at time.Duration) bool { return o.At <= at && at-o.At < o.For }

// Silent reports whether a node is cut off from all others.
func (s Scene) Silent(node int, at time.Duration) bool {
	return slices.ContainsFunc(s.Outages, func(o Outage) bool { return o.Node == node && o.Peer == 0 && o.Kind == "" && o.Covers(at) })
}

// Silence returns the time of all the outages together.
func (s Scene) Silence() (all time.Duration) {
	for _, o := range s.Outages {
		all += o.For
	}
	return all
}

// FailureTimes returns when a node goes silent.
func (s Scene) FailureTimes() (times []time.Duration) {
	for _, o := range s.Outages {
		if o.Peer == 0 {
			times = append(times, o.At)
		}
	}
	return times
}

// FaultKind is a way in which a driver goes wrong.
type FaultKind string

// The faults.
const (
	AcksEverything  FaultKind = "acks-everything" // even frames to a dead neighbour
	NoStatus        FaultKind = "no-status"
	FailsBroadcasts FaultKind = "fails-broadcasts"
	CountsRetries   FaultKind = "counts-retries" // in its counter of failed frames
	// As mt76 does: half of the frames that fail get no status, and after 250 ms are called acknowledged.
	AcksWhenUnsure FaultKind = "acks-when-unsure"
)

// Fault spoils a node's driver, from a time on.
type Fault struct {
	Node int
	Kind FaultKind
	At   time.Duration
}

// Has reports whether any driver has the fault.
func (s Scene) Has(kind FaultKind) bool {
	return slices.ContainsFunc(s.Faults, func(f Fault) bool { return f.Kind == kind })
}

// Flow is UDP or TCP at a constant rate.
type Flow struct {
	From, To int
	Rate     int  // packets a second
	Size     int  // bytes of UDP payload
	Class    int  // DSCP
	FromLAN  bool // it is sent by a host on the node's LAN, behind NAT
	TCP      bool
	// Download has the packets of a connection come from its far end.
	Download bool
	IPv6     bool
	// Repeat is how many packets in a row begin alike, as a joystick's do. Zero is the same as one.
	Repeat int
	// Withdraw, if set, is when the sender's host route for the destination is removed on purpose. A wider route covers it.
	Withdraw time.Duration
}

// Interval returns the time between packets.
func (f Flow) Interval() time.Duration { return time.Second / time.Duration(f.Rate) }

// Prefix holds the address of every node.
var Prefix = netip.MustParsePrefix("10.0.0.0/16")

// Address returns a node's address.
func Address(node int) netip.Addr {
	return netip.AddrFrom4([4]byte{10, 0, byte(node >> 8), byte(node)})
}

// Address6 returns a node's IPv6 address.
func Address6(node int) netip.Addr { return netip.MustParseAddr(fmt.Sprintf("fd00::%x", node)) }

// NodeAt undoes Address.
func NodeAt(address netip.Addr) int { return int(address.As4()[2])<<8 | int(address.As4()[3]) }

// MAC returns a node's hardware address.
func MAC(node int) [6]byte { return [6]byte{2, 0, 0, 0, byte(node >> 8), byte(node)} }

// NodeOf undoes MAC. It returns 0 for an address that is no node's.
func NodeOf(mac [6]byte) int {
	if node := int(mac[4])<<8 | int(mac[5]); MAC(node) == mac {
		return node
	}
	return 0
}
