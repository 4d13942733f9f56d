// Package node is one mesh node as a value. It joins the link monitor, salvage, detours,
// balancing, bypasses and the meshes at layer 2, and has one door: an Executor gives it each
// Input, has it take a step, and carries the Output out on a Host. It reads no clock
// and opens no socket, so ulfrad and the lab's simulator run the very same node.
package node

import (
	"slices"
	"time"

	"github.com/ulfra/ulfra/driverhooks/feedback"
	"github.com/ulfra/ulfra/internal/base/deadline"
	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/base/rate"
	"github.com/ulfra/ulfra/internal/core/balance"
	"github.com/ulfra/ulfra/internal/core/bypass"
	"github.com/ulfra/ulfra/internal/core/fib"
	"github.com/ulfra/ulfra/internal/core/flight"
	"github.com/ulfra/ulfra/internal/core/history"
	"github.com/ulfra/ulfra/internal/core/layer2"
	"github.com/ulfra/ulfra/internal/core/layer2/batman"
	"github.com/ulfra/ulfra/internal/core/layer2/hwmp"
	"github.com/ulfra/ulfra/internal/core/multipath"
	"github.com/ulfra/ulfra/internal/core/observe"
	"github.com/ulfra/ulfra/internal/core/receipt"
	"github.com/ulfra/ulfra/monitor"
	"github.com/ulfra/ulfra/salvage"
	"github.com/ulfra/ulfra/salvage/backlog"
	"github.com/ulfra/ulfra/veto"
)

// headStart is about what it takes to find an alternate.
const headStart = 10 * time.Millisecond

// Node is the state of one mesh node. One goroutine must own it.
type Node struct {
	profile Profile
	history *history.History

	table      *fib.Table
	links      *flight.Recorder
	salvage    *salvage.Manager
	paths      *multipath.Planner
	bypasses   *bypass.Finder
	balancer   *balance.Balancer
	receipts   *receipt.Book
	observer   *observe.Observer
	strays     rate.Bucket
	meshPoints []*hwmp.Repairer // none unless the layer is MeshPoint
	batman     *batman.Steerer
	keepers    []*layer2.Keeper // of those two

	running       map[int]bool
	unpolled      map[int]bool             // those of batman-adv on which no probe gets an answer
	troubled      map[mesh.Link]veto.State // the links whose packets are not treated as up
	methods       map[int]feedback.Method
	uses          []*use
	budget        budget
	load          load
	logsRead      time.Time
	awaitLogs     []layer2.Frame // of one batch
	knowsRoutes   bool
	lastProbed    map[mesh.Link]time.Time // of each link that is not up
	lookedUp      time.Time               // when the kernel was last made to look up the hops that packets wait for
	rediscoveries rate.Bucket
	rides         []*ride
	hurries       []hurry
	loggedAsVideo []fib.Hurried // since the logs were last read, which they are at each change
	windows       windows
	neighbours    neighbours
	forwarding    Forwarding
	sealed        bool
	routingIsOpen bool // the routing daemon has been seen not to authenticate its messages
	resolving     resolving
	usage         usage
	lease         lease
	meter         meter
	meshHops      meshHops
	relaying      relaying
	telling       telling
	packets       map[mesh.Link]uint64 // that each link was sent
	stopping      bool

	state   State
	restate bool   // the next output is to have the state
	out     Output // gathered since the last step

	lastStep time.Time
	linksDue time.Time // the monitor's deadline, as of then
	stepAt   time.Time // when a step is due for a reason of the node's own

	malformed    uint64
	failedTrials uint64
	unsent       struct{ released, balanced uint64 }
}

