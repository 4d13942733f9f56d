package node

import (
	"time"

	"github.com/ulfra/ulfra/internal/base/deadline"
	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/core/layer2/hwmp"
	"github.com/ulfra/ulfra/internal/proto/dot11"
	"github.com/ulfra/ulfra/monitor"
	"github.com/ulfra/ulfra/veto"
)

// The peers' counters are read this often, while they move and while they do not.
const (
	busyRelayPoll = 100 * time.Millisecond
	idleRelayPoll = time.Second
)

// relaying tells an observer how many frames 802.11s relays over each link: those in the peer's counter that are neither our probes nor in the log.
type relaying struct {
	peers       map[mesh.Link]*peerCount
	asked, busy time.Time
}

type peerCount struct {
	sent dot11.Counter
	read time.Time
	// ours are the frames that are known, and that the counter has not yet shown.
	ours int
}

// known takes a frame that was not relayed.
func (r *relaying) known(link mesh.Link) {
	if p := r.peers[link]; p != nil {
		p.ours++
	}
}

func (n *Node) nextRelayPoll() time.Time {
	switch r := n.relaying; {
	case !n.profile.Observes || n.profile.Layer != MeshPoint:
		return time.Time{}
	case r.asked.IsZero():
		return n.profile.Origin
	case r.asked.Sub(r.busy) < idleRelayPoll:
		return deadline.NextSince(n.profile.Origin, r.asked, busyRelayPoll)
	default:
		return deadline.NextSince(n.profile.Origin, r.asked, idleRelayPoll)
	}
}

func (n *Node) pollRelaying(now time.Time) {
	for _, p := range n.out.Probes {
		n.relaying.known(p.Link)
	}
	if deadline.Due(n.nextRelayPoll(), now) {
		n.relaying.asked = now
		n.askMeshPoints(hwmp.Query{Peers: true})
	}
}

func (n *Node) takePeerCounters(now time.Time, in MeshTables) {
	r := &n.relaying
	if in.Tables.Sent == nil {
		return
	}
	for link := range r.peers {
		if _, isPeer := in.Tables.Sent[link.MAC]; link.Interface == in.Interface && !isPeer {
			n.observer.Relaying(now, link, 0)
			delete(r.peers, link)
		}
	}
	for peer, sent := range in.Tables.Sent {
		link := mesh.Link{Interface: in.Interface, MAC: peer}
		if last := r.peers[link]; last != nil && now.After(last.read) {
			n.countRelayed(now, link, last, sent)
		} else if len(r.peers) < monitor.MaxLinks {
			r.peers[link] = &peerCount{sent: sent, read: now}
		}
	}
}

func (n *Node) countRelayed(now time.Time, link mesh.Link, p *peerCount, sent dot11.Counter) {
	all := int(sent.Since(p.sent))
	relayed := max(all-p.ours, 0)
	n.observer.Relaying(now, link, float64(relayed)/now.Sub(p.read).Seconds())
	*p = peerCount{sent: sent, read: now, ours: max(p.ours-all, 0)}
	if all == 0 {
		p.ours = 0 // they never reached the radio
	}
	if relayed == 0 {
		return
	}
	n.relaying.busy = now
	if n.links.State(link) == veto.Down {
		n.links.WantedLink(now, link) // nothing else would show when its frames arrive again
	}
}
