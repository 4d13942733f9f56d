package node

import (
	"net/netip"
	"slices"
	"time"

	"github.com/ulfra/ulfra/driverhooks/feedback"
	"github.com/ulfra/ulfra/internal/base/deadline"
	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/core/fib"
	"github.com/ulfra/ulfra/internal/core/receipt"
	"github.com/ulfra/ulfra/internal/core/tally"
	"github.com/ulfra/ulfra/internal/proto/batadv"
	"github.com/ulfra/ulfra/internal/proto/ippacket"
	"github.com/ulfra/ulfra/monitor"
	"github.com/ulfra/ulfra/salvage"
	"github.com/ulfra/ulfra/veto"
)

// This file joins the receipts, which say what a link has lost, to the links' verdicts and to salvage.

// upstreamSpan is how much of its traffic a relay may have taken with it: what
// it held through a fade, and what was sent until its first failed frame.
const upstreamSpan = 175 * time.Millisecond

// awaitsReceipt reports whether a failed frame is left to the receipts.
func (n *Node) awaitsReceipt(e feedback.Event) bool {
	if !n.isLogged(e.Interface) || tally.KindOfPacket(e.Packet) == tally.Upkeep {
		return false
	}
	if n.profile.Layer == MeshPoint {
		// A frame that it has only relayed is not in the log, but its sender's receipts will not miss it for long.
		return n.receipts.Failed(e.Time, mesh.Link{Interface: e.Interface, MAC: e.Destination}, e.Packet, false)
	}
	return n.receipts.Failed(e.Time, mesh.Link{Interface: e.Interface, MAC: e.Neighbour}, e.Packet, true)
}

// salvageLogged tells the receipts of the links' verdicts, and salvages the packets that are lost or in doubt.
func (n *Node) salvageLogged(now time.Time, links monitor.Work) {
	for _, link := range links.Answered {
		n.receipts.Up(now, link)
	}
	for _, e := range links.Events {
		if n.profile.Layer != MeshPoint && n.isLogged(e.Interface) {
			n.followLink(now, e, links.Doubts)
		}
	}
	for _, d := range links.Overdue {
		if n.profile.Layer != MeshPoint && n.heedsOverdue(d.Link) {
			n.receipts.Suspect(now, d.Link, d.Since, true)
			n.out.Queries.Logs = true
		}
	}
	n.collect(now)
}

func (n *Node) collect(now time.Time) {
	lost := n.receipts.Collect(now)
	if n.load.isAside {
		return
	}
	for _, p := range lost {
		switch n.profile.Layer {
		case MeshPoint:
			n.meshPoint(p.Link.Interface).Lost(now, p.Link.MAC, p.Data)
		case Batman:
			u, _ := batadv.ParseUnicast(p.Data) // the log has no other kind
			n.history.Frame(p.Link, u.Packet())
			n.batman.Lost(now, p)
		case IP:
			n.history.Frame(p.Link, p.Data)
			n.takeFailed(now, p.Link, salvage.Packet{Data: p.Data, Unsure: p.Unsure, Sent: p.Sent})
		}
	}
}

// followLink has packets wait for the verdict on a poor link: they would leave at once, and each fade would repeat them.
func (n *Node) followLink(now time.Time, e monitor.Event, doubts []monitor.Doubt) {
	var unproven time.Time
	if i := slices.IndexFunc(doubts, func(d monitor.Doubt) bool { return d.Link == e.Link }); i >= 0 {
		unproven = doubts[i].Since
	}
	switch {
	case e.Verdict == veto.Suspected || (e.Verdict == veto.Declared && e.Was == veto.Up):
		n.receipts.Suspect(now, e.Link, unproven, !e.Poor)
		n.out.Queries.Logs = true
	case e.Verdict == veto.Vetoed || e.Verdict == veto.Recovered || e.Forgotten:
		n.receipts.Up(now, e.Link)
	}
	if e.Verdict == veto.Declared {
		if n.profile.Upstream {
			n.receipts.Recent(e.Link, upstreamSpan, ippacket.IsNumbered)
		}
		n.receipts.Down(now, e.Link)
	}
}

