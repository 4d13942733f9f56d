package node

import (
	"bytes"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/base/rate"
	"github.com/ulfra/ulfra/internal/core/balance"
	"github.com/ulfra/ulfra/internal/core/bypass"
	"github.com/ulfra/ulfra/internal/core/multipath"
	"github.com/ulfra/ulfra/internal/proto/dot11"
	"github.com/ulfra/ulfra/monitor"
	"github.com/ulfra/ulfra/veto"
)

// This file has the kernel look up the neighbours' hardware addresses, and takes the messages of their ulfrads.
// Any station in radio range can send such a message, so only the neighbours that routing knows may steer anything.

// Limits on the kernel's lookups.
const (
	maxResolved = 64 // in one step
	maxAwaited  = 16 // that traces wait for
)

var rediscoveries = rate.PerSecond(10)

type neighbours struct {
	// former are the hops that routing has lately had, and has no longer, and until when they stay known.
	former map[mesh.Hop]time.Time
	// When the kernel was last made to look up every next hop, and the hops that packets wait for.
	allLookedUp, wantedLookedUp time.Time
	awaited                     []lookup
	rediscoveries               rate.Bucket

	forwarding    Forwarding
	sealed        bool
	routingIsOpen bool // the routing daemon has been seen not to authenticate its messages
}

// lookup is a hop that the kernel was made to look up for a trace.
type lookup struct {
	hop mesh.Hop
	at  time.Time
}

func (p *ipPlane) takePeerFrame(now time.Time, f PeerFrame) {
	p.watch.take(now, f)
	switch {
	case p.takeSpotMessage(now, f):
	case bytes.HasPrefix(f.Data, []byte(dot11.Poll)):
		if m, ok := p.parseReceipt(now, f); ok && p.receipts.Receive(now, f.From, m, !p.isKnown(now, f.From)) {
			p.links.Confirmed(now, f.From)
		}
	case bytes.HasPrefix(f.Data, []byte{balance.Tag}): // the neighbour balances, and this node does not
	default:
		m, err := bypass.Parse(f.Data)
		if err != nil {
			p.malformed++
			return
		}
		p.wakeLogs(now)
		if m.Kind == bypass.Found {
			p.receipts.Spoke(f.From)
		}
		if m.Moves() && p.links.IsWatched(f.From) {
			p.trends.lastReceded = now
		}
		if p.isLogged(f.From.Interface) && p.isKnown(now, f.From) && (!m.Moves() || p.canWeigh(now)) {
			p.bypasses.Receive(now, f.From, m)
		}
	}
}

// isRouted reports whether routing has a neighbour as a next hop or an alternate, or has lately had.
func (p *ipPlane) isRouted(now time.Time, link mesh.Link) bool {
	return slices.ContainsFunc(p.links.Addresses(link), func(address netip.Addr) bool {
		hop := mesh.Hop{Interface: link.Interface, Address: address}
		return p.table.IsNextHop(hop) || now.Before(p.neighbours.former[hop])
	})
}

// isKnown is isRouted for the sender of a message. Where nodes move, a neighbour may be gone again before the routing
// daemon has made it a next hop. There it is enough that the daemon has it as a neighbour, which its adapter shows by watching it.
func (p *ipPlane) isKnown(now time.Time, link mesh.Link) bool {
	if p.isRouted(now, link) || (now.Sub(p.trends.lastReceded) < mobileFor && p.links.IsWatched(link)) {
		return true
	}
	n := &p.neighbours
	takesMessages := p.bypasses.Enabled() || p.profile.Multipath == multipath.Balance
	if takesMessages && now.Sub(n.allLookedUp) >= lookupPause {
		n.allLookedUp = now // it may be a next hop whose hardware address is not known
		for hop := range p.table.NextHops() {
			p.resolve(hop)
		}
	}
	return false
}

// remember keeps hops known for a while.
func (p *ipPlane) remember(now time.Time, hops []mesh.Hop) {
	former := p.neighbours.former
	if len(former) >= monitor.MaxLinks {
		maps.DeleteFunc(former, func(_ mesh.Hop, until time.Time) bool { return !now.Before(until) })
	}
	for _, hop := range hops {
		if _, had := former[hop]; had || len(former) < monitor.MaxLinks {
			former[hop] = now.Add(knownFor)
		}
	}
}

