package node

import (
	"time"

	"github.com/ulfra/ulfra/driverhooks/feedback"
	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/core/control"
	"github.com/ulfra/ulfra/internal/core/fib"
	"github.com/ulfra/ulfra/internal/core/layer2"
	"github.com/ulfra/ulfra/internal/core/layer2/batman"
	"github.com/ulfra/ulfra/internal/core/receipt"
	"github.com/ulfra/ulfra/internal/proto/batadv"
	"github.com/ulfra/ulfra/monitor"
	"github.com/ulfra/ulfra/veto"
)

// This file joins the steering of batman-adv's frames to the monitor and the receipts. A hard interface
// has no addresses to send echoes to. So its links are watched by polls, or where those get no status, only by its carrier.

func (n *Node) openBatman() {
	mtus := map[int]int{}
	for _, iface := range n.profile.Interfaces {
		mtus[iface.Index], n.unpolled[iface.Index] = iface.MTU, iface.Wired
	}
	n.batman = batman.New(batman.Config{
		MTUs: mtus, Detours: n.profile.Multipath.Detours(), State: func(link mesh.Link) veto.State { return n.troubled[link] }, Judge: n.judgeFrame,
		IsHurried: func(destination mesh.MAC) bool { return isHurried(n.state.Hurried, batadv.Address(destination)) },
	})
	n.keepers = append(n.keepers, n.batman.Keeper)
}

// heedsBatman reports whether an event is to reach the monitor. A failure is not if no probe could veto it, or if it is on an idle link.
func (n *Node) heedsBatman(e feedback.Event) bool {
	if e.Kind == feedback.Chosen && !n.profile.iface(e.Interface).Wired {
		n.unpolled[e.Interface] = e.Method == feedback.Echoed
		n.trustCarrier(e.Time, e.Interface)
	}
	if e.Kind != feedback.Failed && e.Kind != feedback.Left {
		return true
	}
	return !n.unpolled[e.Interface] && (e.Probe || n.batman.IsInUse(e.Time, mesh.Link{Interface: e.Interface, MAC: e.Neighbour}))
}

// trustCarrier takes the links of a running interface for up, if nothing could show them to be.
func (n *Node) trustCarrier(now time.Time, iface int) {
	if !n.unpolled[iface] || !n.running[iface] {
		return
	}
	for _, l := range n.links.Rows() {
		if l.Interface == iface {
			n.links.Confirmed(now, l.Link)
		}
	}
}

// takeBatmanFrame has a frame that may have come back wait for the logs, which show whether it has. Those behind it keep their place.
func (n *Node) takeBatmanFrame(now time.Time, f layer2.Frame) {
	switch {
	case !batadv.IsUnicast(f.Data):
		n.malformed++
	case f.Arriving:
		if _, repeated := n.receipts.Admit(now, f.Data); !repeated {
			n.out.Packets.Frames = append(n.out.Packets.Frames, f)
		}
	case batman.MayHaveComeBack(f) || len(n.awaitLogs) > 0:
		n.awaitLogs, n.out.Queries.Logs = append(n.awaitLogs, f), true
	default:
		n.batman.Take(now, f, false)
	}
}

func (n *Node) takeFramesAfterLogs(now time.Time) {
	for _, f := range n.awaitLogs {
		n.batman.Take(now, f, n.receipts.HasComeBack(f.Data))
	}
	n.awaitLogs = nil
}

func (n *Node) takeOriginatorMessages(now time.Time, in OriginatorMessages) {
	if !in.From.MAC.IsUnicast() {
		n.batman.PassedOn(now, in.Messages)
		return
	}
	n.links.Meet(now, in.From)
	n.batman.Heard(now, in.From, in.Messages)
}

func (n *Node) judgeFrame(now time.Time, via mesh.Link, frame []byte) receipt.Fate {
	if !n.isLogged(via.Interface) {
		via = mesh.Link{}
	}
	n.links.Carried(now, via)
	return n.receipts.Judge(now, via, frame)
}

// wayOnForBatman takes a wire for a way out of the mesh, since no trace follows one.
func (n *Node) wayOnForBatman(now time.Time, originator mesh.MAC) (receipt.Way, mesh.Link) {
	way, link := n.batman.WayOn(now, originator)
	if way == receipt.Onward && !n.isLogged(link.Interface) {
		return receipt.Exit, mesh.Link{}
	}
	return way, link
}

func (n *Node) stepBatman(now time.Time, links monitor.Work, troubled []mesh.Link) (rules []layer2.Rule) {
	for _, e := range links.Events {
		if e.Verdict == veto.Declared {
			troubled = append(troubled, e.Link)
		}
	}
	for _, link := range troubled {
		n.batman.Trouble(now, link)
	}
	for _, destination := range n.batman.Moving(now) {
		n.receipts.Moved(now, fib.Host(batadv.Address(destination)))
		n.out.Queries.Logs = true
	}
	n.collect(now)
	work := n.batman.Step(now)
	n.takeFrames(now, work.Work)
	for _, m := range work.Moves {
		n.reportMove(now, detourKind(m.Ending != ""), m)
	}
	for _, link := range work.Wanted {
		n.links.WantedLink(now, link)
	}
	n.out.Queries.Originators = work.Table
	return work.Rules
}

// guardRules has the frames come to the node whose copies it is to stop.
func (n *Node) guardRules() (rules []layer2.Rule) {
	for _, flow := range n.receipts.Guarded() {
		originator, isOne := batadv.OriginatorAt(flow.Destination)
		for i := 0; isOne && i < len(n.state.Log.Interfaces); i++ {
			rules = append(rules, layer2.Rule{Match: layer2.Match{Link: mesh.Link{Interface: n.state.Log.Interfaces[i]}, Originator: originator}})
		}
	}
	return rules
}

// Originators returns batman-adv's table, as the node last had it.
func (n *Node) Originators() *control.MeshPaths {
	algorithm, rows := n.batman.Originators()
	all := &control.MeshPaths{Peers: []control.Peer{}, Paths: []control.MeshPath{}, Algorithm: algorithm, Originators: []control.Originator{}}
	for _, o := range rows {
		link := mesh.Link{Interface: o.Interface, MAC: o.NextHop}
		row := control.Originator{
			Address: o.Originator.String(), NextHop: n.describeKey(link), Link: n.links.State(link).String(), Metric: o.Metric, Held: n.batman.Held(o.Originator),
			Alternates: []control.Neighbour{},
		}
		for _, a := range o.Alternates {
			row.Alternates = append(row.Alternates, n.describeKey(a.Link))
		}
		if o.Detour != (mesh.Link{}) {
			row.Detour = new(n.describeKey(o.Detour))
		}
		all.Originators = append(all.Originators, row)
	}
	return all
}
