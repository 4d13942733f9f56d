package bypass

import (
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/core/receipt"

	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/core/fib"
	"github.com/ulfra/ulfra/salvage"
	"github.com/ulfra/ulfra/veto"
)

// A flow leaves a link that recedes while that still carries its packets, so nothing is held. Its Seek has the link's cost
// as a budget, from which each link that it crosses takes its own. It is so answered only over a better way, and no flow flaps.

// move is the search of one flow.
type move struct {
	mesh.Flow
	selector      fib.Selector
	leaves        mesh.Hop
	budget        int
	next, weighed time.Time
	sent          int
}

// budgetOf returns what a way may cost that is to replace a link, or zero if the link is good enough.
func (b *Finder) budgetOf(link mesh.Link) int {
	if o := b.config.Outlook(link); o.IsLeft() && b.links.State(link) == veto.Up {
		return o.Cost
	}
	return 0
}

// isAvoided reports whether a flow that has moved off a link is to keep off it.
func (b *Finder) isAvoided(link mesh.Link) bool {
	o := b.config.Outlook(link)
	return o.Receding || o.Cost >= mesh.HighCost
}

// Weighed says that the links have been measured. It reports whether a flow is to move, for which the logs must be read.
func (b *Finder) Weighed(now time.Time) bool {
	var moves []*move
	for _, f := range b.routes.Traffic() {
		flow, hop := b.OnAir(f.Selector), f.Via
		if e := b.standing(flow); e != nil {
			hop = e.Via
		} else if via, has := b.routes.RouteFor(f.Destination).NextHop(); has && hop.Address == f.Destination {
			hop = via // the filter cannot name an IPv6 next hop of an IPv4 flow
		}
		budget := b.budgetOf(b.links.LinkOf(hop))
		if budget == 0 || !b.enabled || !b.config.Early || len(moves) == MaxHeaded || moveOf(moves, flow) != nil {
			continue
		}
		m := moveOf(b.moves, flow)
		if m == nil || m.leaves != hop || m.budget < budget {
			m = &move{Flow: flow, selector: f.Selector, leaves: hop, next: now}
		}
		m.budget, m.weighed = budget, now
		moves = append(moves, m)
	}
	b.moves = moves
	return slices.ContainsFunc(moves, func(m *move) bool { return !now.Before(m.next) })
}

func moveOf(moves []*move, flow mesh.Flow) *move {
	if i := slices.IndexFunc(moves, func(m *move) bool { return m.Flow == flow }); i >= 0 {
		return moves[i]
	}
	return nil
}

// runMoves sends a few Seeks in quick succession, since broadcasts are lost, and then waits for twice as long each time.
func (b *Finder) runMoves(now time.Time) {
	// The links are measured only while they carry traffic.
	b.moves = slices.DeleteFunc(b.moves, func(m *move) bool { return now.Sub(m.weighed) > idle })
	for _, m := range b.moves {
		if now.Before(m.next) {
			continue
		}
		m.next = now.Add(min(movePause<<min(max(m.sent-quickMoves, 0), 16), longestMovePause))
		m.sent++
		goal, _, hasGoal := b.goalOf(now, &search{Flow: m.Flow, wait: salvage.Wait{Selector: m.selector}})
		if hasGoal && b.search(m.Flow) == nil && b.own.Allow(now, ownSeeks) {
			seek := Message{Kind: Seek, Flow: m.Flow, ID: b.random.Uint32(), Goal: goal, Silenced: true}
			seek.Leaves, seek.Budget = m.leaves.Address, uint8(m.budget)
			b.broadcastAt(now, b.sight(now, sighting{Message: seek}))
		}
	}
}

// charge takes a link's cost from a Seek's budget. It reports false if the Seek may not cross the link.
func (b *Finder) charge(from mesh.Link, m *Message) bool {
	cost := b.config.Outlook(from).Cost
	if !m.Moves() {
		return !m.Early || cost < mesh.HighCost // a fade is sooner over than a frame has failed on such a link
	}
	cost = mesh.Toll(cost)
	if int(m.Budget) < cost || (m.Hops == 0 && slices.Contains(b.routes.OwnAddresses(), m.Leaves)) {
		return false
	}
	m.Budget -= uint8(cost)
	return true
}

// takeOver makes a relay the head, if its own route leads over a link that the flow is to keep off. The former head has
// ended the bypass because its daemon now sends the flow here, and knows nothing of that link.
func (b *Finder) takeOver(now time.Time, e *entry) bool {
	selector := fib.Selector{Destination: e.Destination, Source: e.Source, In: e.previous.Interface}
	own := b.links.LinkOf(fib.HopOf(b.routes.DecideByRouting(selector).Route, e.Destination))
	if own == e.next || !b.isAvoided(own) || b.headed() >= MaxHeaded {
		return false
	}
	e.role, e.place = head, receipt.Place{Before: true}
	e.heading = heading{selector: selector, former: own, upstream: e.previous, busy: now, moved: true, renewAt: now}
	return true
}
