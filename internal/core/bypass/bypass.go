// Package bypass leads a flow round a link that has failed, and back to the path that its routing daemon has chosen.
// It reads no clock and opens no socket: feed it, call Step, and carry out the Work.
//
// The node whose packets wait is the bypass's head. It seeks a node further along the flow's path, which proves that by having
// heard the flow's packets. From there on the daemon's route holds, so the flow keeps its gateway, its LAN and its anycast holder.
// Each node in between leads to a neighbour whose bypass is at least as new as its own, so no packet meets a loop.
package bypass

import (
	"math/rand/v2"
	"net/netip"
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/core/trend"

	"github.com/ulfra/ulfra/internal/base/deadline"
	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/base/rate"
	"github.com/ulfra/ulfra/internal/core/fib"
	"github.com/ulfra/ulfra/internal/core/receipt"
	"github.com/ulfra/ulfra/monitor"
	"github.com/ulfra/ulfra/salvage"
	"github.com/ulfra/ulfra/veto"
)

// Limits.
const (
	MaxBypasses = 256
	MaxHeaded   = 32 // of those, at their head
	MaxHops     = 32
)

// Config says what a finder does.
type Config struct {
	// HoldWithdrawn has packets wait a while when their route vanishes, even where no bypass may be sought.
	HoldWithdrawn bool
	// Retrace has such packets take their old route when its link comes back. That trusts no neighbour's word, and so needs no SetEnabled.
	Retrace bool
	// Early has a search begin when a link turns suspect, and not at its verdict.
	Early bool
	// Relays reports whether this node would forward others' packets, for a destination, that come in by an interface.
	Relays func(iface int, destination netip.Addr) bool
	// Outlook says what a link costs, and whether it recedes.
	Outlook func(mesh.Link) trend.Outlook
	Seed    uint64
}

// Span is a bypass: this node's part of it.
type Span struct {
	mesh.Flow
	Via   mesh.Hop
	Until time.Time
}

// Work is what the finder wants done, besides the overrides that it has put in the table.
type Work struct {
	Begun   []Span // for the operator to see
	Sends   []Outgoing
	Resolve []mesh.Hop // the kernel is to find their hardware addresses
}

// role is a node's part in a bypass.
type role uint8

const (
	relay    role = iota // the flow's own path does not pass here
	onPath               // it does: the node has taken the flow over from the head, or has no route for it either
	head                 // it has sought the bypass, and renews it
	retracer             // it sends the flow by its former route, and no neighbour knows of that
)

// entry is what is known of a flow. It has no hop at the node where the bypass ends.
type entry struct {
	Span
	role           role
	previous, next mesh.Link
	sequence       uint32
	holding        bool         // its next hop has withdrawn, and packets wait for another
	goal           Goal         // of the Seeks that this node sends for it
	translated     []netip.Addr // the sources that NAT at this node turns into the flow's

	// It keeps its place for the renewals. A busy node soon forgets the samples, and a relay may since have carried one that was sent again.
	asked receipt.Samples
	place receipt.Place

	heading
}

func (e *entry) stands() bool { return e.Via.Address.IsValid() }

type shun struct {
	mesh.Flow
	relay mesh.Hop
	until time.Time
}

// Finder is one node's part. One goroutine must own it.
type Finder struct {
	config  Config
	routes  *fib.Table
	held    *salvage.Manager
	links   *monitor.Monitor
	book    *receipt.Book
	random  *rand.Rand
	enabled bool

	entries   []*entry
	searches  []*search
	moves     []*move
	arrived   []arrival  // the Seeks that wait for the kernel's answer
	seen      []sighting // oldest first
	delayed   []delayedSeek
	withdrawn []withdrawnRoute
	shuns     []shun
	hearsay   []hearsay

	own, rare, relayed, renewed rate.Bucket
	inVain                      time.Time // when a search during a fade last found nothing
	work                        Work
	found, failed               uint64
}

// New returns a finder that is not enabled.
func New(c Config, routes *fib.Table, held *salvage.Manager, links *monitor.Monitor, book *receipt.Book) *Finder {
	return &Finder{config: c, routes: routes, held: held, links: links, book: book, random: rand.New(rand.NewPCG(c.Seed, 0))}
}

// Enabled reports whether it takes part.
func (b *Finder) Enabled() bool { return b.enabled }

