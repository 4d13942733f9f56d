package node

import (
	"time"

	"github.com/ulfra/ulfra/internal/control"
	"github.com/ulfra/ulfra/internal/hwmp"
	"github.com/ulfra/ulfra/internal/mesh"
	"github.com/ulfra/ulfra/monitor"
	"github.com/ulfra/ulfra/veto"
)

// meshPoint is an interface on which the kernel's 802.11s forwards.
type meshPoint struct {
	*hwmp.Repairer
	index int
}

func (n *Node) addMeshPoint(index int) {
	state := func(peer mesh.MAC) veto.State { return n.links.State(monitor.Key{Interface: index, MAC: peer}) }
	// The seed's high bytes make the address of its requests, which must differ between mesh points.
	seed := n.profile.Seed + uint64(index)<<32
	n.meshPoints = append(n.meshPoints, meshPoint{hwmp.New(state, n.profile.Salvage, seed), index})
}

func (n *Node) stepMeshPoints(now time.Time, links []monitor.Event) {
	for _, m := range n.meshPoints {
		for _, e := range links {
			switch {
			case e.Interface != m.index:
			case e.Verdict == veto.Declared:
				m.Down(e.MAC)
			case e.Verdict == veto.StillDown:
				m.StillDown(e.MAC)
			}
		}
		n.takeMeshWork(now, m.index, m.Step(now))
	}
}

func (n *Node) takeMeshWork(now time.Time, index int, work hwmp.Work) {
	for _, f := range work.Frames {
		n.out.Packets.MeshFrames = append(n.out.Packets.MeshFrames, MeshFrame{index, f})
	}
	for _, r := range work.Requests {
		n.out.Messages.PathRequests = append(n.out.Messages.PathRequests, PathRequest{index, r})
	}
	if !work.Query.IsEmpty() {
		n.out.Queries.Mesh = append(n.out.Queries.Mesh, MeshQuery{index, work.Query})
	}
	for _, o := range work.Outcomes {
		n.history.MeshPath(now, index, o)
		if o.Via.IsUnicast() {
			via := control.Neighbour{Interface: n.profile.Name(index), MAC: o.Via.String()}
			n.report(control.Event{Time: now, Kind: control.Repair, Neighbour: via, Path: o.Destination.String(), After: control.InMilliseconds(o.Lasted)})
		}
	}
}

func (n *Node) takeMeshTables(now time.Time, in MeshTables) {
	for _, m := range n.meshPoints {
		if m.index == in.Interface {
			m.Read(now, in.Tables)
		}
	}
}

// MeshPaths adds what the node knows to the kernel's tables, which read returns for an interface.
func (n *Node) MeshPaths(read func(index int) hwmp.Tables) *control.MeshPaths {
	all := &control.MeshPaths{Peers: []control.Peer{}, Paths: []control.MeshPath{}}
	for _, m := range n.meshPoints {
		tables, name := read(m.index), n.profile.Name(m.index)
		state := func(peer mesh.MAC) string { return n.links.State(monitor.Key{Interface: m.index, MAC: peer}).String() }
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
