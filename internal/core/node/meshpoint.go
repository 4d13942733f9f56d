package node

import (
	"net/netip"
	"slices"
	"time"

	"github.com/ulfra/ulfra/driverhooks/feedback"
	"github.com/ulfra/ulfra/internal/base/deadline"
	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/core/control"
	"github.com/ulfra/ulfra/internal/core/layer2"
	"github.com/ulfra/ulfra/internal/core/layer2/hwmp"
	"github.com/ulfra/ulfra/internal/core/receipt"
	"github.com/ulfra/ulfra/monitor"
	"github.com/ulfra/ulfra/veto"
)

// meshPointPlane serves the kernel's 802.11s, to whose IP stack the whole mesh is one link. The log therefore
// shows stations and not links, and receipts cross the whole mesh. The plane repairs the paths that a failure has broken.
type meshPointPlane struct {
	*rescuer
	repairers []*hwmp.Repairer // one for each interface
}

func newMeshPointPlane(now time.Time, w *watch, a *acts) *meshPointPlane {
	p := &meshPointPlane{}
	var stores []store
	for _, iface := range w.profile.Indexes() {
		state := func(peer mesh.MAC) veto.State { return w.links.State(mesh.Link{Interface: iface, MAC: peer}) }
		// The seed's high bytes make the address of its requests, which must differ between mesh points.
		m := hwmp.New(iface, state, w.profile.Salvage, w.profile.Seed+uint64(iface)<<32)
		m.MaxAge = w.profile.MaxAge
		p.repairers = append(p.repairers, m)
		stores = append(stores, m)
	}
	noWayOn := func(time.Time, mesh.Link, netip.Addr, netip.Addr) (receipt.Way, mesh.Link) {
		return receipt.Out, mesh.Link{}
	}
	p.rescuer = newRescuer(w, a, receipt.New(now, true, noWayOn, w.profile.Seed), stores...)
	return p
}

// on returns the repairer of an interface of the profile.
func (p *meshPointPlane) on(iface int) *hwmp.Repairer {
	return p.repairers[slices.IndexFunc(p.repairers, func(m *hwmp.Repairer) bool { return m.Interface == iface })]
}

func (p *meshPointPlane) take(now time.Time, input Input) {
	switch in := input.(type) {
	case Feedback:
		p.rescuer.take(now, in)
		// A frame that the node has only relayed is not in the log, but its sender's receipts will not miss it for long.
		if !p.mustSalvage(in, mesh.Link{Interface: in.Interface, MAC: in.Destination}, false) {
			in.Packet = nil
		}
		p.on(in.Interface).Feedback(feedback.Event(in))
	case HeldFrame:
		p.load.held++
		p.on(in.To.Interface).Take(now, layer2.Frame(in))
	case MeshTables:
		p.on(in.Interface).Read(now, in.Tables)
	case Traffic:
		p.countTraffic(now, in)
	case Logs:
		p.readLogs(now, in, func(mesh.Link, *receipt.Sent) {})
	case PeerFrame:
		p.watch.take(now, in)
		if m, ok := p.parseReceipt(now, in); ok {
			p.receipts.Receive(now, in.From, m, false) // the kernel takes frames only from its peers, so none is a stranger
		}
	default:
		p.rescuer.take(now, in)
	}
}

func (p *meshPointPlane) step(now time.Time, verdicts monitor.Work) {
	if p.beginStep(now, verdicts) {
		p.findTroubled(p.stateOf)
	}
	for _, link := range verdicts.Answered {
		p.receipts.Up(now, link)
	}
	for _, lost := range p.lost(now) {
		p.on(lost.Link.Interface).Lost(now, lost.Link.MAC, lost.Data)
	}
	for _, e := range verdicts.Events {
		switch {
		case e.Verdict == veto.Suspected && !e.Poor && p.profile.Steers:
			p.on(e.Interface).Suspect(now, e.MAC)
		case e.Verdict == veto.Declared:
			p.on(e.Interface).Down(e.MAC)
		case e.Verdict == veto.StillDown:
			p.on(e.Interface).StillDown(e.MAC)
		}
	}
	var rules []layer2.Rule
	for _, m := range p.repairers {
		rules = append(rules, p.stepRepairer(now, m)...)
	}
	p.stepReceipts(now)
	p.steer(now, rules)
	p.reportLinks(now, verdicts, p.publishLink)
}

func (p *meshPointPlane) stepRepairer(now time.Time, m *hwmp.Repairer) []layer2.Rule {
	work := m.Step(now)
	p.sendFrames(now, work.Work)
	for _, r := range work.Requests {
		p.messages.PathRequests = append(p.messages.PathRequests, PathRequest{m.Interface, r})
	}
	if !work.Query.IsEmpty() {
		p.readings.Mesh = append(p.readings.Mesh, MeshQuery{m.Interface, work.Query})
	}
	for _, repair := range work.Repairs {
		p.reportMove(now, control.Repair, repair)
	}
	return work.Rules
}

func (p *meshPointPlane) flush(now time.Time) {
	for _, m := range p.repairers {
		p.sendFrames(now, m.Flush(now))
	}
}

func (p *meshPointPlane) deadline() time.Time {
	at := deadline.Earliest(p.rescuer.deadline(), p.wanted.Steering.Deadline())
	for _, m := range p.repairers {
		at = deadline.Earliest(at, m.Deadline())
	}
	return at
}

func (p *meshPointPlane) followsPackets(now time.Time) bool { return p.followsFrames(now) }

func (p *meshPointPlane) describe(a answer) {
	p.rescuer.describe(a)
	p.describeMeshPaths(a, func(station mesh.Link) int { return p.on(station.Interface).Held(station.MAC) })
	if a.stats != nil {
		for _, m := range p.repairers {
			a.stats.PathsRepaired += m.Repairs()
		}
	}
}

// describeMeshPaths adds the state of each link to the kernel's tables. held counts the frames that wait for a station.
func (w *watch) describeMeshPaths(a answer, held func(station mesh.Link) int) {
	if a.paths == nil {
		return
	}
	for _, iface := range w.profile.Interfaces {
		tables := a.readTables(iface.Index)
		linkTo := func(mac mesh.MAC) mesh.Link { return mesh.Link{Interface: iface.Index, MAC: mac} }
		for _, peer := range tables.Peers {
			row := control.Peer{Interface: iface.Name, MAC: peer.String(), Link: w.links.State(linkTo(peer)).String()}
			a.paths.Peers = append(a.paths.Peers, row)
		}
		for _, p := range tables.Paths {
			row := control.MeshPath{
				Interface: iface.Name, Destination: mesh.MAC(p.Destination).String(), Active: p.Active, Held: held(linkTo(p.Destination)),
				Hops: p.Hops, Metric: p.Metric, Sequence: p.Sequence, Expires: control.InMilliseconds(p.Expires),
			}
			if via := mesh.MAC(p.NextHop); via.IsUnicast() {
				row.NextHop, row.Link = via.String(), w.links.State(linkTo(via)).String()
			}
			a.paths.Paths = append(a.paths.Paths, row)
		}
	}
}
