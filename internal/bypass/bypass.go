// Package bypass finds temporary routes for packets that a routing daemon has
// left stranded. It reads no clock and opens no socket: feed it, call Step, and
// carry out the Work.
//
// A bypass leads to a neighbour that has one too, with a sequence number at
// least as high and a longer life, and so on to the destination. Packets that
// are on one therefore meet no loop, and none of the daemon's stale routes.
package bypass

import (
	"math/rand/v2"
	"net/netip"
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/deadline"
	"github.com/ulfra/ulfra/internal/fib"
	"github.com/ulfra/ulfra/internal/mesh"
	"github.com/ulfra/ulfra/internal/rate"
	"github.com/ulfra/ulfra/monitor"
)

// Limits.
const (
	MaxBypasses = 256
	MaxDepth    = 32
	// Lifetime outlasts OSPF's hello interval, and the update interval's share that Babel needs.
	Lifetime = 15 * time.Second
	// margin is by how much a bypass ends before the next one on its way.
	margin = 100 * time.Millisecond
)

// lostPauses are the pauses after each Lost. The last repeats until no neighbour can count on the bypass.
var lostPauses = [...]time.Duration{50 * time.Millisecond, 200 * time.Millisecond, time.Second}

// Span is a bypass: this node's part of it.
type Span struct {
	Destination netip.Addr
	Via         mesh.Hop
	Until       time.Time
}

// Work is what the finder wants done, besides the overrides that it has put in the table.
type Work struct {
	Begun   []Span // for the operator to see
	Sends   []Message
	Resolve []mesh.Hop // the kernel is to find their hardware addresses
}

// entry is what is known of a destination. It has no hop at the destination itself.
type entry struct {
	Span
	neighbour monitor.Key
	sequence  uint32
	promised  time.Time // until when a neighbour may send its packets here
	holding   bool      // its way is lost, and packets wait for another
	nextLost  time.Time
	losts     int
}

func (e *entry) stands() bool { return e.Via.Address.IsValid() }

func (e *entry) override() fib.Override {
	return fib.Override{Kind: fib.Bypass, Prefix: fib.Host(e.Destination), Via: e.Via, Holds: e.holding, Until: e.Until}
}

// Finder is one node's part. One goroutine must own it.
type Finder struct {
	routes         *fib.Table
	stranded       func() []netip.Addr
	links          *monitor.Monitor
	headStart      time.Duration
	roundTrip      func() time.Duration
	random         *rand.Rand
	enabled        bool
	holdsWithdrawn bool
	retraces       bool

	entries      []*entry
	searches     []*search
	seen         []sighting // oldest first
	delayed      []delayedSeek
	withdrawn    []withdrawnRoute
	own, relayed rate.Bucket
	early
	work          Work
	found, failed uint64
}

// New returns a finder that is not enabled. stranded gives the destinations that need a bypass.
// The routing daemon gets headStart to find a route first.
func New(routes *fib.Table, stranded func() []netip.Addr, links *monitor.Monitor, headStart time.Duration, seed uint64) *Finder {
	return &Finder{routes: routes, stranded: stranded, links: links, headStart: headStart, roundTrip: func() time.Duration { return 0 }, random: rand.New(rand.NewPCG(seed, 0))}
}

// HoldWithdrawn has packets wait a while when their route vanishes, even where no bypass may be sought.
func (b *Finder) HoldWithdrawn() { b.holdsWithdrawn = true }

// Retrace has such packets take their old route when its link comes back. That trusts no neighbour's word, and so needs no SetEnabled.
func (b *Finder) Retrace() { b.retraces = true }

// SetRoundTrip names the function that gives that of the quickest link. Where nodes are slow, repeated Seeks would slow them further.
func (b *Finder) SetRoundTrip(roundTrip func() time.Duration) { b.roundTrip = roundTrip }

func (b *Finder) pause(usual time.Duration) time.Duration {
	const trips = 8
	return max(usual, min(trips*b.roundTrip(), longPause))
}

// Enabled reports whether it takes part.
func (b *Finder) Enabled() bool { return b.enabled }

