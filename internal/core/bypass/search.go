package bypass

import (
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/base/deadline"
	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/base/rate"
	"github.com/ulfra/ulfra/internal/core/receipt"
	"github.com/ulfra/ulfra/salvage"
)

// Limits on the Seeks that a node broadcasts.
var (
	ownSeeks     = rate.PerSecond(20)
	relayedSeeks = rate.PerSecond(100)
	// rareSeeks is for fades, once a search during one has found nothing. On an only path each fade would otherwise flood the mesh.
	rareSeeks = rate.Limit{Burst: 6, Interval: 2 * time.Second}
)

// vainSeeks is how many show a search during a fade to be in vain.
const vainSeeks = 4

// ownSeeksFirst is how many go unanswered before the neighbour upstream is asked.
const ownSeeksFirst = 2

type search struct {
	mesh.Flow
	wait        salvage.Wait
	began, next time.Time
	sent        int
	waits       bool
	gaveUp      bool
}

// LinkRecovered says that there may be a way where searches have found none.
func (b *Finder) LinkRecovered() { b.inVain = time.Time{} }

func (b *Finder) search(flow mesh.Flow) *search {
	if i := slices.IndexFunc(b.searches, func(s *search) bool { return s.Flow == flow }); i >= 0 {
		return b.searches[i]
	}
	return nil
}

func (b *Finder) runSearches(now time.Time) {
	for _, s := range b.searches {
		s.waits = false
	}
	for _, w := range b.held.Waits() {
		if !w.Futile && (!w.Suspect || (b.config.Early && b.enabled)) {
			b.await(now, w)
		}
	}
	b.searches = slices.DeleteFunc(b.searches, func(s *search) bool {
		if s.gaveUp {
			return !now.Before(s.next)
		}
		if s.waits {
			b.pursue(now, s)
		}
		return !s.waits
	})
}

// await begins a search for packets that wait, and begins it again at their link's verdict.
func (b *Finder) await(now time.Time, w salvage.Wait) {
	flow := b.OnAir(w.Selector)
	s := b.search(flow)
	if s == nil && len(b.searches) >= MaxBypasses {
		return
	}
	if s == nil {
		s = &search{Flow: flow, wait: w, began: now, next: now}
		if w.Suspect && b.isVain(now) {
			s.next = now.Add(b.pause(usualFade))
		}
		b.searches = append(b.searches, s)
	}
	if s.wait.Suspect && !w.Suspect && !s.gaveUp {
		s.sent, s.next = 0, now
	}
	s.wait, s.waits = w, true
}

func (b *Finder) isVain(now time.Time) bool { return now.Sub(b.inVain) < vainMemory }

func (b *Finder) pursue(now time.Time, s *search) {
	destination, end := s.Destination, b.endOf(s)
	if !now.Before(end) {
		b.giveUp(now, s)
		return
	}
	if s.wait.Hop == (mesh.Hop{}) { // otherwise it has a route, and a wider one that was withdrawn is not its own
		w := b.narrowest(destination)
		b.watchFormerLinks(now, destination, w)
		b.retrace(now, s.Flow, w)
	}
	if now.Before(s.next) {
		return
	}
	pause := time.Duration(pauses[min(s.sent, len(pauses)-1)]) * time.Millisecond
	budget, limit := &b.own, ownSeeks
	if s.wait.Suspect && b.isVain(now) {
		pause, budget, limit = usualFade, &b.rare, rareSeeks
	}
	goal, silenced, hasGoal := b.goalOf(now, s)
	if b.enabled && (!hasGoal || s.sent == ownSeeksFirst) {
		b.askUpstream(now, s)
	}
	if !b.enabled || !hasGoal {
		pause = longPause
	}
	if pause == longPause {
		b.lookUp(destination)
	}
	s.next = deadline.Earliest(now.Add(b.pause(pause)), end)
	if !b.enabled || !hasGoal || !budget.Allow(now, limit) {
		return
	}
	s.sent++
	if s.wait.Suspect && s.sent >= vainSeeks {
		b.inVain = now
	}
	b.seek(now, mesh.Link{}, s.Flow, goal, silenced)
}

// goalOf takes turns between the flow's path from here and its former one. A flow with neither has no path to rejoin, and gets only a hold.
func (b *Finder) goalOf(now time.Time, s *search) (goal Goal, silenced, found bool) {
	if e := b.standing(s.Flow); e != nil && e.role != retracer {
		return e.goal, b.hasFailed(now, e.next), true
	}
	course, _ := b.book.CourseOf(s.Flow)
	silenced = b.hasFailed(now, course.Link) || b.isMovedToFailure(s.wait, course)
	if former, known := b.formerPath(now, s, course); known && (course.Sums[0] == 0 || s.sent%2 == 1) {
		course.Samples, course.Link, silenced = former, mesh.Link{}, true
	}
	return b.goalAfter(now, course, s.wait.HasTCP), silenced, course.Sums[0] != 0 && b.headed() < MaxHeaded
}

// isMovedToFailure reports whether the daemon has given a flow a link that was in trouble already, so that no packet has taken it.
func (b *Finder) isMovedToFailure(w salvage.Wait, course receipt.Course) bool {
	link := b.links.LinkOf(w.Hop)
	return link != course.Link && link != (mesh.Link{}) && !b.links.IsCalm(link)
}

// goalAfter keeps a connection from skipping a neighbour whose firewall might take it for invalid when it comes back.
func (b *Finder) goalAfter(now time.Time, course receipt.Course, hasTCP bool) Goal {
	switch {
	case !hasTCP && !course.HasTCP(now):
		return Goal{course.Samples, anySkips}
	case b.book.Cooperates(course.Link):
		return Goal{course.Samples, 1}
	}
	return Goal{course.Samples, 0}
}

func (b *Finder) seek(now time.Time, to mesh.Link, flow mesh.Flow, goal Goal, silenced bool) {
	m := Message{Kind: Seek, Flow: flow, ID: b.random.Uint32(), Goal: goal, Renews: to != mesh.Link{}, Silenced: silenced}
	if s := b.search(flow); s != nil && !m.Renews {
		m.Early = s.wait.Suspect
	}
	if e := b.standing(flow); e != nil {
		m.Silenced = m.Silenced || e.holding || e.role != head
	}
	b.send(to, b.sight(now, sighting{Message: m}))
}

func (b *Finder) hasFailed(now time.Time, link mesh.Link) bool {
	return !b.links.IsCalm(link) || b.links.FailedSince(link, now.Add(-silenceMemory))
}

func (b *Finder) endOf(s *search) time.Time {
	destination := s.Destination
	switch {
	case s.wait.Hop != mesh.Hop{} || !b.hasLastResort(destination, mesh.Hop{}):
		return s.began.Add(longPatience)
	case b.isDeliberate(destination) && b.standing(s.Flow) == nil:
		return s.began
	}
	return s.began.Add(patience)
}

func (b *Finder) giveUp(now time.Time, s *search) {
	s.gaveUp, s.next = true, now
	if s.sent > 0 {
		s.next = now.Add(coolDown)
		b.failed++
	}
	b.forgetWithdrawn(now, func(w withdrawnRoute) bool { return w.Prefix.Contains(s.Destination) })
}
