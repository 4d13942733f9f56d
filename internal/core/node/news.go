package node

import (
	"maps"
	"net"
	"net/netip"
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/core/bypass"
	"github.com/ulfra/ulfra/internal/core/control"
	"github.com/ulfra/ulfra/internal/core/multipath"
	"github.com/ulfra/ulfra/monitor"
	"github.com/ulfra/ulfra/plugin"
	"github.com/ulfra/ulfra/salvage"
	"github.com/ulfra/ulfra/veto"
)

// This file tells the bus, the watchers and the history what a step has done.

var eventKinds = map[veto.Verdict]control.EventKind{
	veto.Suspected: control.Suspect, veto.Vetoed: control.Veto, veto.Declared: control.Down, veto.Recovered: control.Up,
}

func (n *Node) report(e control.Event) { n.out.News.Reports = append(n.out.News.Reports, e) }

func (n *Node) reportLinks(now time.Time, work monitor.Work) {
	for _, e := range work.Events {
		n.out.News.Bus = append(n.out.News.Bus, n.advise(now, e))
		if e.Verdict != veto.Unchanged || e.Forgotten {
			n.history.Link(now, e, n.describeLink(e.Row))
		}
		if n.profile.Observes {
			n.observeLink(now, e)
		}
		if e.Forgotten {
			delete(n.packets, e.Link)
		}
		if kind, shown := eventKinds[e.Verdict]; shown {
			event := control.Event{Time: now, Kind: kind, Neighbour: n.describeLink(e.Row)}
			if e.Was != veto.Up {
				event.After = control.InMilliseconds(e.Lasted)
			}
			n.report(event)
		}
	}
	for _, p := range work.Probes {
		n.history.Probe(now, p.Link)
	}
}

func busLink(now time.Time, e monitor.Event) plugin.Link {
	link := plugin.Link{Interface: e.Interface, Addresses: e.Addresses, State: plugin.Forgotten, Marginal: e.Marginal}
	if !e.Forgotten {
		link.State = [...]plugin.LinkState{veto.Up: plugin.Up, veto.Suspect: plugin.Suspect, veto.Down: plugin.Down}[e.State]
	}
	if e.State == veto.Suspect {
		link.Timeout = max(e.Deadline.Sub(now), 0)
	}
	if e.MAC.IsUnicast() {
		link.MAC = net.HardwareAddr(e.MAC[:])
	}
	return link
}

func (n *Node) reportWays(now time.Time, detours []multipath.Change, bypasses []bypass.Span) {
	for _, c := range detours {
		n.report(control.Event{Time: now, Kind: detourKind(c.Ending != ""), Neighbour: n.describeHop(c.Via), Route: c.Route.Prefix, Reason: string(c.Ending), After: control.InMilliseconds(c.Lasted)})
	}
	for _, s := range bypasses {
		n.report(control.Event{Time: now, Kind: control.Bypass, Neighbour: n.describeHop(s.Via), Destination: s.Destination})
	}
}

func detourKind(ended bool) control.EventKind {
	if ended {
		return control.Return
	}
	return control.Detour
}

func (n *Node) reportPackets(now time.Time, work salvage.Work) {
	n.history.Packets(now, work, n.salvage, n.links.Monitor)
	for _, need := range work.Needs {
		n.out.News.Bus = append(n.out.News.Bus, plugin.Need(need))
	}
	for _, q := range work.Drained {
		n.report(control.Event{Time: now, Kind: control.Release, Destination: q.Destination, Count: q.Packets, After: control.InMilliseconds(q.Lasted)})
	}
	if len(work.Drops) == 0 {
		return
	}
	dropped := map[salvage.Reason]int{}
	for _, drop := range work.Drops {
		dropped[drop.Reason]++
	}
	for _, why := range slices.Sorted(maps.Keys(dropped)) {
		n.report(control.Event{Time: now, Kind: control.Drop, Count: dropped[why], Reason: why.String()})
	}
}

func (n *Node) describeLink(l monitor.Row) control.Neighbour {
	d := control.Neighbour{Interface: n.profile.Name(l.Interface), Addresses: append([]netip.Addr{}, l.Addresses...)}
	slices.SortFunc(d.Addresses, netip.Addr.Compare)
	if l.MAC.IsUnicast() {
		d.MAC = l.MAC.String()
	}
	return d
}

func (n *Node) describeKey(link mesh.Link) control.Neighbour {
	return control.Neighbour{Interface: n.profile.Name(link.Interface), MAC: link.MAC.String()}
}

func (n *Node) describeHop(hop mesh.Hop) control.Neighbour {
	return control.Neighbour{Interface: n.profile.Name(hop.Interface), Addresses: []netip.Addr{hop.Address}}
}
