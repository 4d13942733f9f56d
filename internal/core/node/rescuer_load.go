package node

import (
	"time"
)

// A held flow passes through the daemon packet by packet. If the daemon is slower than the flow, the hold never ends, and every packet
// is late. So past a rate the node stands aside: it still finds failures and tells routing, but leaves the packets to the kernel.

const (
	// packetsPerCore is a rate that is safe under a quota.
	// A router's core holds about so many packets a second, and a server's ten times as many.
	packetsPerCore = 10_000
	// leastRate is the rate below which something other than the flows must have swamped the daemon.
	leastRate = 200
)

// load is what the daemon has shown that it cannot hold.
type load struct {
	held         int // since the last step
	behindSince  time.Time
	hadLightStep bool
	limit        float64
	limitUntil   time.Time
	isAside      bool
}

// salvages reports whether the node holds and resends packets just now.
func (r *rescuer) salvages() bool { return r.profile.Salvage && !r.load.isAside }

// rateLimit returns the most packets a second that the node takes on, or zero for any number.
func (r *rescuer) rateLimit(now time.Time) float64 {
	limit := r.budget.processor.Quota * packetsPerCore
	if now.Before(r.load.limitUntil) && (limit == 0 || r.load.limit < limit) {
		return r.load.limit
	}
	return limit
}

// noteStep reports whether the daemon is swamped. One light step is no sign
// that it has caught up: its reader may just have been waiting for room.
func (l *load) noteStep(now time.Time) (swamped bool) {
	isLight := l.held < MaxBatch/2
	if isLight && l.hadLightStep {
		l.behindSince = time.Time{}
	} else if !isLight && l.behindSince.IsZero() {
		l.behindSince = now
	}
	l.held, l.hadLightStep = 0, isLight
	return !isLight && now.Sub(l.behindSince) >= swampedAfter
}

// weighLoad reports whether the node has just stood aside, or ended that.
func (r *rescuer) weighLoad(now time.Time) (changed bool) {
	l, b := &r.load, &r.budget
	rate := max(b.rate, float64(b.packets)/max(now.Sub(b.since).Seconds(), 0.25))
	if l.noteStep(now) && rate >= leastRate && !l.isAside {
		l.limit, l.limitUntil = rate/2, now.Add(swampMemory)
	}
	limit := r.rateLimit(now)
	if l.isAside {
		limit *= 0.8 // so that a rate near the limit does not switch it each second
	}
	isAside := r.profile.Salvage && limit > 0 && rate > limit
	if isAside == l.isAside {
		return false
	}
	l.isAside = isAside
	r.receipts.SetFiltering(!isAside)
	for _, s := range r.stores {
		s.StandAside(isAside)
	}
	return true
}
