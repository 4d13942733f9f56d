// Package bridge finds temporary routes for packets that a routing daemon has
// left stranded. It reads no clock and opens no socket: feed it, call Step, and
// carry out the Work.
//
// A bridge leads to a neighbour that has one too, with a sequence number at
// least as high and a longer life, and so on to the destination. Packets that
// are on one therefore meet no loop, and none of the daemon's stale routes.
package bridge

import (
	"math/rand/v2"
	"net/netip"
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/deadline"
	"github.com/ulfra/ulfra/monitor"
	"github.com/ulfra/ulfra/salvage"
)

// Limits.
const (
	MaxBridges = 256
	MaxDepth   = 32
	// Lifetime outlasts OSPF's hello interval, and the update interval's share that Babel needs.
	Lifetime = 15 * time.Second
	// margin is by how much a bridge ends before the next one on its way.
	margin = 100 * time.Millisecond
)

// withdrawals are the pauses after each Lost. The last repeats until no neighbour can count on the bridge.
var withdrawals = [...]time.Duration{50 * time.Millisecond, 200 * time.Millisecond, time.Second}

// Span is a bridge: this node's part of it.
type Span struct {
	Destination netip.Addr
	Via         salvage.Hop
	Until       time.Time
}

// Work is what the bridger wants done. Carry it out before salvage's, and send last.
type Work struct {
	Begun, Ended     []Span // one that is begun may replace another
	Caught, Uncaught []salvage.Route
	Sends            []Message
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

// Bridger is one node's part. One goroutine must own it.
type Bridger struct {
	routes            *salvage.Manager
	links             *monitor.Monitor
	headStart         time.Duration
	random            *rand.Rand
	enabled, guarding bool

	entries       []*entry
	searches      []*search
	seen          []sighting // oldest first
	guards        []guard
	own, relayed  deadline.Budget
	work          Work
	found, failed uint64
}

// New returns a bridger that is not enabled. The routing daemon gets headStart to find a route first.
func New(routes *salvage.Manager, links *monitor.Monitor, headStart time.Duration, seed uint64) *Bridger {
	return &Bridger{routes: routes, links: links, headStart: headStart, random: rand.New(rand.NewPCG(seed, 0))}
}

// Guard has packets wait a while when their route vanishes, even where no bridge may be sought.
func (b *Bridger) Guard() { b.guarding = true }

// Enabled reports whether it takes part.
func (b *Bridger) Enabled() bool { return b.enabled }

// SetEnabled starts or stops it. Either way the neighbours are told to count on nothing from before.
func (b *Bridger) SetEnabled(enabled bool) {
	if enabled == b.enabled {
		return
	}
	for _, e := range b.entries {
		b.end(e, false)
	}
	b.enabled, b.guarding, b.entries, b.searches, b.seen = enabled, true, nil, nil, nil
	b.work.Sends = []Message{{Kind: Lost}, {Kind: Lost}}
}

// Spans returns the bridges that stand.
func (b *Bridger) Spans() (spans []Span) {
	for _, e := range b.entries {
		if e.stands() {
			spans = append(spans, e.Span)
		}
	}
	return spans
}

// Counts returns how many of this node's own searches found a bridge, and how many gave up.
func (b *Bridger) Counts() (found, failed uint64) { return b.found, b.failed }

// Refused takes back a bridge that the kernel would not have.
func (b *Bridger) Refused(now time.Time, destination netip.Addr) {
	if e := b.entry(destination); e != nil {
		b.withdraw(now, e)
	}
}

// Step runs the timers that are due, and returns all work since the last Step.
func (b *Bridger) Step(now time.Time) Work {
	b.entries = slices.DeleteFunc(b.entries, func(e *entry) bool {
		over := !now.Before(e.promised)
		if over || (e.stands() && !now.Before(e.Until)) {
			b.end(e, !over)
		}
		if !over && deadline.Due(e.nextLost, now) {
			b.send(Message{Kind: Lost, Destination: e.Destination})
			e.nextLost, e.losts = now.Add(withdrawals[e.losts]), min(e.losts+1, len(withdrawals)-1)
		}
		return over
	})
	if b.guarding {
		b.runGuards(now)
		b.runSearches(now)
	}
	work := b.work
	b.work = Work{}
	return work
}

// Deadline returns when Step is next due, or zero.
func (b *Bridger) Deadline() (at time.Time) {
	for _, e := range b.entries {
		if at = deadline.Earliest(at, e.promised, e.nextLost); e.stands() {
			at = deadline.Earliest(at, e.Until)
		}
	}
	for _, s := range b.searches {
		at = deadline.Earliest(at, s.next)
	}
	for _, g := range b.guards {
		at = deadline.Earliest(at, g.until)
	}
	return at
}

func (b *Bridger) send(m Message) { b.work.Sends = append(b.work.Sends, m) }

func (b *Bridger) entry(destination netip.Addr) *entry {
	if i := slices.IndexFunc(b.entries, func(e *entry) bool { return e.Destination == destination }); i >= 0 {
		return b.entries[i]
	}
	return nil
}

// ensure returns nil if the table is full.
func (b *Bridger) ensure(destination netip.Addr) *entry {
	e := b.entry(destination)
	if e == nil && len(b.entries) < MaxBridges {
		e = &entry{Span: Span{Destination: destination}}
		b.entries = append(b.entries, e)
	}
	return e
}

func (b *Bridger) sequence(destination netip.Addr) uint32 {
	if e := b.entry(destination); e != nil {
		return e.sequence
	}
	return 0
}

func (b *Bridger) begin(now time.Time, e *entry, span Span) {
	if e.Span, e.holding, e.nextLost = span, false, (time.Time{}); span.Until.After(e.promised) {
		e.promised = span.Until
	}
	b.routes.SetBridge(e.Destination, e.Via)
	b.links.Routed(now, monitor.Hop(e.Via))
	b.work.Ended = slices.DeleteFunc(b.work.Ended, func(s Span) bool { return s.Destination == e.Destination })
	b.work.Begun = append(b.work.Begun, span)
}

// end may go on holding, because the daemon's route could lead back to a neighbour whose bridge leads here.
func (b *Bridger) end(e *entry, hold bool) {
	if !e.stands() && !e.holding {
		return
	}
	if e.stands() {
		b.work.Ended = append(b.work.Ended, e.Span)
	}
	if e.Via, e.holding = (salvage.Hop{}), hold; hold {
		b.routes.SetBridge(e.Destination, e.Via)
	} else {
		b.routes.EndBridge(e.Destination)
	}
}

// withdraw leaves the destination to the routing daemon, and says so.
func (b *Bridger) withdraw(now time.Time, e *entry) {
	if e.stands() || e.holding {
		b.end(e, false)
		e.nextLost, e.losts = now, 0
	}
}
