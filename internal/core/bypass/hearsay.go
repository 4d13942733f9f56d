package bypass

import (
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/core/fib"
	"github.com/ulfra/ulfra/internal/core/receipt"
)

// A daemon may move a flow to a node whose own route still leads to the dead relay. No node further on has heard the
// packets that this one has sent. But it has heard the Seek of the node that had the flow before, and can seek the same path.
// Where it has heard none, it asks the neighbour that has moved the flow, which still knows that path.

// hearsay is what a Seek has said of a flow's path.
type hearsay struct {
	mesh.Flow
	receipt.Samples
	at time.Time
}

func (b *Finder) overhear(now time.Time, m Message) {
	if !m.Silenced || m.isPathless() {
		return
	}
	b.hearsay = slices.DeleteFunc(b.hearsay, func(h hearsay) bool { return h.Flow == m.Flow || now.Sub(h.at) > silenceMemory })
	b.hearsay = append(b.hearsay[max(len(b.hearsay)-MaxBypasses+1, 0):], hearsay{m.Flow, m.Samples, now})
}

// lastKnownPath returns none once the flow has run steadily by its present route, which may have another exit.
func (b *Finder) lastKnownPath(now time.Time, flow mesh.Flow, course receipt.Course) receipt.Samples {
	for _, h := range b.hearsay {
		if h.Flow == flow && now.Sub(h.at) <= silenceMemory && !course.Steady.After(h.at) {
			return h.Samples
		}
	}
	if course.IsUntried() { // the daemon may have moved it to a link that was dead already
		return course.Former
	}
	return receipt.Samples{}
}

// formerPath returns samples of that path.
// The first is the newest packet that waits here, by which the nodes before this one know that they are.
func (b *Finder) formerPath(now time.Time, s *search, course receipt.Course) (receipt.Samples, bool) {
	known := b.lastKnownPath(now, s.Flow, course)
	newest, isPacket := receipt.DigestOf(s.wait.Newest)
	if known.Sums[0] == 0 || !isPacket {
		return receipt.Samples{}, false
	}
	samples := receipt.Samples{TTL: newest.TTL, Sums: [receipt.SampleCount]uint32{newest.Sum}}
	oldest := slices.DeleteFunc(known.Sums[:], func(sum uint32) bool { return sum == 0 })
	copy(samples.Sums[1:], oldest[max(len(oldest)-receipt.SampleCount+1, 0):])
	return samples, true
}

// askUpstream is for a flow that is new at this node. It names a waiting packet, and no path, to the neighbour which has sent that.
func (b *Finder) askUpstream(now time.Time, s *search) {
	course, _ := b.book.CourseOf(s.Flow)
	newest, _ := receipt.DigestOf(s.wait.Newest)
	upstream := b.book.HeardBy(newest.Sum)
	isNew := now.Sub(s.began) < newFor && s.began.Sub(course.Steady) > newFor
	if !isNew || upstream == (mesh.Link{}) || b.standing(s.Flow) != nil || b.headed() >= MaxHeaded || !b.own.Allow(now, ownSeeks) {
		return
	}
	course.Samples, course.Link = receipt.Samples{Sums: [receipt.SampleCount]uint32{newest.Sum}}, mesh.Link{}
	m := Message{Kind: Seek, Flow: s.Flow, ID: b.random.Uint32(), Goal: b.goalAfter(now, course, s.wait.HasTCP), Silenced: true, Early: s.wait.Suspect}
	b.send(upstream, b.sight(now, sighting{Message: m}))
}

// namePath gives such a Seek the path off which this node's daemon has just moved the flow. It reports false if there is none.
func (b *Finder) namePath(now time.Time, s *sighting, course receipt.Course) bool {
	if e := b.standing(s.Flow); e != nil && e.asked == s.asked {
		s.Goal = e.goal
		return true
	}
	course.Samples, course.Link = course.Former, mesh.Link{}
	s.Goal = b.goalAfter(now, course, s.Skips != anySkips)
	return s.place.Before && now.Sub(course.Moved) < newFor && !s.isPathless()
}

// avoidLoops is for the flows that a failure has lately touched. A link-state daemon may turn such a flow's
// route back to the neighbour that it comes from, seconds before that neighbour's daemon follows (a micro-loop,
// RFC 5715). Until then the flow keeps to its former link, if that is healthy.
func (b *Finder) avoidLoops(now time.Time) {
	for _, h := range b.hearsay {
		if now.Sub(h.at) > silenceMemory {
			continue
		}
		course, _ := b.book.CourseOf(h.Flow)
		upstream, route := b.book.HeardBy(course.Sums[0]), b.routes.RouteFor(h.Destination)
		hop, hasHop := route.NextHop()
		if upstream == (mesh.Link{}) || upstream == course.Link || !hasHop || route.Kind != fib.Mesh {
			continue
		}
		switch e := b.standing(h.Flow); {
		case b.links.LinkOf(hop) != upstream:
			if e != nil && e.role == retracer && !b.narrowest(h.Destination).Prefix.IsValid() {
				b.end(now, e)
			}
		case e == nil && now.Sub(course.Sent) < Lifetime && b.links.IsCalm(course.Link):
			if former, usable := b.hopFor(h.Flow, course.Link); usable {
				b.keepTo(now, h.Flow, former, Lifetime)
			}
		}
	}
}
