package bypass

import (
	"net/netip"
	"slices"
	"time"

	"github.com/ulfra/ulfra/salvage"

	"github.com/ulfra/ulfra/internal/base/deadline"
	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/base/rate"
	"github.com/ulfra/ulfra/internal/core/fib"
	"github.com/ulfra/ulfra/internal/core/receipt"
	"github.com/ulfra/ulfra/veto"
)

// renewals are those that a node passes on or answers.
var renewals = rate.PerSecond(200)

// arrival is a neighbour's Seek. It waits one step, for the kernel to say what it would do with the flow.
// One that has come over a costly link waits longer, so that a copy over a better way comes first.
type arrival struct {
	from mesh.Link
	due  time.Time // zero once that wait is over
	Message
}

// sighting is a Seek that this node has dealt with, as it was passed on.
type sighting struct {
	Message
	at       time.Time
	from     mesh.Link // zero for one of its own
	asked    receipt.Samples
	place    receipt.Place
	asRelay  bool // this node was a relay of the flow's bypass at the time
	answered bool
}

func (b *Finder) sighting(m Message) *sighting {
	if i := slices.IndexFunc(b.seen, func(s sighting) bool { return s.ID == m.ID && s.Flow == m.Flow }); i >= 0 {
		return &b.seen[i]
	}
	return nil
}

// sight notes a Seek, and returns it with the newest number that this node knows, and the relays that it shuns.
func (b *Finder) sight(now time.Time, s sighting) Message {
	if e := b.entry(s.Flow); e != nil {
		s.Sequence = latest(s.Sequence, e.sequence)
		s.asRelay = e.stands() && e.role == relay
	}
	for _, shunned := range b.shuns {
		if shunned.Flow == s.Flow && !slices.Contains(s.Shunned[:], shunned.relay.Address) {
			s.Shunned = [2]netip.Addr{shunned.relay.Address, s.Shunned[0]}
		}
	}
	s.at = now
	b.seen = append(slices.DeleteFunc(b.seen, func(old sighting) bool { return now.Sub(old.at) > seenFor }), s)
	return s.Message
}

// Receive takes the message of a neighbour that routing knows.
func (b *Finder) Receive(now time.Time, from mesh.Link, m Message) {
	if !b.enabled {
		return
	}
	switch e := b.standing(m.Flow); m.Kind {
	case Seek:
		if b.sighting(m) == nil && m.Hops < MaxHops && len(b.arrived) < MaxBypasses && b.charge(from, &m) {
			a := arrival{from: from, Message: m}
			cost := b.config.Outlook(from).Cost
			if m.Moves() {
				cost = mesh.Toll(cost)
			}
			if wait := mesh.DelayFor(cost); wait > 0 && !m.Renews {
				a.due = now.Add(wait)
			}
			b.arrived = append(b.arrived, a)
			b.overhear(now, m)
		}
	case Found:
		b.answered(now, from, m)
	case Done:
		switch {
		case e == nil || e.role == retracer:
		case e.next == from:
			b.withdraw(now, e)
		case e.role == head || e.previous != from:
		case m.Busy && b.takeOver(now, e):
		case (e.role == onPath && e.place.Before) || b.agreesWithRouting(e):
			m.Busy = m.Busy && b.agreesWithRouting(e)
			b.send(e.next, m)
			e.role = onPath // it need give up nothing that it holds
			b.end(now, e)
		}
	case Lost:
		for _, e := range b.entries {
			e.holding = e.holding || (e.stands() && e.next == from && e.role != retracer)
		}
	}
}

// agreesWithRouting reports whether the daemon's route leads where the bypass does. That may now be the flow's own path, on which nothing
// must be left of the bypass. Any other relay keeps its part until that runs out, for the packets that are on their way.
func (b *Finder) agreesWithRouting(e *entry) bool {
	route := b.routes.DecideByRouting(fib.Selector{Destination: e.Destination, Source: e.Source, In: e.previous.Interface})
	return b.works(route, e.Destination) && b.links.LinkOf(fib.HopOf(route.Route, e.Destination)) == e.next
}

func (b *Finder) takeArrived(now time.Time) {
	for i, a := range b.arrived {
		if deadline.Due(a.due, now) {
			b.arrived[i].due = time.Time{}
		}
	}
	b.arrived = slices.DeleteFunc(b.arrived, func(a arrival) bool {
		if !a.due.IsZero() {
			return false
		}
		flow := fib.Selector{Destination: a.Destination, Source: a.Source, In: a.from.Interface}
		if slices.Contains(b.routes.OwnAddresses(), a.Source) {
			flow.In = 0
		}
		if b.routes.Ask(now, fib.Question{Selector: flow}, fib.AnswerLife) {
			return false
		}
		if b.sighting(a.Message) == nil {
			b.sought(now, a, b.routes.DecideByRouting(flow))
		}
		return true
	})
}

