package bypass

import (
	"net/netip"
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/deadline"
	"github.com/ulfra/ulfra/internal/fib"
	"github.com/ulfra/ulfra/internal/rate"
	"github.com/ulfra/ulfra/monitor"
)

// A search need not wait for the verdict on a link. But most suspect links have only faded, and the daemon's route is then still
// the right one. So an early search asks for a brief bypass, and has a small budget. If the link is down when that ends, a full search follows.

const (
	// briefLifetime outlasts the verdict, and the burst of fades that the first may begin.
	briefLifetime = 500 * time.Millisecond
	// An early search sends so many Seeks, with such a pause.
	earlySeeks, earlyPause = 3, 15 * time.Millisecond
	// After one that has found nothing, the destination gets none for a time that doubles.
	firstRest, longestRest = time.Second, 32 * time.Second
	// Packets that have waited longer than most fades last get a Seek even so, and another after each such time.
	latePause = 45 * time.Millisecond
)

// Limits on the Seeks of early searches.
var (
	ownEarlySeeks     = rate.Limit{Burst: 8, Interval: time.Second / 4}
	lateSeeks         = rate.Limit{Burst: 6, Interval: 2 * time.Second}
	relayedEarlySeeks = rate.PerSecond(25)
)

type early struct {
	suspected                    func() []netip.Addr // nil unless it searches early
	witness                      func(netip.Addr) uint32
	earlySearches                []*earlySearch
	ownEarly, late, relayedEarly rate.Bucket
}

type earlySearch struct {
	destination netip.Addr
	waits       bool      // its packets do
	next        time.Time // zero unless a Seek, or the end of the wait for the last, is due
	nextLate    time.Time // zero unless its packets wait
	sent        int
	found       bool
	rest        time.Duration
	restsUntil  time.Time
}

// SearchEarly has it seek a way for the destinations that suspected gives, whose packets wait for a link's verdict.
func (b *Finder) SearchEarly(suspected func() []netip.Addr, witness func(destination netip.Addr) uint32) {
	b.suspected, b.witness = suspected, witness
}

// LinkRecovered says that there may be a way where early searches have found none.
func (b *Finder) LinkRecovered() {
	for _, s := range b.earlySearches {
		s.rest, s.restsUntil = 0, time.Time{}
	}
}

func (b *Finder) earlySearch(destination netip.Addr) *earlySearch {
	if i := slices.IndexFunc(b.earlySearches, func(s *earlySearch) bool { return s.destination == destination }); i >= 0 {
		return b.earlySearches[i]
	}
	return nil
}

func (b *Finder) runEarlySearches(now time.Time) {
	if !b.enabled || b.suspected == nil {
		return
	}
	suspected := b.suspected()
	for _, destination := range suspected {
		if b.earlySearch(destination) == nil && len(b.earlySearches) < MaxBypasses {
			b.earlySearches = append(b.earlySearches, &earlySearch{destination: destination})
		}
	}
	b.earlySearches = slices.DeleteFunc(b.earlySearches, func(s *earlySearch) bool {
		waits := slices.Contains(suspected, s.destination)
		if !waits {
			s.next, s.nextLate, s.sent, s.found = time.Time{}, time.Time{}, 0, false
		} else if s.sent == 0 && !now.Before(s.restsUntil) {
			s.next = now
		}
		if waits && !s.waits {
			s.nextLate = now.Add(b.pause(latePause))
		}
		s.waits = waits
		if deadline.Due(s.next, now) {
			b.seekEarly(now, s)
		}
		if deadline.Due(s.nextLate, now) {
			b.seekLate(now, s)
		}
		return !waits && now.Sub(s.restsUntil) > longestRest
	})
}

func (b *Finder) seekEarly(now time.Time, s *earlySearch) {
	s.next, s.sent = now.Add(b.pause(earlyPause)), s.sent+1
	switch {
	case s.sent > earlySeeks:
		s.rest = min(max(2*s.rest, firstRest), longestRest)
		s.next, s.restsUntil = time.Time{}, now.Add(s.rest)
	case b.ownEarly.Allow(now, ownEarlySeeks):
		b.seekBrief(now, s.destination)
	}
}

func (b *Finder) seekLate(now time.Time, s *earlySearch) {
	s.nextLate = now.Add(b.pause(latePause))
	if !s.found && b.late.Allow(now, lateSeeks) {
		b.seekBrief(now, s.destination)
	}
}

func (b *Finder) seekBrief(now time.Time, destination netip.Addr) {
	m := Message{Kind: Seek, Destination: destination, ID: b.random.Uint32(), Bits: b.bits(destination), Early: true, Lifetime: briefLifetime, Witness: b.witness(destination)}
	if e := b.entry(destination); e != nil && e.promised.Sub(now) > briefLifetime+MaxDepth*margin {
		m.Lifetime = Lifetime // the daemon's route would not be taken when a brief one ended
	}
	b.seek(now, m)
}

// takesEarly reports whether the answer to an early Seek is of use. A relay does not move flows that may have another gateway: those that go by neither the seeker nor the answer.
func (b *Finder) takesEarly(seek *sighting, from monitor.Key) bool {
	if seek.depth > 0 {
		return !seek.toGateway || !slices.ContainsFunc(b.routes.TrafficTo(seek.destination), func(f fib.Traffic) bool {
			return b.links.KeyOf(f.Via) != from && b.links.KeyOf(f.Via) != seek.from
		})
	}
	s := b.earlySearch(seek.destination)
	if s == nil || !b.links.IsCalm(from) {
		return false
	}
	if s.waits && !s.found {
		s.found = true
		b.found++
	}
	s.rest, s.restsUntil = 0, time.Time{}
	return s.waits
}