// resolve has the kernel find a hop's hardware address, unless that is known.
// An IPv6 address on the radio comes with a route to itself, which is no neighbour.
func (p *ipPlane) resolve(hop mesh.Hop) {
	q := &p.lookups
	isUnknown := p.links.LinkOf(hop) == (mesh.Link{}) && !slices.Contains(p.table.OwnAddresses(), hop.Address)
	if isUnknown && len(q.Resolve) < maxResolved && !slices.Contains(q.Resolve, hop) {
		q.Resolve = append(q.Resolve, hop)
	}
}

// awaitsAddress has the kernel look a hop up, and reports whether the answer may yet come.
func (p *ipPlane) awaitsAddress(now time.Time, hop mesh.Hop) bool {
	n := &p.neighbours
	n.awaited = slices.DeleteFunc(n.awaited, func(l lookup) bool { return now.Sub(l.at) >= lookupPause })
	if i := slices.IndexFunc(n.awaited, func(l lookup) bool { return l.hop == hop }); i >= 0 {
		return now.Sub(n.awaited[i].at) < resolveWait
	}
	if len(n.awaited) >= maxAwaited {
		return false
	}
	n.awaited = append(n.awaited, lookup{hop, now})
	p.lookups.Resolve = append(p.lookups.Resolve, hop)
	return true
}

// nextLookupEnd returns the end of the first wait that outlasts a time, or zero.
func (n *neighbours) nextLookupEnd(after time.Time) time.Time {
	for _, l := range n.awaited {
		if end := l.at.Add(resolveWait); end.After(after) {
			return end
		}
	}
	return time.Time{}
}

// wantHop has a down link probed, since packets wait for it. They do not reach the kernel's neighbour table, so
// that is made to keep an entry for the hop, as a packet would make it.
func (p *ipPlane) wantHop(now time.Time, hop mesh.Hop) {
	p.wantLink(now, p.links.LinkOf(hop))
	if last := &p.neighbours.wantedLookedUp; now.Equal(*last) || now.Sub(*last) >= lookupPause {
		*last = now
		if !slices.Contains(p.lookups.Resolve, hop) {
			p.lookups.Resolve = append(p.lookups.Resolve, hop)
		}
	}
}

func (p *ipPlane) wantLink(now time.Time, link mesh.Link) {
	p.links.WantedLink(now, link)
	p.stepAt = now.Add(monitor.Settle)
}

// checkAddresses has the kernel look up what the monitor asks for. It also asks all stations for the addresses of a link that is
// down and still wanted. They may have moved to another radio, which probes of the old one would never show.
func (p *ipPlane) checkAddresses(now time.Time, verdicts monitor.Work) {
	q := &p.lookups
	q.Verify = verdicts.Unverified
	q.Resolve = append(q.Resolve, verdicts.Unknown...)
	for _, e := range verdicts.Events {
		isDown := e.Verdict == veto.Declared || e.Verdict == veto.StillDown
		if !isDown || len(e.Addresses) == 0 || !p.neighbours.rediscoveries.Allow(now, rediscoveries) {
			continue
		}
		for _, address := range e.Addresses {
			q.Rediscover = append(q.Rediscover, mesh.Hop{Interface: e.Interface, Address: address})
		}
	}
}

// takeTrust takes what decides whether the node may take part in bypasses.
func (p *ipPlane) takeTrust(input Input) {
	switch in := input.(type) {
	case Authenticated:
		p.neighbours.routingIsOpen = !bool(in)
		p.chooseBypassing()
	case Sealed:
		p.neighbours.sealed = bool(in)
		p.chooseBypassing()
	case Forwarding:
		p.neighbours.forwarding = in
	}
}

// relays reports whether the node may carry a flow that is not its own, and that routing has not sent this way.
func (p *ipPlane) relays(iface int, destination netip.Addr) bool {
	return !p.profile.RefusesTransit && slices.Contains(p.neighbours.forwarding, Ingress{iface, destination.Is6()})
}

// chooseBypassing keeps bypasses from being a way round a routing protocol that is authenticated.
func (p *ipPlane) chooseBypassing() {
	mode := p.profile.Bypass
	p.bypasses.SetEnabled(mode == AlwaysBypass || (mode == BypassIfSafe && (p.neighbours.sealed || p.neighbours.routingIsOpen)))
}
