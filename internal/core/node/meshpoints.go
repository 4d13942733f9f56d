package node

import (
	"time"

	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/core/control"
	"github.com/ulfra/ulfra/internal/core/layer2"
	"github.com/ulfra/ulfra/internal/core/layer2/hwmp"
	"github.com/ulfra/ulfra/monitor"
	"github.com/ulfra/ulfra/veto"
)

func (n *Node) addMeshPoint(index int) {
	state := func(peer mesh.MAC) veto.State { return n.links.State(mesh.Link{Interface: index, MAC: peer}) }
	// The seed's high bytes make the address of its requests, which must differ between mesh points.
	m := hwmp.New(index, state, n.profile.Salvage, n.profile.Seed+uint64(index)<<32)
	n.meshPoints, n.keepers = append(n.meshPoints, m), append(n.keepers, m.Keeper)
}

// meshPoint returns nil unless the kernel's 802.11s forwards on the interface.
func (n *Node) meshPoint(index int) *hwmp.Repairer {
	for _, m := range n.meshPoints {
		if m.Interface == index {
			return m
		}
	}
	return nil
}

func (n *Node) stepMeshPoints(now time.Time, links []monitor.Event) (rules []layer2.Rule) {
	for _, e := range links {
		switch m := n.meshPoint(e.Interface); {
		case m == nil || n.profile.Observes:
		case e.Verdict == veto.Suspected && !e.Poor && n.profile.Steers:
			m.Suspect(now, e.MAC)
		case e.Verdict == veto.Declared:
			m.Down(e.MAC)
		case e.Verdict == veto.StillDown:
			m.StillDown(e.MAC)
		}
	}
	for _, m := range n.meshPoints {
		work := m.Step(now)
		n.takeFrames(now, work.Work)
		for _, r := range work.Requests {
			n.out.Messages.PathRequests = append(n.out.Messages.PathRequests, PathRequest{m.Interface, r})
		}
		if !work.Query.IsEmpty() {
			n.out.Queries.Mesh = append(n.out.Queries.Mesh, MeshQuery{m.Interface, work.Query})
		}
		for _, repair := range work.Repairs {
			n.reportMove(now, control.Repair, repair)
		}
		rules = append(rules, work.Rules...)
	}
	return rules
}

func (n *Node) takeMeshTables(now time.Time, in MeshTables) {
	if m := n.meshPoint(in.Interface); n.profile.Observes {
		n.meshHops.read(in)
		n.takePeerCounters(now, in)
	} else if m != nil {
		m.Read(now, in.Tables)
	}
}

// MeshPaths adds what the node knows to the kernel's tables, which read returns for an interface.
func (n *Node) MeshPaths(read func(index int) hwmp.Tables) *control.MeshPaths {
	all := &control.MeshPaths{Peers: []control.Peer{}, Paths: []control.MeshPath{}}
	for _, m := range n.meshPoints {
		tables, name := read(m.Interface), n.profile.Name(m.Interface)
		state := func(peer mesh.MAC) string {
			return n.links.State(mesh.Link{Interface: m.Interface, MAC: peer}).String()
		}
		for _, peer := range tables.Peers {
			all.Peers = append(all.Peers, control.Peer{Interface: name, MAC: peer.String(), Link: state(peer)})
		}
		for _, p := range tables.Paths {
			row := control.MeshPath{
				Interface: name, Destination: mesh.MAC(p.Destination).String(), Active: p.Active, Held: m.Held(p.Destination),
				Hops: p.Hops, Metric: p.Metric, Sequence: p.Sequence, Expires: control.InMilliseconds(p.Expires),
			}
			if via := mesh.MAC(p.NextHop); via.IsUnicast() {
				row.NextHop, row.Link = via.String(), state(via)
			}
			all.Paths = append(all.Paths, row)
		}
	}
	return all
}
