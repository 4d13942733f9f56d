package receipt

import (
	"cmp"
	"maps"
	"math/bits"
	"net/netip"
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/base/mesh"
)

// A way round may end only at a node that was already carrying the flow. So each node remembers a few
// of the packets that it has sent by the flow's own route. A node that has heard one of them lies further along that route.

// Passage says how a sent packet has been routed.
type Passage uint8

// The passages.
const (
	Unrouted Passage = iota // not by IP, or as a relay of another node's bypass
	OwnRoute
	Bypassed // by a bypass that this node has put the flow on
)

// MaxCourses is how many flows a node remembers.
const MaxCourses = 2048

// SampleCount is how many packets of a flow are remembered.
const SampleCount = 4

// alikeTwins of 16 packets show that a flow repeats itself. Fewer may be copies from a failure upstream.
const alikeTwins = 6

// Samples name the last packets that a node has sent of a flow.
type Samples struct {
	Sums [SampleCount]uint32 // the newest first, or zero
	TTL  uint8               // with which they left
}

// Course is what a flow has lately done at this node.
type Course struct {
	Link mesh.Link // by which its own route has sent it
	Samples
	// Steady is the last time that a sample was taken, and its link was still healthy two samples later.
	// One would not do, since a link that has been idle is not polled at once.
	Steady time.Time
	// Former has the samples of its previous link, which it has left at Moved.
	Former  Samples
	Moved   time.Time
	Sent    time.Time // its last packet, by any way
	sentTCP time.Time
}

// IsUntried reports whether the flow has had another link, and has not yet run steadily by this one.
func (c Course) IsUntried() bool { return c.Former != (Samples{}) && c.Steady.Before(c.Moved) }

// HasTCP reports whether the flow has lately carried a connection.
func (c Course) HasTCP(now time.Time) bool { return now.Sub(c.sentTCP) < tcpMemory }

type course struct {
	Course
	link         *link        // nil while it has only taken a bypass
	from         mesh.Link    // by which its packets last came
	sampled      [2]time.Time // the newest first
	repeated     time.Time
	relayedUntil time.Time // the end of this node's last part as a relay of another node's bypass
	twins        uint16    // a bit for each of the last packets
	lastSum      uint32
}

// CourseOf reports false of a flow that this node has neither been seen to send, nor been a relay for.
func (b *Book) CourseOf(flow mesh.Flow) (Course, bool) {
	if c := b.courses[flow]; c != nil {
		return c.Course, true
	}
	return Course{}, false
}

// CarriesTCP reports whether a link has lately carried a connection.
func (b *Book) CarriesTCP(now time.Time, key mesh.Link) bool {
	return b.byLink[key] != nil && now.Sub(b.byLink[key].carriedTCP) < tcpMemory
}

// IsUntried reports whether the flows to a destination have had other links, and none has yet run steadily by this one.
func (b *Book) IsUntried(destination netip.Addr, key mesh.Link) (untried bool) {
	for flow, c := range b.courses {
		if flow.Destination != destination || c.link == nil {
			continue
		}
		if c.Link == key && !c.IsUntried() {
			return false
		}
		untried = true
	}
	return untried
}

// Cooperates reports whether a neighbour's firewall lets a connection skip it and come back. One that has
// seen only part of a connection would otherwise take the rest for invalid.
func (b *Book) Cooperates(key mesh.Link) bool {
	return b.byLink[key] != nil && b.byLink[key].cooperates
}

// Relays says that this node is a relay of another node's bypass until some time. A packet of the flow that it
// hears until then, and does not send on, has been dropped here. It does not show that the flow ends here.
func (b *Book) Relays(now time.Time, flow mesh.Flow, until time.Time) {
	b.ensureCourse(now, flow).relayedUntil = until
}

func (b *Book) ensureCourse(now time.Time, flow mesh.Flow) *course {
	if b.courses[flow] == nil {
		b.makeRoomForCourse(now)
		b.courses[flow] = &course{}
	}
	return b.courses[flow]
}

