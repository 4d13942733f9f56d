package aodv

import (
	"net/netip"
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/base/mesh"
)

// A query looks for an alternate. It is a RREQ with TTL 1, which a plain node
// answers if it has a route. One of ours that has none asks its own neighbours,
// and so finds the hop after our next. Each asks in its own name, so a query
// makes no route back, and disturbs no flow that runs the other way.
type query struct {
	asker  netip.Addr // who began it; invalid on an ordinary request
	around netip.Addr // the asker's next hop, which stays out
	within uint8      // the most hops that an answer may have
}

const (
	queryRateLimit = 4 // of searchRateLimit
	maxAskers      = 64
	askerPatience  = 500 * time.Millisecond

	// An alternate is renewed when it has renewWithin left. Where none is found,
	// the pause between queries doubles.
	renewWithin  = 2 * time.Second
	longestPause = 32 * time.Second

	// enoughCopies of a query reach nearly all the nodes that one more would.
	enoughCopies = 3

	// extraHops is by how many an alternate may be longer than its route, where that is allowed.
	extraHops = 2
)

// asker is a neighbour whose query has been passed on.
type asker struct {
	rreq
	from  mesh.Hop
	until time.Time
}

// wantsAlternate is false where none could be short enough, or be known to end at the same router.
func (r *Router) wantsAlternate(e *route) bool {
	if !r.multipath || !e.vouched || (e.hops < 2 && !r.longerAlternates) || (!e.destination.IsSingleIP() && !e.end.IsValid()) {
		return false
	}
	if e.alternates == nil {
		e.alternates = &alternates{}
	}
	return true
}

// refill keeps up the alternates of a route that carries packets.
func (r *Router) refill(now time.Time, e *route) {
	if !r.wantsAlternate(e) {
		return
	}
	s := e.alternates
	if r.hasAlternate(now, e) {
		if last := slices.MaxFunc(s.list, func(a, b alternate) int { return a.expires.Compare(b.expires) }); last.expires.Sub(now) < renewWithin {
			r.renew(now, e, last)
			return
		}
		if s.list[0].hops <= e.hops || e.hops < 2 {
			return
		}
	}
	if now.Before(s.nextQuery) {
		return
	}
	// A longer one is sought only when a query for one as short has failed, since it takes a new number of the destination's.
	longer := r.longerAlternates && len(s.list) == 0 && (s.triedShort || e.hops < 2)
	if !r.seek(now, e, longer) {
		return
	}
	s.triedShort = !longer
	if longer || !r.longerAlternates || len(s.list) > 0 {
		s.pause = min(max(2*s.pause, time.Second), longestPause)
		s.nextQuery = now.Add(s.pause)
	}
}

// refillNow is for a route whose link is suspect, or one of whose neighbours is back. An alternate that it lately had may be there again.
func (r *Router) refillNow(now time.Time, e *route) {
	if r.wantsAlternate(e) && !r.hasAlternate(now, e) && (e.alternates.asked.IsZero() || now.Sub(e.alternates.lastHad) < longestPause) {
		r.seek(now, e, e.hops < 2)
	}
}

// welcomeBack is for any sign of a neighbour. One that has been down may be an alternate again.
func (r *Router) welcomeBack(now time.Time, n *neighbour) {
	if n == nil || !n.wasDown || !r.multipath {
		return
	}
	n.wasDown = false
	for _, e := range r.routesWhere(func(e *route) bool { return e.valid && e.alternates != nil && e.inUse(now) }) {
		r.refillNow(now, e)
	}
}

// seek asks all neighbours. Only a fresher route can be longer and yet meet no loop.
func (r *Router) seek(now time.Time, e *route, longer bool) bool {
	if longer {
		return r.query(now, e, mesh.Hop{}, e.hops+extraHops, e.seq+1)
	}
	return r.query(now, e, mesh.Hop{}, e.hops, e.seq)
}

func (r *Router) renew(now time.Time, e *route, a alternate) {
	if a.hops > e.hops {
		r.query(now, e, a.via, a.hops, a.seq)
	} else {
		r.query(now, e, a.via, e.hops, e.seq)
	}
}

