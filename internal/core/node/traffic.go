package node

import (
	"slices"
	"time"

	"github.com/ulfra/ulfra/driverhooks/feedback"
	"github.com/ulfra/ulfra/internal/base/deadline"
	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/core/tally"
	"github.com/ulfra/ulfra/monitor"
	"github.com/ulfra/ulfra/veto"
)

// A healthy link's packets stay in the kernel. Its log only rings a bell now and then, with the link's counts. A neighbour that
// is heard is alive, so the link is polled only while it is sent packets into silence, or has a tally to carry.

// densePackets is how many packets from one poll to the next show that a link has little airtime to spare.
const densePackets = 4

// use is what is known of a link that carries traffic.
type use struct {
	mesh.Link
	tally.Counts
	began           time.Time // after it had been idle
	probed, tallied time.Time
	probedAfter     uint32    // so many packets
	nextCounts      time.Time // when they are to be read, if no bell comes first
	pace            pace
}

func (u *use) isStarting(now time.Time) bool { return now.Sub(u.began) < quietStart }

func (u *use) readCountsBy(at time.Time) { u.nextCounts = deadline.Earliest(u.nextCounts, at) }

func (w *watch) useOf(link mesh.Link) *use {
	if i := slices.IndexFunc(w.uses, func(u *use) bool { return u.Link == link }); i >= 0 {
		return w.uses[i]
	}
	return nil
}

// useCheckedBy returns nil for the echo that only audits a radio's polls, and for a link that carries no traffic.
func (w *watch) useCheckedBy(p monitor.Probe) *use {
	if p.Echo && w.methods[p.Interface] == feedback.Polled {
		return nil
	}
	return w.useOf(p.Link)
}

// addUse also forgets the links that have long been idle.
func (w *watch) addUse(now time.Time, link mesh.Link) *use {
	u := &use{Link: link}
	w.uses = slices.DeleteFunc(w.uses, func(u *use) bool { return now.Sub(u.Sent) > idleAfter && u.nextCounts.IsZero() })
	w.uses = append(w.uses[max(len(w.uses)-tally.MaxNeighbours+1, 0):], u)
	return u
}

// count takes a link's counts. A flow that comes to an idle link during a rescue gets no quiet start.
func (w *watch) count(now time.Time, t Traffic, isRescuing bool) *use {
	u := w.useOf(t.Link)
	if u == nil {
		u = w.addUse(now, t.Link)
	}
	if t.Sent.Sub(u.Sent) > idleAfter && !isRescuing {
		u.began = now
	}
	if !u.Sent.IsZero() {
		packets := max(int(int32(t.Packets-u.Packets)), 0)
		w.budget.packets += packets
		w.loadOf(t.Link.Interface).packets += packets
		w.countSaved(now, t.Link, packets)
	}
	u.pace.note(u.Counts, t.Counts)
	u.Counts, u.nextCounts = t.Counts, time.Time{}
	if t.Rung {
		w.budget.bells++
		w.measureLinks(now)
		u.nextCounts = now.Add(w.sensing.Log.Pause + longAfter)
	}
	if w.links.Has(t.Link) {
		sent := w.sentPackets[t.Link]
		w.sentPackets[t.Link] = max(sent, sent+uint64(int32(t.Packets-uint32(sent))))
	}
	return u
}

// isHeard reports whether a link's neighbour has lately shown that it is alive.
func (w *watch) isHeard(now time.Time, u *use) bool {
	switch {
	case w.links.MayCollide(now, u.Link):
		return now.Sub(u.Heard) < crowdedProofLasts
	case w.links.IsCrowded(u.Interface):
		return now.Sub(u.Heard) < busyProofLasts
	}
	return now.Sub(u.Heard) < proofLasts
}

// pollIfDue follows a link's new counts. It has the link polled if that is due, and sets when to read the counts again.
func (w *watch) pollIfDue(now time.Time, u *use, rung bool) {
	w.links.Logged(now, u.Link, u.Heard)
	if u.isStarting(now) {
		u.nextCounts = u.began.Add(quietStart)
		return
	}
	mostUnpolled := longestUnpolled
	if w.links.IsCrowded(u.Interface) {
		mostUnpolled = crowdedUnpolled
	}
	isHeard, sincePoll := w.isHeard(now, u), now.Sub(u.probed)
	isUnpolled := u.Sent.After(u.probed)
	isUnanswered := isUnpolled && u.Sent.After(u.Heard)
	isDue := (isUnanswered && !isHeard) || (isUnpolled && sincePoll >= mostUnpolled)
	isDense := rung && u.Packets-u.probedAfter >= densePackets && sincePoll < densePause
	switch {
	case isDue && !isDense:
		w.links.Follow(now, u.Link)
	case isDue, isHeard && (rung || isUnanswered):
		u.readCountsBy(now.Add(w.sensing.Log.Pause + soonAfter))
	}
}

func (w *watch) readDueCounts(now time.Time) {
	for _, u := range w.uses {
		if deadline.Due(u.nextCounts, now) {
			u.nextCounts = time.Time{}
			w.readings.Counts = append(w.readings.Counts, u.Link)
		}
	}
}

func (w *watch) nextCounts() (at time.Time) {
	for _, u := range w.uses {
		at = deadline.Earliest(at, u.nextCounts)
	}
	return at
}

// awaitedLinks returns those whose poll or echo has had no answer.
func (w *watch) awaitedLinks() (links []mesh.Link) {
	for _, u := range w.uses {
		if w.links.AwaitsAnswer(u.Link) {
			links = append(links, u.Link)
		}
	}
	return links
}

// isInUse reports whether the log has lately shown packets for a link that is not down. Under 802.11s it shows no links, only stations.
func (w *watch) isInUse(now time.Time, link mesh.Link) bool {
	u := w.useOf(link)
	return u != nil && now.Sub(u.Sent) < idleAfter && w.links.State(link) != veto.Down && w.profile.Layer != MeshPoint
}
