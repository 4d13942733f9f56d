package node

import (
	"bytes"
	"errors"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/core/balance"
	"github.com/ulfra/ulfra/internal/core/bypass"
	"github.com/ulfra/ulfra/internal/core/multipath"
	"github.com/ulfra/ulfra/internal/core/receipt"
	"github.com/ulfra/ulfra/internal/proto/dot11"
	"github.com/ulfra/ulfra/monitor"
)

// Every message of a neighbouring ulfrad comes through here. Any station in radio range can send one, so only the neighbours that routing knows may steer anything.

// knownFor is how long a neighbour stays known after routing has last had a route through it. OSPF takes that long to forget a silence.
const knownFor = 2 * time.Minute

// neighbours are those that routing has lately had as next hops, and has no longer.
type neighbours struct {
	former   map[mesh.Hop]time.Time // until when
	lookedUp time.Time
}

// isJudgedByLogs is false of the messages that need no log, and of the questions that wait for one by themselves.
func isJudgedByLogs(message []byte) bool {
	if bytes.HasPrefix(message, []byte(dot11.Poll)) {
		return bytes.HasPrefix(message[len(dot11.Poll):], []byte{byte(receipt.Short)})
	}
	return !bytes.HasPrefix(message, []byte{balance.Tag})
}

func (n *Node) takePeerFrame(now time.Time, f PeerFrame) {
	n.links.WantedLink(now, f.From) // one that is down may be back, and the neighbour the first to know
	switch {
	case bytes.HasPrefix(f.Data, []byte(dot11.Poll)):
		m, err := receipt.Parse(f.Data)
		if errors.Is(err, receipt.ErrMalformed) {
			n.malformed++
		} else if err == nil && n.isLogged(f.From.Interface) && !n.profile.Observes {
			n.takeReceipt(now, f.From, m)
		}
	case bytes.HasPrefix(f.Data, []byte{balance.Tag}):
		if n.profile.Multipath == multipath.Balance && n.isKnown(now, f.From) {
			n.balancer.Receive(now, f.From, f.Data)
		}
	default:
		m, err := bypass.Parse(f.Data)
		if err != nil {
			n.malformed++
		} else if n.isLogged(f.From.Interface) && n.isKnown(now, f.From) {
			n.bypasses.Receive(now, f.From, m)
		}
	}
}

func (n *Node) takeReceipt(now time.Time, from mesh.Link, m receipt.Message) {
	if m.Kind == receipt.Trace || m.Kind == receipt.Aged || m.Kind == receipt.Trial {
		n.links.TroubleNearby(now, from)
	}
	if answers := n.receipts.Receive(now, from, m, !n.isKnown(now, from)); answers && n.profile.Layer != MeshPoint {
		n.links.Confirmed(now, from)
	}
}

// isKnown reports whether routing knows a neighbour. Under 802.11s the kernel takes frames only from its peers.
func (n *Node) isKnown(now time.Time, link mesh.Link) bool {
	switch n.profile.Layer {
	case MeshPoint:
		return true
	case Batman:
		return n.batman.IsNeighbour(now, link)
	case IP:
	}
	for _, address := range n.links.Addresses(link) {
		if hop := (mesh.Hop{Interface: link.Interface, Address: address}); n.table.IsNextHop(hop) || now.Before(n.neighbours.former[hop]) {
			return true
		}
	}
	if (n.bypasses.Enabled() || n.profile.Multipath == multipath.Balance) && now.Sub(n.neighbours.lookedUp) >= time.Second {
		n.neighbours.lookedUp = now // it may be a next hop whose hardware address is not known
		for hop := range n.table.NextHops() {
			n.resolve(hop)
		}
	}
	return false
}

// maxResolved is how many hops the kernel is made to look up in one step.
const maxResolved = 64

// resolve has the kernel find a hop's hardware address, unless that is known. An IPv6 address on the radio comes with a route to itself, which is no neighbour.
func (n *Node) resolve(hop mesh.Hop) {
	q := &n.out.Queries
	if n.links.LinkOf(hop) == (mesh.Link{}) && len(q.Resolve) < maxResolved && !slices.Contains(q.Resolve, hop) && !slices.Contains(n.table.OwnAddresses(), hop.Address) {
		q.Resolve = append(q.Resolve, hop)
	}
}

// remember keeps hops known for a while.
func (n *Node) remember(now time.Time, hops []mesh.Hop) {
	former := n.neighbours.former
	if len(former) >= monitor.MaxLinks {
		maps.DeleteFunc(former, func(_ mesh.Hop, until time.Time) bool { return !now.Before(until) })
	}
	for _, hop := range hops {
		if _, had := former[hop]; had || len(former) < monitor.MaxLinks {
			former[hop] = now.Add(knownFor)
		}
	}
}

// relays reports whether the node may carry a flow that is not its own, and that routing has not sent this way.
func (n *Node) relays(iface int, destination netip.Addr) bool {
	return !n.profile.RefusesTransit && slices.Contains(n.forwarding, Ingress{iface, destination.Is6()})
}

// chooseBypassing keeps bypasses from being a way round a routing protocol that is authenticated.
func (n *Node) chooseBypassing() {
	mode := n.profile.Bypass
	n.bypasses.SetEnabled(mode == AlwaysBypass || (mode == BypassIfSafe && (n.sealed || n.routingIsOpen)))
}
