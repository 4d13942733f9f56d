package node

import (
	"bytes"
	"cmp"
	"maps"
	"slices"
	"time"

	"github.com/ulfra/ulfra/driverhooks/feedback"
	"github.com/ulfra/ulfra/internal/base/deadline"
	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/base/rate"
	"github.com/ulfra/ulfra/internal/proto/ippacket"
	"github.com/ulfra/ulfra/monitor"
	"github.com/ulfra/ulfra/salvage"
	"github.com/ulfra/ulfra/veto"
)

// feedback makes a failed frame's link suspect and takes its packet in the same step, so that it is not sent straight back.
func (n *Node) feedback(e feedback.Event) {
	link := mesh.Link{Interface: e.Interface, MAC: e.Neighbour}
	if e.Neighbour == feedback.Nobody {
		return // a drill has sent it
	}
	if n.profile.Layer == Batman {
		e.Packet = nil // IP on a hard interface is no part of the mesh
		if !n.heedsBatman(e) {
			return
		}
	}
	n.links.Feedback(e)
	n.windows.feedback(e)
	if e.Kind == feedback.Chosen {
		n.methods[e.Interface] = e.Method
		n.chooseLog(e.Interface, e.Method)
	}
	if e.Packet != nil {
		n.history.Frame(link, e.Packet)
	}
	if n.profile.Observes {
		return
	}
	if n.links.IsExcused(link) {
		e.Packet = nil // the log has it, should the link be failing after all
	}
	if e.Packet != nil && n.awaitsReceipt(e) {
		e.Packet = nil
	}
	if m := n.meshPoint(e.Interface); m != nil {
		m.Feedback(e)
	}
	if e.Packet != nil {
		n.takeFailed(e.Time, link, salvage.Packet{Data: e.Packet})
	}
}

func (n *Node) takeFailed(now time.Time, link mesh.Link, p salvage.Packet) {
	if !p.Unsure && n.balancer.Failed(now, link, p.Data) {
		return
	}
	if h, err := ippacket.Parse(p.Data); err == nil && ippacket.IsNumbered(p.Data) {
		p.For = n.paths.HandedTo(h.Destination)
	}
	p.Origin, p.Interface, p.Neighbour = salvage.Failed, link.Interface, n.links.Addresses(link)
	p.From, p.HeldBefore = n.receipts.CameFrom(p.Data), n.receipts.HeldSince(now, p.Data)
	n.salvage.Take(now, p)
}

func (n *Node) neighbourChanged(now time.Time, entry Neighbour) {
	switch {
	case n.profile.Layer != IP:
	case entry.Failed:
		n.links.Unresolved(now, entry.Hop)
	default:
		n.links.Resolved(now, entry.Hop, entry.MAC, entry.Confirmed)
	}
}

func (n *Node) carrierChanged(now time.Time, c Carrier) {
	n.running[c.Interface] = c.Running
	n.out.News.Carriers = append(n.out.News.Carriers, c)
	if !c.Running {
		n.links.InterfaceDown(now, c.Interface)
	}
	n.trustCarrier(now, c.Interface)
}

// want has a down link probed, since packets wait for it. They do not reach the kernel's neighbour table, so
// that is made to keep an entry for the hop, as a packet would make it.
func (n *Node) want(now time.Time, hop mesh.Hop) {
	n.wantLink(now, n.links.LinkOf(hop))
	if now.Equal(n.lookedUp) || now.Sub(n.lookedUp) >= time.Second {
		n.lookedUp = now
		if !slices.Contains(n.out.Queries.Resolve, hop) {
			n.out.Queries.Resolve = append(n.out.Queries.Resolve, hop)
		}
	}
}

// stepLinks runs the monitor, and tells the other cores of its verdicts.
func (n *Node) stepLinks(now time.Time) monitor.Work {
	if deadline.Due(n.linksDue, now) {
		n.links.Stalled(now, now.Sub(n.linksDue))
	}
	work := n.links.Step(now)
	n.out.Probes, n.out.Queries.Verify = n.withTallies(now, work.Probes), work.Unverified
	n.out.Queries.Resolve = append(n.out.Queries.Resolve, work.Unknown...)
	n.doubtAddresses(now, work.Events)
	for _, change := range work.Trust {
		n.state.Distrusted = slices.DeleteFunc(n.state.Distrusted, func(iface int) bool { return iface == change.Interface })
		if !change.Trusted {
			n.state.Distrusted = append(n.state.Distrusted, change.Interface)
		}
		n.restate = true
	}
	changed := n.windows.tick(now)
	if len(work.Events)+len(work.Overdue)+len(work.Answered) > 0 || changed {
		n.shareLinkStates(now)
	}
	return work
}