// New returns a node that knows no links and no routes. It writes to the history, which may outlive it.
func New(now time.Time, p Profile, h *history.History) *Node {
	n := &Node{
		profile: p, history: h, table: fib.New(), stepAt: now, observer: observe.New(), telling: telling{awaited: map[mesh.Link]bool{}}, packets: map[mesh.Link]uint64{},
		relaying: relaying{peers: map[mesh.Link]*peerCount{}},
		methods:  map[int]feedback.Method{}, state: State{Log: Logging{Pause: leastPause}}, budget: budget{allowedBells: mostBells},
		running: map[int]bool{}, neighbours: neighbours{former: map[mesh.Hop]time.Time{}}, unpolled: map[int]bool{}, lastProbed: map[mesh.Link]time.Time{},
	}
	n.links = flight.New(p.LFN, n.table.IsNextHop)
	n.windows = windows{byLink: map[mesh.Link]*backlog.Window{}, reporting: map[int]bool{}, sampled: map[int]bool{}, statused: map[int]bool{}}
	n.table.SetLinks(n.links.LinkOf, n.windowOf)
	n.salvage = salvage.New(p.Salvage && p.Layer == IP, n.table, n.judge)
	n.receipts = receipt.New(now, p.Layer == MeshPoint, n.wayOn, p.Seed)
	n.receipts.SetCrowded(n.links.IsCrowded)
	n.receipts.SetHeld(n.salvage.HasBacklog)
	n.salvage.SetResending(n.receipts.Cooperates)
	n.salvage.SetMaxAge(p.MaxAge)
	n.openBatman()
	n.paths = multipath.New(p.Multipath, n.table, n.receipts.IsTracing, func(now time.Time, hop mesh.Hop) bool { return n.isPinned(now, n.links.LinkOf(hop)) })
	n.balancer = balance.New(n.hopsTo, uint32(p.Seed))
	n.bypasses = bypass.New(bypass.Config{
		HoldWithdrawn: p.HoldWithdrawn, Retrace: p.Bypass != NoBypass, Early: p.Multipath.Detours(), Relays: n.relays, Seed: p.Seed,
	}, n.table, n.salvage, n.links.Monitor, n.receipts)
	n.chooseBypassing()
	n.links.SpareIdleLinks()
	if p.Multipath.Detours() {
		n.links.SetHeadStart(headStart)
	}
	for _, iface := range p.Interfaces {
		n.links.SetHelloInterval(iface.Index, p.HelloInterval)
		if iface.LFN != nil {
			n.links.SetInterfaceLFN(iface.Index, *iface.LFN)
		}
		if p.Layer == MeshPoint {
			n.addMeshPoint(iface.Index)
		}
	}
	for _, k := range n.keepers {
		k.SetMaxAge(p.MaxAge)
	}
	n.links.Start(now)
	return n
}

// handle takes one input. What comes of it is in the output of the next step.
func (n *Node) handle(now time.Time, input Input) {
	switch in := input.(type) {
	case Feedback:
		n.feedback(feedback.Event(in))
	case Queued:
		n.load.held++
		n.takeQueued(now, salvage.Packet(in))
	case FlowPacket:
		n.balancer.Take(now, balance.Packet(in))
	case HeldFrame:
		n.load.held++
		n.takeHeldFrame(now, layer2.Frame(in))
	case OriginatorMessages:
		n.takeOriginatorMessages(now, in)
	case Originators:
		n.batman.SetTable(in.Began, in.Table)
	case Routes:
		n.setRoutes(now, in)
	case RouteAdded:
		n.addRoute(now, in.Route, in.Replaces)
	case RouteDeleted:
		n.deleteRoute(now, fib.Route(in))
	case Neighbour:
		n.neighbourChanged(now, in)
	case Carrier:
		n.carrierChanged(now, in)
	case PeerFrame:
		n.takePeerFrame(now, in)
	case Traffic:
		n.takeTraffic(now, in)
	case Shortfall:
		if n.salvages() {
			n.receipts.Short(now, in.From, in.Agreed)
		}
	case MalformedFrame:
		n.malformed++
	case Order:
		n.refuseIf(in, n.order(now, in.Order))
	case Handoff:
		n.refuseIf(in, n.handoff(now, in))
	case Authenticated:
		n.routingIsOpen = !bool(in)
		n.chooseBypassing()
	case Sealed:
		n.sealed = bool(in)
		n.chooseBypassing()
	case Forwarding:
		n.forwarding = in
	case Telling:
		n.noteTelling(mesh.Hop(in))
	case SetLFN:
		n.links.SetLFN(veto.Timeout(in))
	case Stop:
		n.stopping = true
	case Offloaded:
		n.usage.offloaded = in
	case Usage:
		n.takeUsage(now, in)
	case Split:
		n.table.SetSplit(bool(in))
	case Answer:
		n.table.Answered(now, fib.Answer(in))
	case FlowBytes:
		n.takeFlowBytes(now, in)
	case Logs:
		n.takeLogs(now, in)
	case MeshTables:
		n.takeMeshTables(now, in)
	case RouteRefused:
		n.routeRefused(now, fib.Override(in))
	case Unsent:
		n.unsent.released += uint64(len(in.Released) + in.Frames)
		n.history.Unsent(now, in.Released)
		n.unsent.balanced += uint64(in.Balanced)
	case Processor:
		n.takeProcessor(now, in)
		if !n.state.Log.Resting {
			return // it can wait for the next step
		}
	case Probed:
		n.links.Stalled(now, now.Sub(n.lastStep))
		n.linksDue = n.links.Deadline()
		return // it can only move a deadline
	}
	n.stepAt = now
}

// step follows one of the monitor. It runs the other timers that are due, and returns all that the inputs and the time have brought since the last step.
func (n *Node) step(now time.Time, links monitor.Work) Output {
	n.stepAt = time.Time{}
	if n.stopping {
		n.flush(now)
	} else {
		n.runCores(now, links)
	}
	out := n.out
	out.News.Uplink, out.News.Outside = n.table.HasUplink(), n.table.Outside()
	if n.restate {
		out.State = &n.state
	}
	n.out, n.restate, n.lastStep, n.linksDue = Output{}, false, now, n.links.Deadline()
	return out
}

