package node

import (
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/batadv"
	"github.com/ulfra/ulfra/internal/hwmp"
	"github.com/ulfra/ulfra/internal/ippacket"
	"github.com/ulfra/ulfra/internal/mesh"
	"github.com/ulfra/ulfra/internal/receipt"
	"github.com/ulfra/ulfra/monitor"
	"github.com/ulfra/ulfra/veto"
)

// meshHops has the peer by which 802.11s sends to each station, for an observer. The log shows only the station.
type meshHops struct {
	peers map[monitor.Key]mesh.MAC
	asked time.Time
}

func (n *Node) observeLink(now time.Time, e monitor.Event) {
	others := 0
	if e.Verdict != veto.Unchanged {
		others = n.otherNeighbours(e.Key)
	}
	if e.Verdict != veto.Unchanged || e.Forgotten {
		n.observer.Link(now, e, n.history.Open(e.Key), others)
	}
}

// otherNeighbours counts those that are not known to be silent. One that has had no traffic has no link yet, and shows only as a route's next hop.
func (n *Node) otherNeighbours(silent monitor.Key) int {
	links := len(slices.DeleteFunc(n.links.Links(), func(l monitor.Link) bool { return l.Key == silent || l.State != veto.Up }))
	hops := map[int]int{} // by the address's length, since a neighbour may have one of each family
	for hop := range n.table.NextHops() {
		if link := n.links.KeyOf(hop); link == silent || n.links.State(link) == veto.Up {
			hops[hop.Address.BitLen()]++
		}
	}
	return max(links, hops[32]-1, hops[128]-1)
}

// observeSent shows a logged packet to the observer, and keeps none.
func (n *Node) observeSent(now time.Time, iface int, s *receipt.Sent) bool {
	link := monitor.Key{Interface: iface, MAC: s.To}
	h, _ := ippacket.Parse(s.Packet) // a malformed one is upkeep
	kind, destination := purposeOf(h, s.Packet), h.Destination
	if u, isFrame := batadv.ParseUnicast(s.Packet); isFrame {
		kind, destination = purposeOfFrame(u), batadv.Address(u.Destination)
		n.sentFrame(now, iface, s)
	}
	if kind != traffic {
		return false
	}
	if n.profile.Layer == MeshPoint {
		link.MAC = n.peerFor(now, link)
		n.relaying.known(link)
	} else {
		n.links.Carried(now, link)
	}
	if n.links.State(link) == veto.Down {
		n.links.WantedLink(now, link) // nothing else would show when its packets arrive again
	}
	d, _ := receipt.DigestOf(s.Packet) // it has been parsed
	n.observer.Sent(s.At, link, destination, n.receipts.HasHeard(d.Sum))
	return false
}

// peerFor has the kernel's paths read again, and more often while a link is silent.
func (n *Node) peerFor(now time.Time, station monitor.Key) mesh.MAC {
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
		h.peers = map[monitor.Key]mesh.MAC{}
	}
	for _, p := range in.Tables.Paths {
		if p.Active {
			h.peers[monitor.Key{Interface: in.Interface, MAC: p.Destination}] = p.NextHop
		}
	}
}
