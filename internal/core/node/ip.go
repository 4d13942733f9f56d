package node

import (
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/base/deadline"
	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/base/rate"
	"github.com/ulfra/ulfra/internal/core/bypass"
	"github.com/ulfra/ulfra/internal/core/fib"
	"github.com/ulfra/ulfra/internal/core/multipath"
	"github.com/ulfra/ulfra/internal/core/receipt"
	"github.com/ulfra/ulfra/monitor"
	"github.com/ulfra/ulfra/salvage"
	"github.com/ulfra/ulfra/salvage/backlog"
	"github.com/ulfra/ulfra/veto"
)

// ipPlane serves a mesh that is routed at IP, by any routing daemon. When a link fails it holds the packets for that link,
// finds them a detour or a bypass, and sends again what the link has lost.
type ipPlane struct {
	*rescuer
	salvage  *salvage.Manager
	paths    *multipath.Planner
	bypasses *bypass.Finder
	// divert lets a plane that is built on this one change a failed packet, or keep it from salvage.
	divert func(now time.Time, link mesh.Link, p *salvage.Packet) (kept bool)

	neighbours   neighbours
	windows      windows
	usage        usage
	lease        lease
	rides        []*ride
	telling      telling
	strays       rate.Bucket
	hasOtherWays bool
}

func newIPPlane(now time.Time, w *watch, a *acts) *ipPlane {
	profile := w.profile
	p := &ipPlane{
		divert:     func(time.Time, mesh.Link, *salvage.Packet) bool { return false },
		neighbours: neighbours{former: map[mesh.Hop]time.Time{}},
		windows:    newWindows(),
		telling:    telling{awaited: map[mesh.Link]bool{}},
	}
	book := receipt.New(now, false, p.wayOn, profile.Seed)
	p.salvage = salvage.New(profile.Salvage, w.table, p.judge)
	p.salvage.SetResending(book.Cooperates)
	p.salvage.SetMaxAge(profile.MaxAge)
	book.SetHeld(p.salvage.HasBacklog)
	p.rescuer = newRescuer(w, a, book, p.salvage)

	p.dutyTo = p.findDuty
	w.table.SetLinks(w.links.LinkOf, func(hop mesh.Hop) *backlog.Window { return p.windows.of(w.links.LinkOf(hop)) })
	isPinned := func(now time.Time, hop mesh.Hop) bool { return p.isPinned(now, w.links.LinkOf(hop)) }
	p.paths = multipath.New(profile.Multipath, w.table, book.IsTracing, isPinned)
	p.bypasses = bypass.New(bypass.Config{
		HoldWithdrawn: profile.HoldWithdrawn,
		Retrace:       profile.Bypass != NoBypass,
		Early:         profile.Multipath.Detours(),
		Relays:        p.relays,
		Outlook:       w.outlook,
		Seed:          profile.Seed,
	}, w.table, p.salvage, w.links.Monitor, book)
	p.chooseBypassing()
	return p
}

func (p *ipPlane) take(now time.Time, input Input) {
	switch in := input.(type) {
	case Feedback:
		// The link turns suspect in the same step as the frame's packet is taken, so that is not sent straight back.
		p.rescuer.take(now, in)
		p.windows.takeFeedback(in)
		if p.mustSalvage(in, in.link(), true) {
			p.takeFailed(in.Time, in.link(), salvage.Packet{Data: in.Packet})
		}
	case Queued:
		p.takeQueued(now, salvage.Packet(in))
	case Logs:
		p.readLogs(now, in, p.describeSent)
	case PeerFrame:
		p.takePeerFrame(now, in)
	case Order:
		p.takeOrder(now, in)
	case Routes:
		p.setRoutes(now, in)
	case RouteAdded:
		p.addRoute(now, in)
	case RouteDeleted:
		p.deleteRoute(now, in)
	case RouteRefused:
		p.giveUp(now, fib.Override(in))
	case Split:
		p.table.SetSplit(bool(in))
	case Answer:
		p.table.Answered(now, fib.Answer(in))
	case Offloaded:
		p.usage.offloaded = in
	case Usage:
		p.takeUsage(now, in)
	case OtherWays:
		p.hasOtherWays = bool(in)
	case Telling:
		p.noteTelling(mesh.Hop(in))
	case Authenticated, Sealed, Forwarding:
		p.takeTrust(in)
	default:
		p.rescuer.take(now, in)
	}
}