// SetEnabled starts or stops it. Either way the neighbours are told to count on nothing from before.
func (b *Finder) SetEnabled(enabled bool) {
	if enabled == b.enabled {
		return
	}
	b.enabled = enabled
	b.entries = nil
	b.searches = nil
	b.moves = nil
	b.arrived = nil
	b.seen = nil
	b.delayed = nil
	lost := Outgoing{Message: Message{Kind: Lost}}
	b.work.Sends = []Outgoing{lost, lost}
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

// PassageOf says how a packet of a flow, which has been sent over a link, was routed.
func (b *Finder) PassageOf(flow mesh.Flow, link mesh.Link) receipt.Passage {
	switch e := b.entry(flow); {
	case e == nil || e.next != link || e.role == retracer:
		return receipt.OwnRoute
	case e.role == relay:
		return receipt.Unrouted
	}
	return receipt.Bypassed
}

// Refused ends the bypasses to a destination, whose route the kernel would not have.
func (b *Finder) Refused(now time.Time, destination netip.Addr) {
	for _, e := range b.entries {
		if e.Destination == destination {
			b.end(now, e)
		}
	}
}

// Fail ends a bypass that has failed its trial. If the relay is to blame, the flow keeps off it.
func (b *Finder) Fail(now time.Time, failed receipt.FailedTrial) {
	e := b.entry(failed.Flow)
	if e == nil || !e.stands() || e.next != failed.Via {
		return
	}
	// A link's first frames go at its lowest bitrate. A flow that moves has no link to go back to, and so blames no relay for being slow.
	if failed.Refuted && (failed.Refused || !e.moved) {
		b.shuns = append(b.shuns[max(len(b.shuns)-MaxBypasses+1, 0):], shun{e.Flow, e.Via, now.Add(ShunTime)})
	}
	b.withdraw(now, e)
}

// withdraw ends a bypass here and at each node back to its head, which would otherwise go on sending the flow this way.
func (b *Finder) withdraw(now time.Time, e *entry) {
	if e.role == relay || e.role == onPath {
		b.send(e.previous, Message{Kind: Done, Flow: e.Flow})
	}
	b.end(now, e)
}

// Step runs the timers that are due, and returns all work since the last Step.
func (b *Finder) Step(now time.Time) Work {
	b.shuns = slices.DeleteFunc(b.shuns, func(s shun) bool { return !now.Before(s.until) })
	b.entries = slices.DeleteFunc(b.entries, func(e *entry) bool {
		// A former route is kept to only while its link works. The daemon may have another by then.
		if !now.Before(e.Until) || (e.role == retracer && b.links.State(e.next) == veto.Down) {
			b.end(now, e)
		}
		if e.stands() && e.role == head {
			b.renew(now, e)
		}
		return !now.Before(e.Until.Add(memory))
	})
	b.followWithdrawn(now)
	b.avoidLoops(now)
	b.takeArrived(now)
	b.sendDelayed(now)
	b.stateBypasses() // a flow whose bypass has just ended waits again
	if b.config.HoldWithdrawn {
		b.runSearches(now)
		b.runMoves(now)
		b.stateBypasses()
	}
	work := b.work
	b.work = Work{}
	return work
}

// Deadline returns when Step is next due, or zero.
func (b *Finder) Deadline() (at time.Time) {
	for _, e := range b.entries {
		at = deadline.Earliest(at, e.Until.Add(memory))
		if e.stands() {
			at = deadline.Earliest(at, e.Until, e.renewAt, e.endsAt)
		}
	}
	for _, s := range b.searches {
		at = deadline.Earliest(at, s.next)
	}
	for _, m := range b.moves {
		at = deadline.Earliest(at, m.next)
	}
	for _, a := range b.arrived {
		at = deadline.Earliest(at, a.due)
	}
	for _, d := range b.delayed {
		at = deadline.Earliest(at, d.due)
	}
	for _, w := range b.withdrawn {
		at = deadline.Earliest(at, w.until)
	}
	return at
}

func (b *Finder) stateBypasses() {
	var all []fib.Override
	for _, e := range b.entries {
		if !e.stands() {
			continue
		}
		b.findTranslated(e)
		o := fib.Override{
			Kind: fib.Bypass, Prefix: fib.Host(e.Destination), Via: e.Via, Holds: e.holding, Relayed: e.role == relay, Until: e.Until,
		}
		for _, o.From = range append([]netip.Addr{e.Source}, e.translated...) {
			all = append(all, o)
		}
	}
	b.routes.SetBypasses(all)
}

// maxTranslated is how many hosts behind this node's NAT share one bypass.
const maxTranslated = 64

func (b *Finder) findTranslated(e *entry) {
	if e.role == relay || !slices.Contains(b.routes.OwnAddresses(), e.Source) {
		return
	}
	for _, f := range b.routes.TrafficTo(e.Destination) {
		if f.Source != e.Source && len(e.translated) < maxTranslated &&
			!slices.Contains(e.translated, f.Source) && b.OnAir(f.Selector) == e.Flow {
			e.translated = append(e.translated, f.Source)
		}
	}
}

// OnAir returns the addresses with which a flow's packets leave this node. If they are known to have
// left, and yet none has left with its own source, then NAT has given them one of this node's.
func (b *Finder) OnAir(s fib.Selector) mesh.Flow {
	flow := s.Ends()
	hasLeft := slices.ContainsFunc(b.routes.TrafficTo(s.Destination), func(f fib.Traffic) bool { return f.Source == s.Source && !f.Unsent })
	if _, known := b.book.CourseOf(flow); known || s.In == 0 || !hasLeft || b.entry(flow) != nil {
		return flow
	}
	var newest time.Time
	for _, own := range b.routes.OwnAddresses() {
		if c, _ := b.book.CourseOf(mesh.Flow{Source: own, Destination: s.Destination}); c.Sent.After(newest) {
			flow.Source, newest = own, c.Sent
		}
	}
	return flow
}

func (b *Finder) send(to mesh.Link, m Message) {
	b.work.Sends = append(b.work.Sends, Outgoing{to, m})
}

func (b *Finder) entry(flow mesh.Flow) *entry {
	if i := slices.IndexFunc(b.entries, func(e *entry) bool { return e.Flow == flow }); i >= 0 {
		return b.entries[i]
	}
	return nil
}

// standing returns nil unless the flow has a bypass here.
func (b *Finder) standing(flow mesh.Flow) *entry {
	if e := b.entry(flow); e != nil && e.stands() {
		return e
	}
	return nil
}

// ensure returns nil if the table is full.
func (b *Finder) ensure(now time.Time, flow mesh.Flow) *entry {
	e := b.entry(flow)
	if e == nil && len(b.entries) < MaxBypasses {
		e = &entry{Span: Span{Flow: flow, Until: now}}
		b.entries = append(b.entries, e)
	}
	return e
}

// hopFor returns the address by which the kernel can send a flow over a link. The kernel has one route for all the bypasses
// to a destination, so the flow may take the link only if the others take it too.
func (b *Finder) hopFor(flow mesh.Flow, link mesh.Link) (mesh.Hop, bool) {
	for _, other := range b.entries {
		if other.stands() && other.Destination == flow.Destination && other.Source != flow.Source && b.links.IsCalm(other.next) {
			return other.Via, other.next == link
		}
	}
	addresses := b.links.Addresses(link)
	i := slices.IndexFunc(addresses, func(a netip.Addr) bool { return a.Is4() && flow.Destination.Is4() })
	if i < 0 {
		i = slices.IndexFunc(addresses, netip.Addr.Is6)
	}
	if i < 0 {
		return mesh.Hop{}, false
	}
	return mesh.Hop{Interface: link.Interface, Address: addresses[i]}, true
}

// point sends a flow to a hop. Any other bypass to its destination that led elsewhere was over a link in trouble, and ends.
func (b *Finder) point(now time.Time, e *entry, via mesh.Hop, until time.Time) {
	for _, other := range b.entries {
		if other != e && other.Destination == e.Destination && other.Via != via {
			b.end(now, other)
		}
	}
	moved := e.Via != via
	e.Via, e.next, e.Until, e.holding = via, b.links.LinkOf(via), until, false
	if moved {
		b.links.Routed(now, via)
		b.work.Begun = append(b.work.Begun, e.Span)
	}
}

// end leaves a flow to the routing daemon. A relay gives up what it holds, since its own route may lead to another gateway or LAN.
func (b *Finder) end(now time.Time, e *entry) {
	if !e.stands() {
		return
	}
	if e.role == relay {
		b.held.Abandon(e.Flow)
	}
	e.Via = mesh.Hop{}
	e.Until = now
	e.holding = false
	e.translated = nil
	e.heading = heading{}
}
