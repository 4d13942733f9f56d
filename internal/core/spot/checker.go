// Package spot finds the links that pass probes, and lose traffic all the same. A few times a second a node asks the neighbour
// that it sends to about its last packets: has one that large arrived, and have those flows gone on?
//
// A bad answer starts an inquiry, which tells a fault from congestion and from a firewall's choice. For large packets the node sends
// a check of that size. For forwarding it sends a canary: a packet to itself, which only a relay that forwards nothing will stop.
// The package reads no clock and opens no socket: feed it, call Step, and carry out the Work.
package spot

import (
	"net/netip"
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/base/deadline"
	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/base/rate"
	"github.com/ulfra/ulfra/internal/core/control"
	"github.com/ulfra/ulfra/internal/core/tally"
)

// MaxLinks is how many are checked, and Budget how many checks a node sends in a second while all is well.
const MaxLinks, Budget = 256, 10

// Config is what a checker needs to know of its node.
type Config struct {
	// MayCheck reports whether a link is calm, and its neighbour is known to run an ulfrad that answers.
	MayCheck func(mesh.Link) bool
	// IsProbed reports whether a link's probe is on its way, whose result a check must not blur.
	IsProbed func(mesh.Link) bool
	// IsCrowded reports whether a frame of ours on a link may collide with its traffic.
	IsCrowded    func(mesh.Link) bool
	OwnAddresses func() []netip.Addr
	AddressesOf  func(mesh.Link) []netip.Addr
	// DutyTo says whether this node should forward a flow that comes by a link.
	DutyTo func(now time.Time, from mesh.Link, flow mesh.Flow) Duty
	// Echoless is set if no echo could show that a neighbour's host is alive. One that answers no check is then avoided.
	Echoless bool
}

// Work is what the checker wants done.
type Work struct {
	Samples   []Sample   // to be taken, and given to Sampled
	Sightings []Sighting // to be looked for, and given to Sighted
	Canaries  []Canary   // to be sent before the messages
	Sends     []Outgoing
	// Silent are the links whose neighbour has stopped answering. Its host may have hung.
	Silent []mesh.Link
	// Changed are those that have begun or ceased to be avoided, or whose finding has changed.
	Changed []mesh.Link
}

// Outgoing is a message for a neighbour.
type Outgoing struct {
	To mesh.Link
	Message
	// PadTo, if set, is the size that the frame is to have on the link.
	PadTo int
}

// Canary is a packet that is to go straight to a neighbour.
type Canary struct {
	To     mesh.Link
	Packet []byte
}

// link is one that carries traffic, or is avoided.
type link struct {
	mesh.Link
	due     time.Time // of its next check, or round
	sampled time.Time // the end of its last sample
	sample  Sample
	checked time.Time // when it was last asked about one
	proved  time.Time // the start of the last sample that was found in order

	id         uint16
	asked      time.Time // zero unless an answer is awaited
	flows      []mesh.Flow
	unanswered int
	silent     time.Time // since when
	roundTrip  time.Duration

	inquiry
	restUntil time.Time

	finding   control.Finding
	isAvoided bool
	retryAt   time.Time
	retry     time.Duration // the last pause before one
	confirmed int           // by so many retries
}

// Checker is one node's part. One goroutine must own it.
type Checker struct {
	config Config
	links  []*link // in the order found, which makes runs repeatable
	lastID uint16
	work   Work

	waiting      []Sighting
	answers      rate.Bucket
	refusesUntil time.Time
}

// New returns a checker that knows no link.
func New(c Config) *Checker { return &Checker{config: c} }

func (c *Checker) find(key mesh.Link) *link {
	if i := slices.IndexFunc(c.links, func(l *link) bool { return l.Link == key }); i >= 0 {
		return c.links[i]
	}
	return nil
}

// Carried says when a link was last sent a packet.
func (c *Checker) Carried(now time.Time, key mesh.Link, sent time.Time) {
	l := c.find(key)
	if l == nil && len(c.links) < MaxLinks && c.config.MayCheck(key) {
		l = &link{Link: key}
		c.links = append(c.links, l)
	}
	if l != nil && l.due.IsZero() && l.asked.IsZero() && sent.After(l.sampled) {
		l.due = deadline.Latest(now.Add(leastAge), l.sampled.Add(c.pauseFor(now, key)))
	}
}