// sought answers a Seek or passes it on, if this node may take part. route is what its daemon does with the flow.
func (b *Finder) sought(now time.Time, a arrival, route fib.Decision) {
	s := sighting{Message: a.Message, from: a.from, asked: a.Samples, place: b.book.Locate(a.Flow, a.Samples)}
	if e := b.entry(a.Flow); e != nil && e.asked == a.Samples {
		s.place = e.place
	}
	s.Hops++
	course, _ := b.book.CourseOf(a.Flow)
	if s.place != (receipt.Place{}) {
		s.Silenced = s.Silenced || b.hasFailed(now, course.Link) || b.hasFailed(now, s.place.From) || b.leadsRoundSilence(a.Flow)
	}
	switch {
	case s.isPathless() && !b.namePath(now, &s, course):
	case s.place.After && !b.maySkip(s):
	case s.place.After && b.goesOn(s, course, route):
		if s.Silenced && b.mayTake(now, s) {
			b.answer(now, s)
		}
	case s.place.After && course.Link != mesh.Link{}:
		// Its own way on has failed too. Only a node that has heard the samples after this one will do.
		course.Samples = receipt.Samples{Sums: s.Sums, TTL: s.TTL - uint8(s.place.Between) - 1}
		s.Goal = b.goalAfter(now, course, s.Skips != anySkips)
		b.passOn(now, s)
	case s.place.Before:
		if b.takesOver(s, course, route) {
			b.passOn(now, s)
		}
	case b.mayRelay(s, route):
		s.place = receipt.Place{} // if it has heard the samples, that was as a relay too
		b.passOn(now, s)
	}
}

// maySkip reports whether every node between the seeker and this one would let the flow come back.
func (b *Finder) maySkip(s sighting) bool {
	known := int(s.Skips)
	if b.book.Cooperates(s.place.From) {
		known++
	}
	return s.place.Between <= known
}

// goesOn reports whether the flow's path goes on from here as it did. A firewall may judge it differently on another interface.
func (b *Finder) goesOn(s sighting, course receipt.Course, route fib.Decision) bool {
	switch link := b.links.LinkOf(fib.HopOf(route.Route, s.Destination)); {
	case !route.Found() || route.AwaitsBypass || b.standing(s.Flow) != nil || (route.Firewalled && s.from.Interface != s.place.From.Interface):
		return false
	case route.Kind == fib.Mesh:
		works := b.links.IsCalm(link) || (s.Renews && b.links.State(link) != veto.Down) // a fade further on need not end a bypass that stands
		return link == course.Link && link != s.from && works
	}
	return s.place.Ended && route.Kind != fib.Reject
}

// takesOver is for a node that the flow passes before the seeker. It hears only the neighbour that it sends the flow
// to, so that no packet passes it twice, and takes no part once its daemon has chosen another.
func (b *Finder) takesOver(s sighting, course receipt.Course, route fib.Decision) bool {
	if e := b.standing(s.Flow); e != nil && e.next == s.from {
		return true
	}
	return s.from == course.Link && (!b.works(route, s.Destination) || b.links.LinkOf(fib.HopOf(route.Route, s.Destination)) == course.Link)
}

// mayRelay is for a node off the flow's path. It may have no route for the flow, but none that forbids it, and
// neither end may lie behind it. Another gateway's connection tracking would learn from either direction that the
// connection needs no NAT, and keep to that if the daemon later made it the exit.
func (b *Finder) mayRelay(s sighting, route fib.Decision) bool {
	own := b.routes.OwnAddresses()
	shunned := slices.ContainsFunc(s.Shunned[:], func(a netip.Addr) bool { return slices.Contains(own, a) })
	forbidden := route.Found() && route.Kind == fib.Reject && route.Prefix.Bits() > 0 && !route.AwaitsBypass && !isRetraction(route.Route)
	isExit := (route.Kind == fib.Elsewhere && !route.AwaitsBypass) || b.routes.RouteFor(s.Source).Kind == fib.Elsewhere
	return !shunned && !forbidden && !isExit && !slices.Contains(own, s.Destination) &&
		!slices.Contains(own, s.Source) && b.config.Relays(s.from.Interface, s.Destination)
}

func (b *Finder) mayTake(now time.Time, s sighting) bool {
	if s.Renews {
		return b.renewed.Allow(now, renewals)
	}
	return b.relayed.Allow(now, relayedSeeks)
}

// answer ends a bypass here.
func (b *Finder) answer(now time.Time, s sighting) {
	e := b.ensure(now, s.Flow)
	if e == nil {
		return
	}
	s.answered = true
	e.sequence = max(b.sight(now, s).Sequence+1, 1)
	e.asked, e.place, e.Until = s.asked, s.place, now.Add(Lifetime)
	b.send(s.from, Message{Kind: Found, Flow: s.Flow, ID: s.ID, Sequence: e.sequence})
}

// Two relays that cannot hear each other would pass a Seek on at the same moment, and the next node hear neither (RFC 5148). So each waits
// for a random number of slots, and for more where the last Seek had no answer.
const firstSlots, laterSlots = 2, 6

type delayedSeek struct {
	Message
	due time.Time
}

