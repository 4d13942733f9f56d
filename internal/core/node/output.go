package node

import (
	"net/netip"
	"time"

	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/core/balance"
	"github.com/ulfra/ulfra/internal/core/bypass"
	"github.com/ulfra/ulfra/internal/core/control"
	"github.com/ulfra/ulfra/internal/core/fib"
	"github.com/ulfra/ulfra/internal/core/layer2"
	"github.com/ulfra/ulfra/internal/core/layer2/hwmp"
	"github.com/ulfra/ulfra/internal/core/receipt"
	"github.com/ulfra/ulfra/internal/core/spot"
	"github.com/ulfra/ulfra/monitor"
	"github.com/ulfra/ulfra/plugin"
	"github.com/ulfra/ulfra/salvage"
)

// Output is all that one step wants done. An Executor knows in which order.
type Output struct {
	// State is nil if it has not changed. It also comes unchanged after each poll of the
	// usage, and so mends what has been lost. Its lists are the node's own, and stand until the next step.
	State    *State
	Packets  Packets
	Messages Messages
	News     News
	Probes   []Probe
	Queries  Queries
}

// State is the whole of what the kernel and the devices should have.
type State struct {
	Forwarder
	Sensing
}

// Forwarder is the part that changes how packets travel.
type Forwarder struct {
	Routes    []fib.Override
	Expedited []fib.Expedited
	Filter    fib.Filter
	Steering  layer2.Steering
}

// Sensing is the part that only tells the node of its links.
type Sensing struct {
	// Listening are the links whose acknowledgements are wanted. All others stay in the kernel.
	Listening []mesh.Link
	// Distrusted are the interfaces whose driver has missed a dead neighbour.
	Distrusted []int
	Log        Logging
}

// Logging says whose packets are to be logged, and how.
type Logging struct {
	Interfaces []int
	// Pause is the least time between two bells for one link's packets.
	Pause time.Duration
	// Resting keeps the packets from a log that the daemon itself keeps.
	Resting bool
	// Asleep are the busy cables whose log is off for a while.
	Asleep []int
}

// Probe is one of the monitor's. A poll may carry the link's tally, as the log has it at that moment.
type Probe struct {
	monitor.Probe
	Tally bool
	// Afresh has the neighbour count on from the tally. The link is in trouble, and its packets will be asked about anyway.
	Afresh bool
}

// Packets are what leaves the node's hands, in the order of the fields.
type Packets struct {
	Purges []QueuePurge
	// Balanced go straight to a neighbour. Of the FlowPackets, those Passed go on as they would have, and those Taken end there.
	Balanced      []balance.Send
	Passed, Taken []uint32
	Strays        []Strays
	Releases      []salvage.Release
	Drops         []salvage.Drop
	Loans         []salvage.Loan // whose originals are to be dropped
	Frames        []layer2.Frame
}

// QueuePurge has the radio drop the frames that still wait for a neighbour in trouble. They are of so many flows.
type QueuePurge struct {
	Link  mesh.Link
	Flows int
}

// Strays are any packets that wait in the kernel for the hardware address of a hop. They are to go to another neighbour.
type Strays struct {
	For mesh.Hop
	To  mesh.MAC
}

// Messages are for neighbours. One that cannot be sent is as if lost on the air.
type Messages struct {
	Balance      []balance.Outgoing
	Receipts     []receipt.Outgoing
	Canaries     []spot.Canary
	Spots        []spot.Outgoing
	Tallies      []mesh.Link // for links that get no polls
	Primers      []mesh.Link // each gets a poll in the video queue
	Bypass       []bypass.Outgoing
	PathRequests []PathRequest
}

// PathRequest is one of 802.11s.
type PathRequest struct {
	Interface int
	hwmp.Request
}

// News is for the other programs on this node.
type News struct {
	NodeNews
	RoutingNews
}

// NodeNews is the part that no program acts on.
type NodeNews struct {
	Reports  []control.Event // for watchers and the log
	Refusals []Refusal
	Carriers []Carrier
}

// RoutingNews is the part for the routing daemon.
type RoutingNews struct {
	Bus     []plugin.Event
	Loans   []salvage.Loan
	Shuns   []Shun
	Roaming []netip.Addr   // clients that are being handed off
	Undrawn bool           // a claimed prefix has no route that draws its packets into the mesh
	Uplink  bool           // the default route now leads out of the mesh
	Outside []netip.Prefix // and so do these
}

// Refusal says why an Order or a Handoff was not carried out.
type Refusal struct {
	Input Input
	Cause error
}

// Queries ask the host for what it does not report by itself. Its answers are inputs.
type Queries struct {
	Readings
	Lookups
}

// Readings change nothing.
type Readings struct {
	Routes      []fib.Question
	Logs        bool
	Counts      []mesh.Link
	Hearings    []mesh.Link
	Samples     []spot.Sample
	Sightings   []spot.Sighting
	Mesh        []MeshQuery
	Originators bool // the answer comes later
	Qualities   bool // of the radios' links. They come later too, as feedback
	Usage       bool
	FlowBytes   bool
	Processor   bool
}

// Lookups have the kernel ask the neighbours, by ARP or ND. The answers come later.
type Lookups struct {
	Resolve    []mesh.Hop // the kernel is to find their hardware addresses
	Verify     []mesh.Hop // and to check those that it has
	Rediscover []mesh.Hop // all stations are to be asked who has these addresses
}

// MeshQuery asks for the tables of a mesh point.
type MeshQuery struct {
	Interface int
	hwmp.Query
}

// Shun is a neighbour that has not passed on a flow's packets. Routing is to keep the destination off it for a while.
type Shun struct {
	Destination netip.Addr
	Relay       mesh.Hop
}
