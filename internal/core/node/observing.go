package node

import (
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/core/layer2/hwmp"
	"github.com/ulfra/ulfra/internal/core/receipt"
	"github.com/ulfra/ulfra/monitor"
	"github.com/ulfra/ulfra/veto"
)

// meshHops has the peer by which 802.11s sends to each station, for an observer. The log shows only the station.
type meshHops struct {
	peers map[mesh.Link]mesh.MAC
	asked time.Time
}

func (n *Node) observeLink(now time.Time, e monitor.Event) {
	others := 0
	if e.Verdict != veto.Unchanged {
		others = n.otherNeighbours(e.Link)
	}
	if e.Verdict != veto.Unchanged || e.Forgotten {
		n.observer.Link(now, e, n.history.Open(e.Link), others)
	}
}

// otherNeighbours counts those that are not known to be silent. One that has had no traffic has no link yet, and shows only as a route's next hop.
func (n *Node) otherNeighbours(silent mesh.Link) int {
	links := len(slices.DeleteFunc(n.links.Rows(), func(l monitor.Row) bool { return l.Link == silent || l.State != veto.Up }))
	hops := map[int]int{} // by the address's length, since a neighbour may have one of each family
	for hop := range n.table.NextHops() {
		if link := n.links.LinkOf(hop); link == silent || n.links.State(link) == veto.Up {
			hops[hop.Address.BitLen()]++
		}
	}
	return max(links, hops[32]-1, hops[128]-1)
}

// observeLog shows its packets to the observer, in their order, and keeps none. The book is asked only which of them the node has relayed.
func (n *Node) observeLog(now time.Time, log receipt.Log) {
	n.receipts.Read(now, receipt.Log{Interface: log.Interface, Heard: log.Heard})
	for sent, heard := log.Sent, log.Arrivals; len(sent)+len(heard) > 0; {
		if len(heard) == 0 || (len(sent) > 0 && sent[0].At.Before(heard[0].At)) {
			n.observeSent(now, mesh.Link{Interface: log.Interface, MAC: sent[0].To}, sent[0])
			sent = sent[1:]
		} else {
			n.observer.Heard(heard[0].At, heard[0].Destination)
			heard = heard[1:]
		}
	}
}

func (n *Node) observeSent(now time.Time, link mesh.Link, s receipt.Sent) {
	d, parsed := receipt.DigestOf(s.Packet)
	if !parsed {
		return
	}
	if n.profile.Layer == MeshPoint {
		link.MAC = n.peerFor(now, link)
		n.relaying.known(link)
		n.links.WantedLink(now, link) // if it is down, nothing else would show when its packets arrive again
	}
	n.observer.Sent(s.At, link, receipt.EndsOf(s.Packet).Destination, n.receipts.HasHeard(d.Sum))
}

// peerFor has the kernel's paths read again, and more often while a link is silent.
func (n *Node) peerFor(now time.Time, station mesh.Link) mesh.MAC {
	if age := now.Sub(n.meshHops.asked); age >= time.Second || (len(n.troubled) > 0 && age >= 100*time.Millisecond) {
		n.meshHops.asked = now
		n.askMeshPoints(hwmp.Query{AllPaths: true})
	}
	return n.meshHops.peers[station]
}

func (n *Node) askMeshPoints(q hwmp.Query) {
	for _, iface := range n.profile.Indexes() {
		n.out.Queries.Mesh = append(n.out.Queries.Mesh, MeshQuery{iface, q})
	}
}

func (h *meshHops) read(in MeshTables) {
	if h.peers == nil || len(h.peers) > 4*monitor.MaxLinks {
		h.peers = map[mesh.Link]mesh.MAC{}
	}
	for _, p := range in.Tables.Paths {
		if p.Active {
			h.peers[mesh.Link{Interface: in.Interface, MAC: p.Destination}] = p.NextHop
		}
	}
}
