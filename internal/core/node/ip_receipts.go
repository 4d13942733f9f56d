package node

import (
	"net/netip"
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/core/bypass"
	"github.com/ulfra/ulfra/internal/core/fib"
	"github.com/ulfra/ulfra/internal/core/receipt"
	"github.com/ulfra/ulfra/internal/core/spot"
	"github.com/ulfra/ulfra/internal/proto/ippacket"
	"github.com/ulfra/ulfra/salvage"
	"github.com/ulfra/ulfra/salvage/backlog"
	"github.com/ulfra/ulfra/veto"
)

// This file joins the receipts, which say what a link has lost, to IP's routes and to salvage.

func (p *ipPlane) describeSent(link mesh.Link, s *receipt.Sent) {
	h, _ := ippacket.ParseStart(s.Packet) // the book ignores a malformed one
	s.Passage = p.bypasses.PassageOf(mesh.Flow{Source: h.Source, Destination: h.Destination}, link)
	s.Video = p.expediting.wasVideo(h)
}

// judge asks no neighbour whose hardware address the kernel cannot find in the time of a trace.
func (p *ipPlane) judge(now time.Time, via mesh.Hop, packet []byte) backlog.Fate {
	link := p.links.LinkOf(via)
	if link == (mesh.Link{}) && p.isLogged(via.Interface) && p.awaitsAddress(now, via) {
		return backlog.Pending
	}
	return p.judgeOn(now, link, packet)
}

// wayOn is where the kernel would send a neighbour's packets.
func (p *ipPlane) wayOn(now time.Time, from mesh.Link, source, destination netip.Addr) (receipt.Way, mesh.Link) {
	flow := fib.Selector{Destination: destination, Source: source, In: from.Interface}
	if p.table.RouteFor(source).Kind == fib.Own {
		flow.In = 0 // the way round leads back over the packets' source
	}
	if p.table.Ask(now, fib.Question{Selector: flow}, fib.AnswerLife) {
		return receipt.Unknown, mesh.Link{}
	}
	route := p.table.Decide(flow)
	hop, inMesh := route.HopTo(destination)
	switch link := p.links.LinkOf(hop); {
	case route.Found() && route.Kind == fib.Own:
		return receipt.Here, mesh.Link{}
	case route.Found() && route.Kind == fib.Elsewhere && !route.AwaitsBypass:
		return receipt.Exit, mesh.Link{}
	case !inMesh || route.AwaitsBypass || !p.isLogged(hop.Interface) || p.links.State(link) == veto.Down:
		return receipt.Out, mesh.Link{}
	case link != mesh.Link{} && route.Bypassed:
		return receipt.Round, link
	case link != mesh.Link{}:
		return receipt.Onward, link
	case p.awaitsAddress(now, hop):
		return receipt.Unknown, mesh.Link{}
	}
	return receipt.Out, mesh.Link{}
}

// findDuty says whether a flow that has not gone on should have. With forwarding off, the kernel names no route for it.
func (p *ipPlane) findDuty(now time.Time, from mesh.Link, flow mesh.Flow) spot.Duty {
	way, next := p.wayOn(now, from, flow.Source, flow.Destination)
	isClosed := p.neighbours.forwarding != nil && !slices.Contains(p.neighbours.forwarding, Ingress{from.Interface, flow.Destination.Is6()})
	switch {
	case way == receipt.Unknown:
		return spot.Undecided
	case p.salvage.HasBacklog(flow.Destination) || len(p.sensing.Log.Asleep) > 0:
		return spot.Excused
	case (way == receipt.Onward && p.links.IsCalm(next)) || (way == receipt.Out && isClosed):
		return spot.Bound
	}
	return spot.Excused
}

// endFailedTrials takes each flow off the way round that its packets have not got through.
// That comes before the lost ones are salvaged.
func (p *ipPlane) endFailedTrials(now time.Time) {
	for _, failed := range p.takeFailedTrials() {
		p.bypasses.Fail(now, failed)
		if !failed.Refuted {
			continue
		}
		for _, address := range p.links.Addresses(failed.Via) {
			relay := mesh.Hop{Interface: failed.Via.Interface, Address: address}
			p.paths.Shun(now.Add(bypass.ShunTime), p.table.RouteFor(failed.Destination).Prefix, relay)
			p.routing.Shuns = append(p.routing.Shuns, Shun{failed.Destination, relay})
		}
	}
}

// tellOfHeld tells the node behind of the packets that it is to send again, and the nodes ahead of the age of those that are coming.
func (p *ipPlane) tellOfHeld(now time.Time, work salvage.Work) {
	for _, d := range work.Drops {
		if d.Reason == backlog.TurnedBack {
			p.receipts.Return(d.From, d.Data)
		}
	}
	for _, s := range work.Stranded {
		p.bypasses.Retrace(now, s)
		p.stepAt = now
	}
	for _, aged := range work.Aged {
		if p.isLogged(aged.Via.Interface) {
			p.receipts.Announce(now, p.links.LinkOf(aged.Via), p.bypasses.OnAir(aged.Selector), aged.Packets)
		}
	}
}