func (b *Finder) passOn(now time.Time, s sighting) {
	e := b.standing(s.Flow)
	if (s.Renews && (e == nil || e.holding || e.next == s.from)) || !b.mayTake(now, s) {
		return
	}
	// A move that has met the flow's bypass follows the rest of it.
	if s.Renews || (s.Moves() && e != nil && e.role == relay && !e.holding && e.next != s.from && b.budgetOf(e.next) == 0) {
		s.Renews, s.Leaves = true, netip.Addr{}
		b.send(e.next, b.sight(now, s))
		return
	}
	if s.Moves() && s.Budget == 0 {
		return
	}
	slots := firstSlots
	if slices.ContainsFunc(b.seen, func(old sighting) bool { return old.Flow == s.Flow && !old.answered && now.Sub(old.at) <= longPause }) {
		slots = laterSlots
	}
	b.broadcastAt(now.Add(time.Duration(b.random.IntN(slots))*slot), b.sight(now, s))
}

func (b *Finder) broadcastAt(at time.Time, m Message) {
	b.delayed = append(b.delayed, delayedSeek{m, at})
	for copies := 1; m.Moves() && copies < mesh.MoveCopies; copies++ {
		b.delayed = append(b.delayed, delayedSeek{m, at.Add(time.Duration(copies) * mesh.MoveGap)})
	}
}

func (b *Finder) sendDelayed(now time.Time) {
	b.delayed = slices.DeleteFunc(b.delayed, func(d delayedSeek) bool {
		due := deadline.Due(d.due, now)
		if due {
			b.send(mesh.Link{}, d.Message)
		}
		return due
	})
}

// answered takes the first Found, which has come the quickest way, and passes it on to the neighbour that brought the Seek.
func (b *Finder) answered(now time.Time, from mesh.Link, m Message) {
	s := b.sighting(m)
	if s == nil || s.answered || from == s.from || now.Sub(s.at) > seenFor || b.links.State(from) == veto.Down || b.isShunned(m.Flow, from) {
		return
	}
	via, usable := b.hopFor(m.Flow, from)
	e := b.ensure(now, m.Flow)
	if !usable || e == nil || !isAfter(m.Sequence, e.sequence) || !b.takeRole(now, e, s, from) {
		return
	}
	s.answered, e.sequence, e.goal = true, m.Sequence, s.Goal
	until := s.at.Add(Lifetime)
	if e.role == relay || e.place.After {
		until = until.Add(margin)
	}
	b.point(now, e, via, until)
	if e.role == relay {
		b.book.Relays(now, e.Flow, until.Add(memory))
	}
	course, _ := b.book.CourseOf(m.Flow)
	m.Busy = m.Busy || now.Sub(course.Sent) < Lifetime
	if e.role == head {
		e.renewAt, e.renewals = until.Add(-renewWithin), 0
		if m.Busy {
			e.busy = now
		}
	}
	if s.from != (mesh.Link{}) {
		b.send(s.from, m)
	}
}

// takeRole reports false if this node's own Seek has been answered too late to be of use.
func (b *Finder) takeRole(now time.Time, e *entry, s *sighting, from mesh.Link) bool {
	hasPart := e.stands() && e.role != retracer
	if s.from != (mesh.Link{}) {
		if !hasPart || e.role != head {
			relays := hasPart && e.role == relay // and so has carried the samples, though the flow's own path does not pass here
			e.role = relay
			e.previous = s.from
			e.asked = s.asked
			e.place = s.place
			if s.place != (receipt.Place{}) && !relays {
				e.role = onPath
			}
		}
		return true
	}
	var wait salvage.Wait
	search, moving := b.search(s.Flow), moveOf(b.moves, s.Flow)
	switch {
	case s.Moves() && (moving == nil || from == b.links.LinkOf(moving.leaves) || b.config.Outlook(from).Cost >= moving.budget):
		return false
	case s.Moves():
		b.moves = slices.DeleteFunc(b.moves, func(m *move) bool { return m.Flow == s.Flow })
		wait.Selector = moving.selector
	case search != nil && search.waits:
		wait = search.wait
	case !hasPart:
		return false
	}
	switch {
	case hasPart:
		return from == e.next || b.links.IsCalm(from)
	case s.Renews || s.asRelay || !b.links.IsCalm(from): // a relay whose part has ended has no route of the flow's to go back to
		return false
	}
	course, _ := b.book.CourseOf(s.Flow)
	e.role, e.asked, e.place = head, s.Samples, receipt.Place{Before: true}
	e.heading = heading{selector: wait.Selector, former: course.Link, busy: now}
	e.silenced = s.Silenced && (s.Samples != course.Samples || b.isMovedToFailure(wait, course))
	if from := b.book.CameFrom(wait.Newest); from != course.Link {
		e.upstream = from
	}
	e.moved = s.Moves()
	b.found++
	b.overhear(now, s.Message)
	b.inVain = time.Time{}
	return true
}

func (b *Finder) isShunned(flow mesh.Flow, link mesh.Link) bool {
	return slices.ContainsFunc(b.shuns, func(s shun) bool { return s.Flow == flow && b.links.LinkOf(s.relay) == link })
}
