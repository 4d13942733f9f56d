package bypass

import (
	"net/netip"
	"time"

	"github.com/ulfra/ulfra/internal/base/deadline"
	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/core/detour"
	"github.com/ulfra/ulfra/internal/core/fib"
	"github.com/ulfra/ulfra/veto"
)

// A bypass lasts only while its head renews it.
// The renewal is a Seek that follows the bypass, so the node at its end checks each time that the flow's path still goes on from there.

// quietRenewals is how many tries at a renewal follow the bypass. The rest are broadcast.
const quietRenewals = 3

// heading is what the head of a bypass keeps.
type heading struct {
	selector fib.Selector // whose packets have waited
	former   mesh.Link    // the link of the flow's own route
	upstream mesh.Link    // the link by which the flow comes, if it is relayed and leaves by another
	busy     time.Time
	silenced bool // the link that has failed is not the former one, and may be another node's
	moved    bool // it was found before any link had failed
	renewAt  time.Time
	renewals int
	endsAt   time.Time // zero while the daemon has no route that works
}

// Around returns the destinations of the flows that this node leads round a link.
func (b *Finder) Around(link mesh.Link) (destinations []netip.Addr) {
	for _, e := range b.entries {
		if e.stands() && e.role == head && e.former == link {
			destinations = append(destinations, e.Destination)
		}
	}
	return destinations
}

// leadsRoundSilence reports whether this node heads a bypass round a silence that the flow's former link does not show.
func (b *Finder) leadsRoundSilence(flow mesh.Flow) bool {
	e := b.standing(flow)
	return e != nil && e.role == head && e.silenced
}

func (b *Finder) headed() (count int) {
	for _, e := range b.entries {
		if e.stands() && e.role == head {
			count++
		}
	}
	return count
}

// renew keeps a bypass up until the daemon's route works.
// One that leads back to the node upstream does not: that node's daemon has yet to move the flow.
func (b *Finder) renew(now time.Time, e *entry) {
	b.routes.Ask(now, fib.Question{Selector: e.selector}, fib.AnswerLife)
	d := b.routes.DecideByRouting(e.selector)
	link := b.links.LinkOf(fib.HopOf(d.Route, e.Destination))
	switch {
	case d.Stale:
	case !b.works(d, e.Destination) || (link == e.upstream && link != mesh.Link{}) || (e.moved && b.isAvoided(link)):
		e.endsAt = time.Time{}
	case !e.endsAt.IsZero():
	case link == e.former:
		e.endsAt = now.Add(detour.Linger)
	default:
		e.endsAt = now.Add(settle)
	}
	if deadline.Due(e.endsAt, now) || now.Sub(e.busy) > idle {
		b.send(e.next, Message{Kind: Done, Flow: e.Flow, Busy: link == e.next})
		b.end(now, e)
		return
	}
	if !deadline.Due(e.renewAt, now) {
		return
	}
	e.renewAt, e.renewals = now.Add(renewPause), e.renewals+1
	silenced := e.silenced || e.moved || b.hasFailed(now, e.former)
	if e.renewals <= quietRenewals && !e.holding {
		b.seek(now, e.next, e.Flow, e.goal, silenced)
	} else if b.own.Allow(now, ownSeeks) {
		b.seek(now, mesh.Link{}, e.Flow, e.goal, silenced)
	}
}

// works reports whether a route could take a packet now.
func (b *Finder) works(d fib.Decision, destination netip.Addr) bool {
	return d.Found() && !d.AwaitsBypass && d.Kind != fib.Reject && b.routes.LinkState(fib.HopOf(d.Route, destination)) == veto.Up
}