// SetEnabled starts or stops it. Either way the neighbours are told to count on nothing from before.
func (b *Finder) SetEnabled(enabled bool) {
	if enabled == b.enabled {
		return
	}
	for _, e := range b.entries {
		b.end(e, false)
	}
	b.enabled, b.holdsWithdrawn, b.entries, b.searches, b.earlySearches, b.seen, b.delayed = enabled, true, nil, nil, nil, nil, nil
	b.work.Sends = []Message{{Kind: Lost}, {Kind: Lost}}
}

// Spans returns the bypasses that stand.
func (b *Finder) Spans() (spans []Span) {
	for _, e := range b.entries {
		if e.stands() {
			spans = append(spans, e.Span)
		}
	}
	return spans
}

// Counts returns how many of this node's own searches found a bypass, and how many gave up.
func (b *Finder) Counts() (found, failed uint64) { return b.found, b.failed }

// Refused takes back a bypass that the kernel would not have.
func (b *Finder) Refused(now time.Time, destination netip.Addr) {
	if e := b.entry(destination); e != nil {
		b.withdraw(now, e)
	}
}

// Step runs the timers that are due, and returns all work since the last Step.
func (b *Finder) Step(now time.Time) Work {
	b.entries = slices.DeleteFunc(b.entries, func(e *entry) bool {
		over := !now.Before(e.promised)
		if over || (e.stands() && !now.Before(e.Until)) {
			b.end(e, !over)
		}
		if !over && deadline.Due(e.nextLost, now) {
			b.send(Message{Kind: Lost, Destination: e.Destination})
			e.nextLost, e.losts = now.Add(lostPauses[e.losts]), min(e.losts+1, len(lostPauses)-1)
		}
		return over
	})
	b.sendDelayed(now)
	if b.holdsWithdrawn {
		b.followWithdrawn(now)
		b.runSearches(now)
		b.runEarlySearches(now)
	}
	work := b.work
	b.work = Work{}
	return work
}

// Deadline returns when Step is next due, or zero.
func (b *Finder) Deadline() (at time.Time) {
	for _, e := range b.entries {
		at = deadline.Earliest(at, e.promised, e.nextLost)
		if e.stands() {
			at = deadline.Earliest(at, e.Until)
		}
	}
	for _, s := range b.searches {
		at = deadline.Earliest(at, s.next)
	}
	for _, s := range b.earlySearches {
		at = deadline.Earliest(at, s.next, s.nextLate)
	}
	for _, d := range b.delayed {
		at = deadline.Earliest(at, d.due)
	}
	for _, w := range b.withdrawn {
		at = deadline.Earliest(at, w.until)
	}
	return at
}

func (b *Finder) send(m Message) { b.work.Sends = append(b.work.Sends, m) }

func (b *Finder) entry(destination netip.Addr) *entry {
	if i := slices.IndexFunc(b.entries, func(e *entry) bool { return e.Destination == destination }); i >= 0 {
		return b.entries[i]
	}
	return nil
}

// ensure returns nil if the table is full.
func (b *Finder) ensure(destination netip.Addr) *entry {
	e := b.entry(destination)
	if e == nil && len(b.entries) < MaxBypasses {
		e = &entry{Span: Span{Destination: destination}}
		b.entries = append(b.entries, e)
	}
	return e
}

func (b *Finder) sequence(destination netip.Addr) uint32 {
	if e := b.entry(destination); e != nil {
		return e.sequence
	}
	return 0
}

func (b *Finder) begin(now time.Time, e *entry, span Span) {
	e.Span, e.holding, e.nextLost = span, false, time.Time{}
	if span.Until.After(e.promised) {
		e.promised = span.Until
	}
	b.routes.SetOverride(e.override())
	b.links.Routed(now, e.Via)
	b.work.Begun = append(b.work.Begun, span)
}

// end may go on holding, because the daemon's route could lead back to a neighbour whose bypass leads here.
func (b *Finder) end(e *entry, hold bool) {
	if !e.stands() && !e.holding {
		return
	}
	e.Via, e.holding = mesh.Hop{}, hold
	if hold {
		b.routes.SetOverride(e.override())
	} else {
		b.routes.EndOverride(fib.Bypass, fib.Host(e.Destination))
	}
}

// withdraw leaves the destination to the routing daemon, and says so.
func (b *Finder) withdraw(now time.Time, e *entry) {
	if e.stands() || e.holding {
		b.end(e, false)
		e.nextLost, e.losts = now, 0
	}
}
