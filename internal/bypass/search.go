package bypass

import (
	"net/netip"
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/deadline"
	"github.com/ulfra/ulfra/internal/fib"
	"github.com/ulfra/ulfra/internal/mesh"
	"github.com/ulfra/ulfra/internal/rate"
	"github.com/ulfra/ulfra/monitor"
	"github.com/ulfra/ulfra/salvage"
	"github.com/ulfra/ulfra/veto"
)

// Limits on the Seeks that a node sends in a second, after a burst of as many.
const (
	OwnSeeks     = 20
	RelayedSeeks = 100
)

// attempts are the pauses after each Seek, in milliseconds. A broadcast has no retries of the radio's.
var attempts = [...]int{25, 25, 25, 30, 40, 60, 100, 200, 300, 400}

// patience is the routing daemon's, where no bypass is found. The packets must outlive it, for a wider route to take them.
const patience = salvage.DefaultLifetime * 5 / 6

// Where no wider route could take them, the search goes on for as long as a daemon may need to rejoin a neighbour.
const (
	longPatience = 15 * time.Second
	longPause    = 400 * time.Millisecond
)

// coolDown is the pause after a search that gave up.
const coolDown = 2 * time.Second

type search struct {
	destination netip.Addr
	began, next time.Time
	sent        int
	found       bool
	gaveUp      bool
}

// countFound counts a search once, though each of its Seeks may be answered.
func (b *Finder) countFound(destination netip.Addr) {
	for _, s := range b.searches {
		if s.destination == destination && !s.found && !s.gaveUp {
			s.found = true
			b.found++
		}
	}
}

func (b *Finder) runSearches(now time.Time) {
	stranded := b.stranded()
	b.searches = slices.DeleteFunc(b.searches, func(s *search) bool {
		if s.gaveUp {
			return !now.Before(s.next)
		}
		return !slices.Contains(stranded, s.destination)
	})
	for _, destination := range stranded {
		if !slices.ContainsFunc(b.searches, func(s *search) bool { return s.destination == destination }) && len(b.searches) < MaxBypasses {
			s := &search{destination: destination, began: now, next: now}
			if b.entry(destination) == nil { // else the daemon's route would not be taken
				s.next = now.Add(b.headStart)
			}
			b.searches = append(b.searches, s)
		}
	}
	for _, s := range b.searches {
		if b.retraces && !s.gaveUp {
			b.retrace(now, s.destination)
		}
		switch {
		case now.Before(s.next):
		case !now.Before(b.endOf(s)):
			b.giveUp(now, s)
		case !b.enabled:
			s.next = deadline.Earliest(now.Add(time.Second), b.endOf(s))
			b.lookUp(s.destination)
		default:
			pause := longPause
			if s.sent < len(attempts) {
				pause = time.Duration(attempts[s.sent]) * time.Millisecond
			} else {
				b.lookUp(s.destination)
			}
			s.next, s.sent = deadline.Earliest(now.Add(b.pause(pause)), b.endOf(s)), s.sent+1
			if b.own.Allow(now, rate.PerSecond(OwnSeeks)) {
				b.seek(now, Message{Kind: Seek, Destination: s.destination, ID: b.random.Uint32(), Bits: b.bits(s.destination)})
			}
		}
	}
}

func (b *Finder) endOf(s *search) time.Time {
	if b.hasLastResort(s.destination, mesh.Hop{}) {
		return s.began.Add(patience)
	}
	return s.began.Add(longPatience)
}

// hasLastResort reports whether a wider route could take the packets, other than by a hop.
// One with no gateway does so only if the destination is a neighbour.
func (b *Finder) hasLastResort(destination netip.Addr, except mesh.Hop) bool {
	return slices.ContainsFunc(b.routes.LastResorts(destination), func(r fib.Route) bool {
		hop := fib.HopOf(r, destination)
		isNeighbour := r.Gateway.IsValid() || b.links.KeyOf(hop) != (monitor.Key{})
		return r.Kind != fib.Mesh || (isNeighbour && hop != except && b.routes.LinkState(hop) != veto.Down)
	})
}

// lookUp has the kernel find out whether the destination is a neighbour, as its packets would have made it.
func (b *Finder) lookUp(destination netip.Addr) {
	for _, r := range b.routes.LastResorts(destination) {
		if hop := fib.HopOf(r, destination); r.Kind == fib.Mesh && !r.Gateway.IsValid() && !slices.Contains(b.work.Resolve, hop) {
			b.work.Resolve = append(b.work.Resolve, hop)
		}
	}
}

// bits is the length of the prefix by which the destination's packets were routed.
func (b *Finder) bits(destination netip.Addr) uint8 {
	bits := b.routes.AnsweredBits(destination)
	for _, w := range b.withdrawn {
		if w.Prefix.Contains(destination) {
			bits = max(bits, w.Prefix.Bits())
		}
	}
	return uint8(bits)
}

func (b *Finder) seek(now time.Time, m Message) { b.send(b.sight(now, m)) }

// sight notes a Seek that this node is to send, and returns it with the newest number that the node knows.
func (b *Finder) sight(now time.Time, m Message) Message {
	m.Sequence = max(m.Sequence, b.sequence(m.Destination))
	b.note(now, m)
	return m
}

func (b *Finder) giveUp(now time.Time, s *search) {
	s.gaveUp, s.next = true, now.Add(coolDown)
	if s.sent > 0 && !s.found {
		b.failed++
	}
	b.forgetWithdrawn(func(w withdrawnRoute) bool { return w.Prefix.Contains(s.destination) })
	if e := b.entry(s.destination); e != nil {
		b.withdraw(now, e)
	}
}