func (n *Node) stepReceipts(now time.Time) {
	n.out.Messages.Receipts = n.receipts.Step(now)
	for i, m := range n.out.Messages.Receipts {
		if m.Kind == receipt.Trace { // its packets are about to take that link, which may have died while it was idle
			n.links.Carried(now, m.To)
			n.links.Follow(now, m.To)
		}
		if m.Kind == receipt.Trace && isHurried(n.state.Hurried, m.Destination) {
			n.out.Messages.Receipts[i].Video = true // the voice queue has a poll that is failing
		}
	}
	n.out.Queries.Logs = n.out.Queries.Logs || n.receipts.HasQuestions() || deadline.Due(n.nextReading(), now)
}

// judge asks no neighbour whose hardware address the kernel cannot find in the time of a trace.
func (n *Node) judge(now time.Time, via mesh.Hop, packet []byte) receipt.Fate {
	link := n.links.LinkOf(via)
	if !n.isLogged(via.Interface) {
		return n.receipts.Judge(now, mesh.Link{}, packet)
	}
	if link == (mesh.Link{}) && n.resolving.awaits(now, via, &n.out.Queries) {
		return receipt.Pending
	}
	n.links.Carried(now, link)
	return n.receipts.Judge(now, link, packet)
}

// wayOn is where the kernel would send a neighbour's packets.
func (n *Node) wayOn(now time.Time, from mesh.Link, source, destination netip.Addr) (receipt.Way, mesh.Link) {
	flow := fib.Selector{Destination: destination, Source: source, In: from.Interface}
	if originator, isOne := batadv.OriginatorAt(destination); isOne && n.profile.Steers && n.profile.Layer == Batman {
		return n.wayOnForBatman(now, originator)
	}
	if n.profile.Layer != IP {
		return receipt.Out, mesh.Link{}
	}
	if n.table.RouteFor(source).Kind == fib.Own {
		flow.In = 0 // the way round leads back over the packets' source
	}
	if n.table.Ask(now, fib.Question{Selector: flow}, fib.AnswerLife) {
		return receipt.Unknown, mesh.Link{}
	}
	route := n.table.Decide(flow)
	hop, inMesh := route.HopTo(destination)
	switch link := n.links.LinkOf(hop); {
	case route.Found() && route.Kind == fib.Own:
		return receipt.Here, mesh.Link{}
	case route.Found() && route.Kind == fib.Elsewhere && !route.AwaitsBypass:
		return receipt.Exit, mesh.Link{}
	case !inMesh || route.AwaitsBypass || !n.isLogged(hop.Interface) || n.links.State(link) == veto.Down:
		return receipt.Out, mesh.Link{}
	case link != mesh.Link{} && route.Bypassed:
		return receipt.Round, link
	case link != mesh.Link{}:
		return receipt.Onward, link
	case n.resolving.awaits(now, hop, &n.out.Queries):
		return receipt.Unknown, mesh.Link{}
	}
	return receipt.Out, mesh.Link{}
}

// resolveWait is how long a trace waits for the hardware address of its next hop.
const resolveWait = 50 * time.Millisecond

// resolving has the last hops that the kernel was made to look up for a trace.
type resolving []lookup

type lookup struct {
	hop mesh.Hop
	at  time.Time
}

// awaits has the kernel look a hop up, at most once a second, and reports whether the answer may yet come.
func (r *resolving) awaits(now time.Time, hop mesh.Hop, q *Queries) bool {
	const most = 16
	*r = slices.DeleteFunc(*r, func(l lookup) bool { return now.Sub(l.at) >= time.Second })
	if i := slices.IndexFunc(*r, func(l lookup) bool { return l.hop == hop }); i >= 0 {
		return now.Sub((*r)[i].at) < resolveWait
	}
	if len(*r) >= most {
		return false
	}
	*r, q.Resolve = append(*r, lookup{hop, now}), append(q.Resolve, hop)
	return true
}

// deadline returns the end of the first wait that outlasts a time, or zero.
func (r resolving) deadline(after time.Time) time.Time {
	for _, l := range r {
		if end := l.at.Add(resolveWait); end.After(after) {
			return end
		}
	}
	return time.Time{}
}