// isEventful reports whether the monitor has found that a link's packets may be lost, or are no longer.
func isEventful(work monitor.Work) bool {
	hasVerdict := func(e monitor.Event) bool { return e.Verdict != veto.Unchanged && e.Verdict != veto.StillDown }
	return len(work.Overdue)+len(work.Answered) > 0 || slices.ContainsFunc(work.Events, hasVerdict)
}

// doubtAddresses is for a link that is down and still wanted. Its address may have moved to another radio, which probes of the old one would never show.
func (n *Node) doubtAddresses(now time.Time, events []monitor.Event) {
	const mostPerSecond = 10
	for _, e := range events {
		if (e.Verdict != veto.Declared && e.Verdict != veto.StillDown) || n.profile.Observes || len(e.Addresses) == 0 || !n.rediscoveries.Allow(now, rate.PerSecond(mostPerSecond)) {
			continue
		}
		for _, address := range e.Addresses {
			n.out.Queries.Rediscover = append(n.out.Queries.Rediscover, mesh.Hop{Interface: e.Interface, Address: address})
		}
	}
}

// newlyTroubled returns the links whose frames have just begun to stick in the radio.
func (n *Node) newlyTroubled(work monitor.Work) (links []mesh.Link) {
	for _, d := range work.Overdue {
		if n.heedsOverdue(d.Link) {
			links = append(links, d.Link)
		}
	}
	for _, e := range work.Events {
		if e.Verdict == veto.Suspected && !e.Poor {
			links = append(links, e.Link)
		}
	}
	return links
}

func (n *Node) shareLinkStates(now time.Time) {
	troubled := map[mesh.Hop]veto.State{}
	var marginal []mesh.Hop
	n.troubled = map[mesh.Link]veto.State{}
	for _, window := range n.windows.byLink {
		window.Poor = false
	}
	for _, l := range n.links.Rows() {
		state := n.stateFor(now, l)
		if state != veto.Up {
			n.troubled[l.Link] = state
		}
		for _, address := range l.Addresses {
			if hop := (mesh.Hop{Interface: l.Interface, Address: address}); state != veto.Up {
				troubled[hop] = state
			} else if l.Marginal {
				marginal = append(marginal, hop)
			}
		}
	}
	n.table.SetTroubled(troubled)
	n.paths.LinksChanged(marginal)
}

// answerTime is for how long after a probe, or a failure, its link's acknowledgements are listened for whatever the cost.
const answerTime = time.Second

// chooseListening names the links that are not up, and those whose window counts frames. Past what the kernel's filter can tell apart, every
// acknowledgement of every link would come to the daemon. So down links that nobody has lately probed give way.
func (n *Node) chooseListening(now time.Time, work monitor.Work) {
	crowded := len(n.state.Listening) > feedback.MaxWatched
	if len(work.Events)+len(work.Probes)+len(n.windows.byLink) == 0 && !crowded && !n.windows.wereHeard {
		return
	}
	for _, e := range work.Events {
		if e.State == veto.Up || e.Forgotten || !e.MAC.IsUnicast() {
			delete(n.lastProbed, e.Link)
		} else if e.Verdict != veto.Unchanged {
			n.lastProbed[e.Link] = now
		}
	}
	for _, p := range work.Probes {
		if _, troubled := n.lastProbed[p.Link]; troubled {
			n.lastProbed[p.Link] = now
		}
	}
	newestFirst := func(a, b mesh.Link) int { return cmp.Or(n.lastProbed[b].Compare(n.lastProbed[a]), compareKeys(a, b)) }
	var listening []mesh.Link
	counts := map[int]int{}
	for _, key := range slices.SortedFunc(maps.Keys(n.lastProbed), newestFirst) {
		if counts[key.Interface] < feedback.MaxWatched || n.links.State(key) == veto.Suspect || now.Sub(n.lastProbed[key]) < answerTime {
			counts[key.Interface]++
			listening = append(listening, key)
		}
	}
	n.windows.wereHeard = false
	for key, window := range n.windows.byLink {
		if window.Poor || window.IsCounting() {
			listening, n.windows.wereHeard = append(listening, key), true
		}
	}
	slices.SortFunc(listening, compareKeys)
	listening = slices.Compact(listening)
	if !slices.Equal(listening, n.state.Listening) {
		n.state.Listening, n.restate = listening, true
	}
}

func compareKeys(a, b mesh.Link) int {
	return cmp.Or(cmp.Compare(a.Interface, b.Interface), bytes.Compare(a.MAC[:], b.MAC[:]))
}

func (n *Node) wantLink(now time.Time, link mesh.Link) {
	n.links.WantedLink(now, link)
	n.stepAt = now.Add(monitor.Settle)
}
