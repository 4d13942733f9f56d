package node

import (
	"net/netip"
	"time"

	"github.com/ulfra/ulfra/driverhooks/feedback"
	"github.com/ulfra/ulfra/internal/base/deadline"
	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/core/balance"
	"github.com/ulfra/ulfra/internal/core/control"
	"github.com/ulfra/ulfra/internal/core/fib"
	"github.com/ulfra/ulfra/internal/core/layer2"
	"github.com/ulfra/ulfra/internal/core/layer2/hwmp"
	"github.com/ulfra/ulfra/internal/core/receipt"
	"github.com/ulfra/ulfra/internal/core/spot"
	"github.com/ulfra/ulfra/internal/core/tally"
	"github.com/ulfra/ulfra/internal/proto/batadv"
	"github.com/ulfra/ulfra/plugin"
	"github.com/ulfra/ulfra/salvage"
	"github.com/ulfra/ulfra/veto"
)

// Input is all that a node ever learns. Each is plain data, which the node may keep.
type Input interface{ isInput() }

// What the devices and the kernel report.
type (
	// Feedback is a device's word on a neighbour.
	Feedback feedback.Event
	// Queued is a packet that the filter has stopped, because its destination is held.
	Queued salvage.Packet
	// FlowPacket is one that the filter has stopped, because its flow is balanced.
	FlowPacket balance.Packet
	// HeldFrame is one that a rule at layer 2 has stopped.
	HeldFrame layer2.Frame
	// OriginatorMessages are batman-adv's, from one frame. With no MAC, this node has sent them.
	OriginatorMessages struct {
		From     mesh.Link
		Messages []batadv.Message
	}
	// Originators is batman-adv's table, whose reading began at a time.
	Originators struct {
		Began time.Time
		Table batadv.Table
	}
	// Routes is the kernel's whole table.
	Routes []fib.Route
	// RouteAdded is a new route, which may replace one with its prefix and metric.
	RouteAdded struct {
		Route    fib.Route
		Replaces bool
	}
	// RouteDeleted is one that the kernel has lost.
	RouteDeleted fib.Route
	// Neighbour is an entry of the kernel's neighbour table.
	Neighbour struct {
		Hop       mesh.Hop
		MAC       mesh.MAC
		Confirmed bool // it has just answered
		Failed    bool // it did not, and MAC is not set
	}
	// Traffic has the log's counts for a link. It comes when the log has Rung for a packet that was sent, and when it is asked for.
	Traffic struct {
		Link mesh.Link
		tally.Counts
		Rung bool
	}
	// Shortfall says that a neighbour's tally was wrong, and when one last Agreed with what was heard.
	Shortfall struct {
		From   mesh.Link
		Agreed time.Time
	}
	// Uplink says that the way out of the mesh has died, or works again.
	Uplink struct {
		Name string
		Dead bool
	}
	// Shared says that the node's other mesh has found a link on the same radio suspect, or up again.
	Shared struct {
		Link   mesh.Link
		Failed bool
	}
	// OtherWays says whether the node has a tunnel that is not watched, and that does not run over the mesh.
	OtherWays bool
	// Carrier says whether an interface can send.
	Carrier struct {
		Interface int
		Running   bool
	}
)

// What neighbouring ulfrads say.
type (
	// PeerFrame is a message for this node's ulfrad, less any seal.
	PeerFrame struct {
		From mesh.Link
		Data []byte
	}
	// MalformedFrame is one that could not be read.
	MalformedFrame struct{}
)

// What routing and the operator want.
type (
	// Order has come over the bus.
	Order struct {
		From  plugin.Sender
		Order plugin.Order
	}
	// Authenticated says whether the routing daemon's own messages are.
	Authenticated bool
	// Telling says that the routing daemon is being told that a hop's link is down.
	Telling mesh.Hop
	// SetLFN changes the timeout.
	SetLFN veto.Timeout
	// Handoff has a neighbour serve a client too.
	Handoff control.Handoff
	// Stop has the next step, which is the last, let every packet go.
	Stop struct{}
)