// takeQueued takes a packet that the kernel has stopped, because its way is in trouble.
func (p *ipPlane) takeQueued(now time.Time, packet salvage.Packet) {
	p.load.held++
	if packet.Origin == salvage.Local {
		p.lease.charged += Charge(packet.Data)
	}
	if !p.filterDuplicate(now, packet) {
		packet.HeldBefore = p.receipts.HeldSince(now, packet.Data)
		p.salvage.Take(now, packet)
	}
}

// takeFailed takes a packet that a link has lost, or may have.
func (p *ipPlane) takeFailed(now time.Time, link mesh.Link, packet salvage.Packet) {
	if p.divert(now, link, &packet) {
		return
	}
	packet.Origin, packet.Interface, packet.Neighbour = salvage.Failed, link.Interface, p.links.Addresses(link)
	packet.From = p.receipts.CameFrom(packet.Data)
	packet.HeldBefore = p.receipts.HeldSince(now, packet.Data)
	p.salvage.Take(now, packet)
}

func (p *ipPlane) step(now time.Time, verdicts monitor.Work) {
	hasNewTrouble := p.takeVerdicts(now, verdicts)
	p.moveOn(now, verdicts, hasNewTrouble)
}

// takeVerdicts is the first half of a step. It has the packets for links in trouble held, and takes those that the links have lost.
func (p *ipPlane) takeVerdicts(now time.Time, verdicts monitor.Work) (hasNewTrouble bool) {
	p.checkAddresses(now, verdicts)
	windowsChanged := p.windows.tick(now)
	if p.beginStep(now, verdicts) || windowsChanged {
		p.shareLinkStates(now)
	}
	troubled := p.newlyTroubled(verdicts)
	p.expedite(now, troubled)
	p.endFailedTrials(now)
	p.tellReceipts(now, verdicts)
	p.purgeQueues(now, verdicts)
	p.prime(now, verdicts, p.isRouted)
	p.salvageLost(now)
	return len(troubled) > 0
}

// moveOn is the second half. It finds the ways round, and then salvage releases the packets that have one.
func (p *ipPlane) moveOn(now time.Time, verdicts monitor.Work, hasNewTrouble bool) {
	detours := p.stepDetours(now, hasNewTrouble)
	bypasses := p.stepBypasses(now, verdicts)
	p.keepOrder(now)
	held := p.salvage.Step(now)
	p.tellOfHeld(now, held)
	p.stepReceipts(now)

	holdsChanged := p.release(now, held)
	p.stateOverrides()
	p.pollUsage(now)
	p.renewLease(now, holdsChanged)
	p.readings.Routes = p.table.Questions(now)
	p.listening.counted = p.windows.counted()

	p.reportLinks(now, verdicts, p.advise)
	p.followRides(now)
	p.reportWays(now, detours, bypasses)
	p.reportPackets(now, held)
}

// shareLinkStates tells the routing table which next hops are in trouble. Salvage, detours and bypasses all read it there.
func (p *ipPlane) shareLinkStates(now time.Time) {
	p.windows.clearPoor()
	p.findTroubled(func(l monitor.Row) veto.State { return p.stateWithWindow(now, l) })
	hops := map[mesh.Hop]veto.State{}
	for link, state := range p.troubled {
		for _, address := range p.links.Addresses(link) {
			hops[mesh.Hop{Interface: link.Interface, Address: address}] = state
		}
	}
	p.table.SetTroubled(hops)
}