// pauseFor shares the node's budget among its busy links.
func (c *Checker) pauseFor(now time.Time, key mesh.Link) time.Duration {
	var spacing time.Duration
	for _, l := range c.links {
		if now.Sub(l.sampled) < tally.Memory || !l.due.IsZero() {
			spacing += time.Second / Budget
		}
	}
	if c.config.IsCrowded(key) {
		return max(crowdedInterval, time.Duration(int64(spacing)*int64(crowdedInterval/interval)))
	}
	return max(interval, spacing)
}

// Forget is for a link that is down, whose own verdict says more than any finding.
func (c *Checker) Forget(key mesh.Link) {
	if l := c.find(key); l != nil {
		c.setFinding(l, control.Finding{}, false)
		c.links = slices.DeleteFunc(c.links, func(other *link) bool { return other == l })
	}
}

// Heard says that a neighbour's host has sent a frame. If it answers no check even so, only its ulfrad has gone.
func (c *Checker) Heard(key mesh.Link) {
	if l := c.find(key); l != nil && !l.silent.IsZero() {
		l.silent = time.Time{}
		c.endHang(l)
	}
}

func (c *Checker) endHang(l *link) {
	if l.finding.Fault == control.Hung || l.finding.Fault == "" {
		c.setFinding(l, control.Finding{}, false)
	}
}

// Verdict returns a link's finding, and whether flows are to keep off it.
func (c *Checker) Verdict(key mesh.Link) (finding control.Finding, isAvoided bool) {
	switch l := c.find(key); {
	case l == nil:
		return finding, false
	case l.finding.Fault == control.LargeFrames && l.confirmed < confirmations:
		return finding, true
	default:
		return l.finding, l.isAvoided
	}
}

// DoubtedSince returns from when a link's packets may not have got through, or zero while there is no reason to think so.
func (c *Checker) DoubtedSince(key mesh.Link) time.Time {
	if l := c.find(key); l != nil && (l.isAvoided || l.fault != "") {
		return l.proved
	}
	return time.Time{}
}

func (c *Checker) setFinding(l *link, finding control.Finding, isAvoided bool) {
	if l.finding != finding || l.isAvoided != isAvoided {
		c.work.Changed = append(c.work.Changed, l.Link)
	}
	l.finding, l.isAvoided = finding, isAvoided
	if !isAvoided {
		l.retryAt, l.retry, l.confirmed = time.Time{}, 0, 0
	}
}

func (l *link) retryLater(now time.Time) {
	l.retry = min(max(2*l.retry, firstRetry), longestRetry)
	l.retryAt = now.Add(l.retry)
}

// Sampled takes a sample, and asks the neighbour about it. A flow that is being answered needs no check, and so gets few.
func (c *Checker) Sampled(now time.Time, s Sample) {
	switch l := c.find(s.Link); {
	case l == nil || s.Size == 0 || !l.asked.IsZero() || l.fault != "":
	case s.IsAnswered && !l.isAvoided && now.Sub(l.checked) < answeredInterval:
		l.proved = s.Since
	default:
		s.Size = min(s.Size, tally.Largest)
		if l.isAvoided && len(s.Flows) == 0 {
			s.Flows = l.sample.Flows // it has only canaries, and the next retry needs more
		}
		l.sample, l.checked = s, now
		c.ask(now, l, s.Flows)
	}
}

func (c *Checker) ask(now time.Time, l *link, flows []mesh.Flow) {
	c.lastID++
	l.id, l.asked, l.flows, l.due = c.lastID, now, flows, time.Time{}
	span := min(now.Sub(l.sample.Since)+leastAge, longestSpan)
	c.work.Sends = append(c.work.Sends, Outgoing{To: l.Link, Message: Message{Kind: Check, ID: l.id, Span: span, Size: l.sample.Size, Flows: flows}})
}

