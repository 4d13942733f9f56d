package node

import (
	"time"

	"github.com/ulfra/ulfra/driverhooks/feedback"
	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/core/tally"
	"github.com/ulfra/ulfra/veto"
)

// A tally tells a neighbour how many packets it has been sent, so that it can tell of a loss that no driver has reported.

func (r *rescuer) countTraffic(now time.Time, t Traffic) *use {
	u := r.count(now, t, r.receipts.IsWatching(now))
	if r.salvages() {
		r.receipts.Carried(now, t.Link, t.Counts, !u.isStarting(now))
	}
	return u
}

// tallyIfDue follows a link's new counts. Where the radio is polled, a poll carries the tally.
func (r *rescuer) tallyIfDue(now time.Time, u *use) {
	hasUntallied := u.tallied.Before(u.SentTallied.Add(tally.Settle))
	if u.isStarting(now) || !r.links.IsCalm(u.Link) || !r.takesTallies(now, u.Link) || !hasUntallied {
		return
	}
	interval := r.receipts.IntervalOf(u.Link)
	next := u.tallied.Add(interval)
	switch {
	case now.Before(next):
	case r.methods[u.Interface] == feedback.Polled:
		r.links.Follow(now, u.Link)
		next = now.Add(interval)
	case !r.isHeard(now, u): // nothing would show that the tally was lost, so it waits for an echo's answer
		r.links.Follow(now, u.Link)
		next = now
	default:
		r.messages.Tallies = append(r.messages.Tallies, u.Link)
		r.noteTallied(now, u)
		next = now.Add(interval)
	}
	u.readCountsBy(next.Add(r.sensing.Log.Pause)) // a bell will come first, if the flow goes on
}

func (r *rescuer) noteTallied(now time.Time, u *use) {
	u.tallied = now
	r.receipts.Tallied(now, u.Link)
}

// takesTallies is false where the driver reports each frame that fails. What else is lost has been dropped by a full queue.
func (r *rescuer) takesTallies(now time.Time, link mesh.Link) bool {
	method := r.methods[link.Interface]
	isTunnel := link.MAC == mesh.TunnelEnd // its log reads no tally
	return !r.load.isAside && !isTunnel && method != feedback.Trusted && method != feedback.Audited && r.receipts.TakesTallies(now, link)
}

func (r *rescuer) addTalliesToPolls(now time.Time) {
	for i := range r.probes {
		p := &r.probes[i]
		u := r.useOf(p.Link)
		if u == nil || p.Echo || !r.takesTallies(now, p.Link) {
			continue
		}
		p.Tally, p.Afresh = true, r.links.State(p.Link) != veto.Up
		if !p.Afresh {
			r.noteTallied(now, u)
		}
	}
}