// follow takes a packet that has just been added. One that its route sends back where it came from is in a loop, and shows no path.
func (b *Book) follow(e *entry, passage Passage) {
	if passage == Unrouted {
		return
	}
	from := b.HeardBy(e.Sum)
	if passage == OwnRoute && from == e.link.Link {
		return
	}
	c := b.ensureCourse(e.sent, e.ends)
	c.from = cmp.Or(from, c.from)
	// Copies from a failure upstream come as a burst of packets that differ, and count as one.
	continuesBurst := e.sent.Sub(c.Sent) <= burstGap && e.Sum != c.lastSum
	c.Sent, c.lastSum = e.sent, e.Sum
	c.twins <<= 1
	if e.isTCP() {
		c.sentTCP = e.sent
	} else if e.hasTwin() && !continuesBurst {
		c.twins |= 1
	}
	if bits.OnesCount16(c.twins) >= alikeTwins {
		c.repeated = e.sent
	}
	b.noteAlike(e)

	moved := c.link != e.link
	switch {
	case moved && passage == Bypassed:
		b.try(e, true)
	case moved && c.link != nil && e.link.cooperates && e.sent.Sub(c.link.lastTrouble) < trialSpan:
		b.try(e, false)
	case moved:
		c.moveTo(e.sent, e.link)
		fallthrough
	default:
		if doubted := b.doubtedSince(e.link.Link); doubted.IsZero() || !e.sent.After(doubted) {
			c.sample(e)
		}
	}
}

func (c *course) moveTo(now time.Time, l *link) {
	if c.Sums[0] != 0 || !c.IsUntried() {
		c.Former = c.Samples
	}
	c.Moved = now
	c.link = l
	c.Link = l.Link
	c.Samples = Samples{}
	c.sampled = [2]time.Time{}
}

func (c *course) sample(e *entry) {
	if e.sent.Sub(c.sampled[0]) < sampleInterval || !e.link.troubled.IsZero() {
		return
	}
	if c.sampled[1].After(e.link.wentDown) {
		c.Steady = c.sampled[1]
	}
	copy(c.Sums[1:], c.Sums[:])
	c.Sums[0], c.TTL = e.Sum, e.TTL
	c.sampled = [2]time.Time{e.sent, c.sampled[0]}
}

// noteAlike marks a packet of a flow that has lately repeated itself.
func (b *Book) noteAlike(e *entry) {
	if c := b.courses[e.ends]; c != nil && e.sent.Sub(c.repeated) < alikeMemory {
		e.likeness = alike
	}
}

// unsample is for a packet that may be sent again by another way. A node that hears it then need not be on the flow's path.
func (b *Book) unsample(e *entry) {
	if c := b.courses[e.ends]; c != nil && e.likeness != alike {
		_ = slices.DeleteFunc(c.Sums[:], func(sum uint32) bool { return sum == e.Sum }) // it leaves zeros at the end
	}
}

func (c *course) idleFor(now time.Time) time.Duration {
	return min(now.Sub(c.Sent), now.Sub(c.relayedUntil))
}

// makeRoomForCourse forgets the flows that have been idle longest, and at least a quarter of all, so that a scan costs few such passes.
func (b *Book) makeRoomForCourse(now time.Time) {
	for idle := time.Minute; len(b.courses) >= MaxCourses; idle /= 2 {
		stale := 0
		for _, c := range b.courses {
			if c.idleFor(now) >= idle {
				stale++
			}
		}
		if stale >= MaxCourses/4 || idle == 0 {
			maps.DeleteFunc(b.courses, func(_ mesh.Flow, c *course) bool { return c.idleFor(now) >= idle || idle == 0 })
		}
	}
}

// Place is where this node lies on a flow's path, from the node that has taken some samples.
type Place struct {
	// Before is set if it has sent them towards that node, and After if it has heard them from there.
	Before, After bool
	// These are set with After.
	Between int       // the nodes between the two
	From    mesh.Link // the link by which the samples came
	Ended   bool      // they did not go on into the mesh
}

// Locate returns the zero Place if this node has not carried the samples, or no longer remembers them.
func (b *Book) Locate(flow mesh.Flow, s Samples) Place {
	for _, sum := range s.Sums {
		heard, wasHeard := b.heard.find(sum)
		sent, wasSent := b.sent.find(sum)
		switch {
		case sum == 0:
		case wasSent && sent.TTL >= s.TTL:
			return Place{Before: true}
		case wasHeard && heard.TTL <= s.TTL && heard.link != nil:
			asRelay := b.courses[flow] != nil && !b.heard.origin.Add(heard.at).After(b.courses[flow].relayedUntil)
			return Place{After: true, Between: int(s.TTL - heard.TTL), From: heard.link.Link, Ended: !wasSent && !asRelay}
		}
	}
	return Place{}
}
