package batman

import (
	"cmp"
	"slices"

	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/core/layer2"
	"github.com/ulfra/ulfra/internal/proto/batadv"
)

// A node passes on only the originator messages that come from its next hop, and takes one from their TTL. So what a neighbour
// passes on shows how far it is from the originator, and whether its way leads through this node. The kernel's table shows neither.

// Limits of what is known.
const (
	MaxOriginators = 4096
	MaxOffers      = 8 // for each; the stalest makes room
)

const (
	// staleAfter is the lead in sequence numbers at which batman-adv itself gives a neighbour up.
	staleAfter = 5
	// ownKept outlasts that, so that no neighbour goes by an offer of ours that we have forgotten.
	ownKept = 2 * staleAfter
	// A sequence number so far from the last shows that the originator has started afresh.
	restarted = 64
	// An alternate is weak if its metric is less than this part of the route's, as its inverse.
	weakest = 4
)

// The least TTL with which a frame may take an alternate. A frame that has had no detour may take any. One that
// has had one may only go nearer to its destination, and one that has had two waits. So not even stale knowledge can keep a frame circling.
const (
	sideways = batadv.FirstTTL - layer2.DetourCost + 1
	nearer   = sideways - layer2.DetourCost
)

// offer is a message that a node has passed on.
type offer struct {
	sequence, metric uint32
	ttl              uint8
}

type neighbourOffer struct {
	link mesh.Link
	offer
	nextHop mesh.MAC
}

type originator struct {
	newest uint32
	own    []offer          // this node's, oldest first
	offers []neighbourOffer // the last of each neighbour
}

func lead(a, b uint32) int { return int(int32(a - b)) }

func (o *originator) isFar(sequence uint32) bool {
	ahead := lead(sequence, o.newest)
	return ahead > restarted || ahead < -restarted
}

func (o *originator) note(sequence uint32) {
	if o.isFar(sequence) {
		*o = originator{newest: sequence}
	} else if lead(sequence, o.newest) > 0 {
		o.newest = sequence
	}
}

// passedOn keeps the best of what this node has said with one number, by whichever interface.
func (o *originator) passedOn(m batadv.Message) {
	o.note(m.Sequence)
	if i := slices.IndexFunc(o.own, func(own offer) bool { return own.sequence == m.Sequence }); i >= 0 {
		o.own[i].metric, o.own[i].ttl = max(o.own[i].metric, m.Metric), max(o.own[i].ttl, m.TTL)
		return
	}
	o.own = append(slices.Delete(o.own, 0, max(len(o.own)+1-ownKept, 0)), offer{m.Sequence, m.Metric, m.TTL})
}

// heard leaves it to batman-adv to say that the originator has started afresh, which it does by passing such a message on.
func (o *originator) heard(from mesh.Link, m batadv.Message) {
	if o.isFar(m.Sequence) && len(o.own) > 0 {
		return
	}
	o.note(m.Sequence)
	if last, known := o.offerOf(from); known && lead(m.Sequence, last.sequence) < 0 {
		return
	}
	o.forget(from)
	o.offers = append(slices.Delete(o.offers, 0, max(len(o.offers)+1-MaxOffers, 0)),
		neighbourOffer{from, offer{m.Sequence, m.Metric, m.TTL}, m.NextHop})
}

func (o *originator) forget(link mesh.Link) {
	o.offers = slices.DeleteFunc(o.offers, func(n neighbourOffer) bool { return n.link == link })
}

func (o *originator) offerOf(link mesh.Link) (neighbourOffer, bool) {
	if i := slices.IndexFunc(o.offers, func(n neighbourOffer) bool { return n.link == link }); i >= 0 {
		return o.offers[i], true
	}
	return neighbourOffer{}, false
}

func (o *originator) isStale(n offer) bool { return lead(o.newest, n.sequence) >= staleAfter }

// leastTTL is the feasibility rule. It reports false for an offer that may lead back here.
func (o *originator) leastTTL(n offer) (ttl uint8, feasible bool) {
	if n.ttl == batadv.FirstTTL {
		return nearer, true // the neighbour is the originator
	}
	if len(o.own) == 0 {
		return 0, false
	}
	// Each such step shortens the way, so no set of them can close a loop, however many nodes take one at once.
	if !o.isStale(n) && !slices.ContainsFunc(o.own, func(own offer) bool { return own.ttl >= n.ttl }) {
		return nearer, true
	}
	mayBeOurs := func(own offer) bool { return own.sequence == n.sequence && own.ttl > n.ttl && own.metric >= n.metric }
	return sideways, lead(n.sequence, o.own[0].sequence) >= 0 && !slices.ContainsFunc(o.own, mayBeOurs)
}

// Alternate is a further next hop towards an originator.
type Alternate struct {
	Link     mesh.Link
	leastTTL uint8
	// Its own next hop is the one that has failed, which it may reach where this node cannot.
	sharesHop bool
	// A weak one may be a neighbour that is barely heard, or that has lately been cut off from the originator.
	// It is not worth the risk for a mere fade.
	isWeak bool
	lag    int
	metric uint32
}

// alternates returns the feasible ones among the kernel's routes, the best first.
func (o *originator) alternates(routes []batadv.Route, failed mesh.Link) (found []Alternate) {
	var best uint32
	for _, r := range routes {
		if r.Best {
			best = r.Metric
		}
	}
	for _, r := range routes {
		link := linkOf(r)
		n, known := o.offerOf(link)
		least, feasible := o.leastTTL(n.offer)
		// BATMAN_IV brings the metric of a stale neighbour down to zero. That of any other is zero if its link works only one way.
		stale := o.isStale(n.offer)
		if known && feasible && link != failed && n.metric > 0 && (r.Metric > 0 || stale) {
			found = append(found, Alternate{
				Link: link, leastTTL: least, sharesHop: n.nextHop == failed.MAC && n.nextHop != r.Originator,
				isWeak: stale || r.Metric < best/weakest, lag: lead(o.newest, n.sequence) / 2, metric: r.Metric,
			})
		}
	}
	slices.SortStableFunc(found, func(a, b Alternate) int {
		return cmp.Or(rank(a.isWeak)-rank(b.isWeak), rank(a.sharesHop)-rank(b.sharesHop),
			cmp.Compare(a.leastTTL, b.leastTTL), a.lag-b.lag, cmp.Compare(b.metric, a.metric))
	})
	return found
}

func rank(worse bool) int {
	if worse {
		return 1
	}
	return 0
}

func linkOf(r batadv.Route) mesh.Link { return mesh.Link{Interface: r.Interface, MAC: r.NextHop} }