// What the host answers to an Output.
type (
	// Usage has the flows that have lately left by a mesh interface, the longest ago first. Their hops have no interface.
	Usage []fib.Traffic
	// Offloaded comes just before Usage.
	// It has the destinations that a log has lately shown, where a flow table may hide them from the filter.
	Offloaded []netip.Addr
	// Split says whether the kernel's rules or hashes look at more than a flow's addresses, mark and incoming interface.
	Split bool
	// Sealed says whether only the frames that a key has sealed reach the node.
	Sealed bool
	// Forwarding has the ways by which the kernel, and its firewall, would relay others' packets.
	Forwarding []Ingress
	// Answer is the kernel's, to a question about a flow's route.
	Answer fib.Answer
	// FlowBytes has the bytes of each TCP flow that has lately left, since it was first seen.
	FlowBytes map[mesh.Flow]uint64
	// Logs has what each logged interface has sent and heard since it was last asked.
	Logs []receipt.Log
	// Sampled and Sighted are what the logs show for the spot checks.
	Sampled spot.Sample
	Sighted spot.Sighting
	// Hearing says when any frame last came from a neighbour, even a broadcast.
	Hearing struct {
		Link mesh.Link
		At   time.Time
	}
	// MeshTables answers a MeshQuery.
	MeshTables struct {
		Interface int
		Tables    hwmp.Tables
	}
	// RouteRefused is an override that the kernel would not have.
	RouteRefused fib.Override
	// Unsent counts the packets that could not be sent after all.
	Unsent struct {
		Released []netip.Addr // their destinations
		Frames   int
		Balanced int
	}
	// Processor is what the daemon has had of the machine, and may have.
	Processor struct {
		Used  time.Duration // since it started
		Cores int
		Quota float64 // in cores, or zero for none
		// KeepsLogs is set if the kernel cannot keep a log, so that each packet costs the daemon a wake.
		KeepsLogs bool
	}
	// Probed says that the probes have left, and so shows how long the host took to get to them.
	Probed struct{}
)

func (e Feedback) link() mesh.Link { return mesh.Link{Interface: e.Interface, MAC: e.Neighbour} }

// Ingress is an interface, and a version of IP.
type Ingress struct {
	Interface int
	IPv6      bool
}

func (Feedback) isInput()           {}
func (Shared) isInput()             {}
func (Uplink) isInput()             {}
func (OtherWays) isInput()          {}
func (Sampled) isInput()            {}
func (Sighted) isInput()            {}
func (Hearing) isInput()            {}
func (Queued) isInput()             {}
func (FlowPacket) isInput()         {}
func (HeldFrame) isInput()          {}
func (OriginatorMessages) isInput() {}
func (Originators) isInput()        {}
func (Telling) isInput()            {}
func (Routes) isInput()             {}
func (RouteAdded) isInput()         {}
func (RouteDeleted) isInput()       {}
func (Neighbour) isInput()          {}
func (Carrier) isInput()            {}
func (PeerFrame) isInput()          {}
func (Sealed) isInput()             {}
func (Forwarding) isInput()         {}
func (MalformedFrame) isInput()     {}
func (Order) isInput()              {}
func (Authenticated) isInput()      {}
func (SetLFN) isInput()             {}
func (Handoff) isInput()            {}
func (Stop) isInput()               {}
func (Answer) isInput()             {}
func (Split) isInput()              {}
func (Offloaded) isInput()          {}
func (Usage) isInput()              {}
func (FlowBytes) isInput()          {}
func (Logs) isInput()               {}
func (Traffic) isInput()            {}
func (Shortfall) isInput()          {}
func (MeshTables) isInput()         {}
func (RouteRefused) isInput()       {}
func (Unsent) isInput()             {}
func (Probed) isInput()             {}
func (Processor) isInput()          {}

// InputFor returns what a bell of an interface's log means, given the counts for its neighbour.
func InputFor(iface int, bell tally.Bell, c tally.Counts) Input {
	link := mesh.Link{Interface: iface, MAC: bell.Neighbour}
	if bell.Short {
		return Shortfall{link, c.Agreed}
	}
	return Traffic{link, c, true}
}

// Logbook has the logs of a host, by interface.
type Logbook interface {
	// LogOf returns nil for an interface that has none.
	LogOf(iface int) spot.Log
	Logs() []spot.Log
	CountsOf(mesh.Link) tally.Counts
}

// FromLogs returns the answers that need only the newest end of the logs, or their counts.
func (r Readings) FromLogs(book Logbook) (answers []Input) {
	for _, link := range r.Counts {
		answers = append(answers, Traffic{Link: link, Counts: book.CountsOf(link)})
	}
	for _, link := range r.Hearings {
		counts := book.CountsOf(link)
		answers = append(answers, Hearing{link, deadline.Latest(counts.Heard, counts.Overheard)})
	}
	for _, s := range r.Samples {
		if log := book.LogOf(s.Interface); log != nil {
			answers = append(answers, Sampled(s.Take(log)))
		}
	}
	for _, s := range r.Sightings {
		if log := book.LogOf(s.From.Interface); log != nil {
			answers = append(answers, Sighted(s.Look(log, book.Logs())))
		}
	}
	return answers
}