// Receive takes a neighbour's message. It reports whether that has ended a silence, which a Step has told of.
func (c *Checker) Receive(now time.Time, from mesh.Link, m Message) (endsSilence bool) {
	l := c.find(from)
	if m.Kind == Check {
		c.takeCheck(now, from, m)
	}
	if m.Kind == Check || l == nil {
		return false
	}
	endsSilence = !l.silent.IsZero()
	switch {
	case l.fault == control.LargeFrames && slices.Contains(l.paddedIDs, m.ID):
		c.acquit(now, l)
	case l.asked.IsZero() || m.ID != l.id || len(m.Fates) != len(l.flows):
		// An answer that is late shows all the same that the neighbour is there, and how long its answers take.
		if l.unanswered > 0 {
			l.roundTrip = min(max(2*l.roundTrip, leastPatience/2), longestSpan/3)
		}
	default:
		l.roundTrip, l.asked = max(now.Sub(l.asked), l.roundTrip*7/8), time.Time{}
		c.judge(now, l, m)
	}
	l.unanswered, l.silent = 0, time.Time{}
	c.endHang(l)
	return endsSilence
}

// So many checks in a row with no answer have the neighbour's host probed. After the second number, the next waits for a retry.
const silentAfter, muteAfter = 2, 4

func (c *Checker) missAnswer(now time.Time, l *link) {
	l.unanswered++
	if l.unanswered == silentAfter {
		l.silent = now
		c.work.Silent = append(c.work.Silent, l.Link)
	}
	if l.unanswered < muteAfter {
		c.ask(now, l, l.flows)
		return
	}
	if c.config.Echoless && !l.silent.IsZero() && !c.config.IsCrowded(l.Link) {
		finding := l.finding
		if now.Sub(l.silent) >= hungAfter {
			finding = control.Finding{Fault: control.Hung}
		}
		c.setFinding(l, finding, true)
	}
	l.asked, l.inquiry = time.Time{}, inquiry{}
	l.retryLater(now)
	l.sampled = l.retryAt // no check is due before that
	if !l.isAvoided {
		l.retryAt = time.Time{}
	}
}

func (c *Checker) stepLink(now time.Time, l *link) {
	switch {
	case !c.config.MayCheck(l.Link):
		l.asked, l.due, l.inquiry = time.Time{}, time.Time{}, inquiry{}
		if l.unanswered < muteAfter {
			l.unanswered, l.silent = 0, time.Time{} // a fade explains them
		}
		if deadline.Due(l.retryAt, now) {
			l.retryLater(now)
		}
	case !l.asked.IsZero():
		if now.Sub(l.asked) >= l.patience() {
			c.missAnswer(now, l)
		}
	case l.fault != "":
		if deadline.Due(l.due, now) {
			c.nextRound(now, l)
		}
	case deadline.Due(l.retryAt, now):
		c.tryAgain(now, l)
	case deadline.Due(l.due, now) && c.config.IsProbed(l.Link):
		l.due = now
	case deadline.Due(l.due, now):
		s := Sample{Link: l.Link, Since: deadline.Latest(l.sampled, now.Add(-longestSpan/2)), Until: now.Add(-leastAge)}
		l.due, l.sampled = time.Time{}, s.Until
		c.work.Samples = append(c.work.Samples, s)
	}
}

// Step runs the timers that are due, and returns all work since the last Step.
func (c *Checker) Step(now time.Time) Work {
	c.waiting = slices.DeleteFunc(c.waiting, func(s Sighting) bool { return c.answer(now, s) })
	if deadline.Due(c.refusesUntil, now) {
		c.refusesUntil = time.Time{}
	}
	c.links = slices.DeleteFunc(c.links, func(l *link) bool {
		c.stepLink(now, l)
		return l.deadline().IsZero() && now.Sub(l.sampled) > tally.Memory
	})
	work := c.work
	c.work = Work{}
	return work
}

func (l *link) deadline() time.Time {
	switch {
	case !l.asked.IsZero():
		return l.asked.Add(l.patience())
	case l.fault != "":
		return l.due
	case !l.due.IsZero():
		return deadline.Earliest(l.due.Add(slack), l.retryAt)
	}
	return l.retryAt
}

// Deadline returns when Step is next due, or zero.
func (c *Checker) Deadline() time.Time {
	at := c.refusesUntil
	for _, l := range c.links {
		at = deadline.Earliest(at, l.deadline())
	}
	for _, s := range c.waiting {
		at = deadline.Earliest(at, s.Came.Add(routeWait))
	}
	return at
}