func (p *ipPlane) salvageLost(now time.Time) {
	for _, lost := range p.lost(now) {
		p.history.Frame(lost.Link, lost.Data)
		p.takeFailed(now, lost.Link, salvage.Packet{Data: lost.Data, Unsure: lost.Unsure, Sent: lost.Sent})
	}
}

// stepDetours lets a step pass when a link has just turned suspect. The hold
// is then in force, so no live packet takes the detour ahead of those in doubt.
func (p *ipPlane) stepDetours(now time.Time, hasNewTrouble bool) []multipath.Change {
	if p.paths.HasAlternates() && hasNewTrouble {
		p.stepAt = now
		return nil
	}
	return p.paths.Step(now)
}

// stepBypasses returns those that have begun.
func (p *ipPlane) stepBypasses(now time.Time, verdicts monitor.Work) []bypass.Span {
	if slices.ContainsFunc(verdicts.Events, func(e monitor.Event) bool { return e.Verdict == veto.Recovered }) {
		p.bypasses.LinkRecovered()
	}
	if p.trends.weighed.Equal(now) && p.bypasses.Weighed(now) && p.logsAreStale(now) {
		p.readings.Logs, p.stepAt = true, now // the Seek is to name packets that the path has lately carried
		return nil
	}
	work := p.bypasses.Step(now)
	for _, s := range work.Begun {
		p.redirectStrays(now, s.Destination, s.Via)
	}
	p.messages.Bypass = work.Sends
	p.lookups.Resolve = append(p.lookups.Resolve, work.Resolve...)
	return work.Begun
}

// release hands on the packets that salvage has let go, and states which are to be held from now on.
func (p *ipPlane) release(now time.Time, work salvage.Work) (holdsChanged bool) {
	if len(work.Releases) > 0 {
		p.links.Active(now, work.Releases[len(work.Releases)-1].Way.Via)
	}
	p.packets.Releases = append(p.packets.Releases, work.Releases...)
	p.packets.Drops = append(p.packets.Drops, work.Drops...)
	p.packets.Loans, p.routing.Loans = work.Loans, work.Loans
	for _, hop := range work.Wanted {
		p.wantHop(now, hop)
	}
	for _, link := range work.Missed {
		if p.links.State(link) == veto.Down {
			p.wantLink(now, link)
		}
	}
	filter := &p.wanted.Filter
	if work.UnroutedChanged {
		filter.Unrouted = work.Unrouted
	}
	holds := p.withFilteredFlows(work.Holds)
	holdsChanged = work.UnroutedChanged || !holds.Equal(filter.Holds)
	filter.Holds, p.restate = holds, p.restate || holdsChanged
	p.routing.Uplink, p.routing.Outside = p.table.HasUplink(), p.table.Outside()
	return holdsChanged
}

// flush sends what is held on its way, by the overrides as they stand, and tells the neighbours to count on no bypass.
func (p *ipPlane) flush(now time.Time) {
	held := p.salvage.Flush(now)
	p.release(now, held)
	p.reportPackets(now, held)
	p.bypasses.SetEnabled(false)
	p.messages.Bypass = p.bypasses.Step(now).Sends
}

func (p *ipPlane) deadline() time.Time {
	return deadline.Earliest(
		p.rescuer.deadline(), p.salvage.Deadline(), p.paths.Deadline(), p.bypasses.Deadline(), p.windows.deadline(),
		p.neighbours.nextLookupEnd(p.lastStep), p.nextUsagePoll(), p.usage.sampleEnds, p.lease.next, p.nextRideEnd(),
	)
}

func (p *ipPlane) followsPackets(now time.Time) bool {
	goesRound := func(o fib.Override) bool { return o.Kind == fib.Detour || o.Kind == fib.Bypass }
	return p.receipts.IsWatching(now) || slices.ContainsFunc(p.wanted.Routes, goesRound)
}