func (r *Router) query(now time.Time, e *route, to mesh.Hop, hops int, seq sequence) bool {
	limits := []*limiter{&r.queryLimit, &r.searchLimit, &r.rreqLimit}
	if slices.ContainsFunc(limits, func(l *limiter) bool { return now.Before(l.freeAt()) }) {
		return false
	}
	for _, l := range limits {
		l.allow(now)
	}
	r.requestID++
	e.alternates.asked = now
	r.send(to, 1, rreq{
		id: r.requestID, destination: e.name, destinationSeq: seq, originator: r.addresses[0], originatorSeq: r.seq,
		query: query{r.addresses[0], e.next.Address, uint8(hops - 1)},
	})
	return true
}

func (r *Router) takeQuery(now time.Time, from mesh.Hop, m rreq) {
	q, a := m.query, asker{m, from, now.Add(askerPatience)}
	r.overhear(m)
	answer, ours := r.ownReply(m)
	// The end of the route cannot stay out. It is its link with the asker that does.
	staysOut := r.isOwn(q.around) && (!ours || from.Address == q.asker)
	if r.isOwn(q.asker) || staysOut || !r.isNew(now, r.neighbours[from], requestKey{q.asker, m.id}) {
		return
	}
	if ours {
		r.send(from, netDiameter, answer)
		return
	}
	e := r.knownRoute(m.destination)
	serves := e != nil && r.serves(now, e, a)
	if serves && now.Sub(e.carried) < activeRouteTimeout/2 {
		r.extend(e, now.Add(myRouteTimeout)) // packets prove it
	}
	switch {
	case e.mayCarry(now) && m.destinationSeq.after(e.seq) &&
		(!serves || (r.hasAlternate(now, e) && e.alternates.list[0].hops <= e.hops)) && r.longerAlternates:
		// The fresher answer would move our own traffic, or outdate an alternate that is as short as the route.
	case serves && e.expires.Sub(now) > activeRouteTimeout && r.answer(now, e, a):
	case serves:
		r.passOn(now, e, a, e.next)
	case (m.originator == q.asker || r.farQueries) && (e == nil || !e.valid || e.hops <= int(q.within)+1):
		r.passOn(now, e, a, mesh.Hop{})
	}
}

// overhear keeps a query from being passed on where enough neighbours have done so already.
func (r *Router) overhear(m rreq) {
	i := slices.IndexFunc(r.delayed, func(d delayedRequest) bool {
		return !d.from.Address.IsValid() && d.query.asker == m.query.asker && d.id == m.id
	})
	if i < 0 {
		return
	}
	r.delayed[i].overheard++
	if r.delayed[i].overheard >= enoughCopies {
		r.delayed = slices.Delete(r.delayed, i, i+1)
	}
}

// serves reports whether a route leads where the asker wants one.
func (r *Router) serves(now time.Time, e *route, a asker) bool {
	return e.valid && e.hops <= int(a.query.within) && !r.isCostly(now, e.next) &&
		e.next.Address != a.from.Address && e.next.Address != a.query.asker && (e.next.Address != a.query.around || e.hops == 1)
}

func (r *Router) answer(now time.Time, e *route, a asker) bool {
	if !e.vouched || !e.seq.atLeast(a.destinationSeq) {
		return false
	}
	e.addPrecursor(a.from)
	m := e.reply(now, a.originator)
	m.destination = a.destination
	r.send(a.from, netDiameter, m)
	return true
}

func (r *Router) passOn(now time.Time, e *route, a asker, to mesh.Hop) {
	r.askers = slices.DeleteFunc(r.askers, func(old asker) bool { return now.After(old.until) })
	if a.query.within == 0 {
		return
	}
	if len(r.askers) >= maxAskers {
		r.stats.Overflowed++
		return
	}
	r.askers = append(r.askers, a)
	m := a.rreq
	m.originator, m.originatorSeq, m.avoid = r.addresses[0], r.seq, nil
	m.query.within--
	if e != nil && e.hasSeq {
		m.destinationSeq = later(m.destinationSeq, e.seq)
	}
	if to.Address.IsValid() {
		r.send(to, 1, m)
	} else {
		r.delay(delayedRequest{rreq: m, ttl: 1, due: now.Add(r.jitter())})
	}
}

// answerAskers passes on a route that a reply has brought.
func (r *Router) answerAskers(now time.Time, e *route) {
	r.askers = slices.DeleteFunc(r.askers, func(a asker) bool {
		return now.After(a.until) || (r.knownRoute(a.destination) == e && r.serves(now, e, a) && r.answer(now, e, a))
	})
}