// runCores steps each core after those whose decisions it must see: the verdicts on links come
// first, then the ways round them, and last salvage, which releases what now has a way.
func (n *Node) runCores(now time.Time, links monitor.Work) {
	n.weighLoad(now)
	troubled := n.newlyTroubled(links)
	n.followHurries(now, troubled)
	n.endFailedTrials(now)
	n.salvageLogged(now, links)
	rules := n.stepFrames(now, links, troubled)
	n.takeBalancing(now, n.balancer.Step(now))
	detours := n.stepDetours(now, len(troubled) > 0)
	if slices.ContainsFunc(links.Events, func(e monitor.Event) bool { return e.Verdict == veto.Recovered }) {
		n.bypasses.LinkRecovered()
	}
	bypasses := n.bypasses.Step(now)
	for _, s := range bypasses.Begun {
		n.redirectStrays(now, s.Destination, s.Via)
	}
	n.followMoves(now)
	held := n.salvage.Step(now)
	n.tellOfHeld(now, held)
	n.stepReceipts(now)
	n.stateSteering(now, rules)

	n.out.Messages.Bypass, n.out.Queries.Resolve = bypasses.Sends, append(n.out.Queries.Resolve, bypasses.Resolve...)
	holdsChanged := n.takeSalvage(now, held)
	n.stateOverrides()
	n.chooseListening(now, links)
	n.lookAtUses(now)
	n.keepBudget(now)
	n.pollUsage(now)
	n.pollRelaying(now)
	n.renewLease(now, holdsChanged)
	n.out.Queries.Routes = n.table.Questions(now)
	n.pollFlowBytes(now)
	if n.profile.Observes {
		// A check would make a silent neighbour's entry fail, and its traffic then wait for ARP when the link is back.
		n.out.Queries.Resolve, n.out.Queries.Verify = nil, nil
	}
	n.reportLinks(now, links)
	n.followRides(now)
	n.reportWays(now, detours, bypasses.Begun)
	n.reportPackets(now, held)
}

// stepDetours lets a step pass when a link has just turned suspect. The hold is then in force, so no live packet takes the detour ahead of those in doubt.
func (n *Node) stepDetours(now time.Time, troubled bool) []multipath.Change {
	if n.paths.HasAlternates() && troubled {
		n.stepAt = now
		return nil
	}
	return n.paths.Step(now)
}

// flush sends what is held on its way, by the overrides as they stand, and tells the neighbours to count on no bypass.
func (n *Node) flush(now time.Time) {
	n.takeBalancing(now, n.balancer.Flush(now))
	held := n.salvage.Flush(now)
	n.takeSalvage(now, held)
	n.reportPackets(now, held)
	n.bypasses.SetEnabled(false)
	n.out.Messages.Bypass = n.bypasses.Step(now).Sends
	n.takeFramesAfterLogs(now)
	for _, k := range n.keepers {
		n.takeFrames(now, k.Flush(now))
	}
}

func (n *Node) takeSalvage(now time.Time, work salvage.Work) (holdsChanged bool) {
	if len(work.Releases) > 0 {
		n.links.Active(now, work.Releases[len(work.Releases)-1].Way.Via)
	}
	n.out.Packets.Releases, n.out.Packets.Drops = append(n.out.Packets.Releases, work.Releases...), append(n.out.Packets.Drops, work.Drops...)
	n.out.Packets.Loans, n.out.News.Loans = work.Loans, work.Loans
	for _, hop := range work.Wanted {
		n.want(now, hop)
	}
	for _, link := range work.Missed {
		if n.links.State(link) == veto.Down {
			n.wantLink(now, link)
		}
	}
	if work.UnroutedChanged {
		n.state.Filter.Unrouted = work.Unrouted
	}
	holds := n.withGuards(work.Holds)
	holdsChanged = work.UnroutedChanged || !holds.Equal(n.state.Filter.Holds)
	n.state.Filter.Holds, n.restate = holds, n.restate || holdsChanged
	return holdsChanged
}

// Deadline returns when a step is next due, or zero.
func (n *Node) Deadline() time.Time {
	return deadline.Earliest(n.stepAt, n.linksDue, n.salvage.Deadline(), n.paths.Deadline(), n.bypasses.Deadline(), n.balancer.Deadline(), n.receipts.Deadline(), n.resolving.deadline(n.lastStep),
		n.nextUsagePoll(), n.nextRelayPoll(), n.usage.sampleEnds, n.lease.next, n.nextRideEnd(), n.nextHurryEnd(), n.windows.deadline(), n.meter.next, n.framesDeadline(), n.nextLook(), n.nextReading())
}
