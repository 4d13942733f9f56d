package monitor

import (
	"cmp"
	"time"

	"github.com/ulfra/ulfra/internal/base/timing"
	"github.com/ulfra/ulfra/veto"
)

// timeout is the lfn of a link that turns suspect now. It allows for the queue that an
// echo and its answer wait in, and for collisions: neither is a dead link.
func (m *Monitor) timeout(l *link) time.Duration {
	lfn := cmp.Or(l.radio.lfn, &m.lfn).For(&l.history)
	if l.radio.echoing() && lfn > 0 {
		lfn += min(l.echo.roundTrip, auditPatience)
	}
	if lfn > 0 && l.State == veto.Up && l.mayCollide(l.touched) {
		lfn += l.radio.excused(l.touched) / 2
	}
	return lfn
}

// Probes of a link in trouble. They follow from the time that a frame takes to fail.
const (
	// probeTimeout is the pause after a probe whose status does not come.
	probeTimeout = timing.StatusWait
	// probePause is that after one that has failed. It leaves the radio to other links for a moment.
	probePause = timing.FrameFails / 4
	// Settle is how long routing gets to move off a link that has gone down, before
	// waiting packets have it probed again. A probe would delay the route request.
	Settle = timing.FrameFails
	// probeEcho is how long after a probe a driver's counter may still rise for it.
	// Taken for new traffic, that would keep a dead link probed for ever.
	probeEcho = 10 * timing.StatusWait
	// probeLead is how long before an answered probe a packet may have been sent, and yet have waited behind it.
	probeLead = timing.StatusWait
	// failLead is how long before its report a failed frame may have been sent.
	failLead = 2 * timing.StatusWait
)

// downPause is the time between the probes of a link that is down and wanted. They keep the radio from its healthy links,
// so the pause doubles while the link's return grows less likely. It runs from the last probe, whatever fails meanwhile.
func (l *link) downPause(now time.Time) time.Duration {
	const growth = veto.LongestFade / Settle
	return min(Settle+now.Sub(l.Since)/growth, 2*Settle)
}

// Polls and echoes on a healthy link.
const (
	// activeFor is how long after its last packet a link is still checked.
	activeFor = 2 * time.Second
	// echoInterval is their usual pause. Quicker ones would not find a failure sooner than it shows.
	echoInterval = timing.FrameFails
	// They take one part in costShare of the time at most, but are never more than longestSpacing apart.
	costShare, longestSpacing = 24, 500 * time.Millisecond
	// followDelay gives a relay the time to pass a packet on. If it dies with the packet, the poll then fails too.
	followDelay = 3 * time.Millisecond
	// mt76 calls a frame acknowledged whose status has not come in 250 ms.
	// So an acknowledgement proves nothing between these ages of its poll.
	doubtedFrom, doubtedUntil = 200 * time.Millisecond, 600 * time.Millisecond
)

// interval follows what a link's polls or echoes take. Where that is long, the air is crowded or the link is poor.
func (e *echoes) interval() time.Duration {
	return max(min(max(echoInterval, costShare*e.cost.Value), longestSpacing), e.least)
}

// cablePause is for a wire that has never been silent, and so may have no radio in it.
const cablePause = veto.DefaultLFN / 2

// wirePause keeps one echo on its way at a time, since only then does an answer show the round trip.
func (l *link) wirePause() time.Duration {
	if l.Suspected == 0 {
		return max(cablePause, l.echo.roundTrip*3/2)
	}
	return l.echo.roundTrip * 3 / 2
}

// Audits: the echoes that check what a driver reports.
const (
	auditInterval = time.Second
	// An audit with no answer is repeated after auditRetry, and has found the driver out after auditPatience.
	auditPatience = veto.LongestFade
	auditRetry    = auditPatience / 5
	// hurriedPatience is for a neighbour whose ulfrad has stopped answering too.
	hurriedPatience = 3 * probeTimeout
	// auditMute is the pause for a neighbour that has never answered, and whose silence proves nothing.
	auditMute = 30 * time.Second
)

// Overdue polls.
const (
	// A poll is overdue after leastPatience, and patienceFactor times its usual time.
	leastPatience, patienceFactor = timing.FrameFails / 5, 6
	// A slow poll is remembered for slowMemory, or slowShare times as long as it took.
	slowMemory, slowShare = 300 * time.Millisecond, 15
	// longestOverdue is for a status that never comes.
	longestOverdue = 5 * timing.StatusWait
)

// patience is the time after which a link's poll is overdue. It is also twice what a poll
// has lately taken and yet got through: the air may be jammed by another link's retries.
func (e *echoes) patience(now time.Time) time.Duration {
	patience := max(leastPatience, patienceFactor*e.cost.Value)
	if e.wasSlow(now) {
		patience = max(patience, 2*e.slowest)
	}
	return patience
}

// A crowded channel.
const (
	// A poll is slow if it takes slowBy more than twice the quickest. Among fades alone, up to one in eight does.
	// An echo also waits for the processors at both ends.
	slowBy, echoSlowBy = 2 * time.Millisecond, 10 * time.Millisecond
	// fewRetriesFor outlasts two readings of a radio's counters.
	fewRetriesFor = 2500 * time.Millisecond
	// filledSilence is how long a neighbour may wait for its turn on a slow channel that is full.
	filledSilence = veto.DefaultLFN / 2
	// crowdMemory is the time over which the share of slow polls is taken.
	crowdMemory = 2 * time.Second
	// afterTrouble is for how long the backlogs of a rescue nearby explain slow polls.
	afterTrouble = 2 * time.Second
	// collisionSpan is how lately a neighbour must have been heard, for a failed frame to have met collisions and no fade.
	collisionSpan = timing.FrameFails / 4
	// heardExcuse is for how long such failures are excused on any radio. The link may work in just one direction.
	heardExcuse = veto.LongestFade / 2
	// A failure that is excused is checked again after recheckPause.
	recheckPause = timing.FrameFails * 3 / 2
	// longestExcuse bounds the silence that is put down to collisions. What a radio has learnt of that halves in each excuseMemory.
	longestExcuse, excuseMemory = veto.LongestFade * 3 / 2, 8 * time.Second
	// crowdedPause is the pause between a link's polls or echoes on a crowded radio, and crowdedAudit that between its audits.
	crowdedPause, crowdedAudit = 250 * time.Millisecond, 5 * auditInterval
)

// Poor and marginal links.
const (
	// A silence under shortestFade, or one that follows the last within shortestPause, is a lost frame and no fade.
	shortestFade, shortestPause = 5 * time.Millisecond, timing.FrameFails
	// poorFor is how long a link stays poor.
	poorFor = 2 * time.Second
	// poorWait is how long a poor link's traffic gets to bring the veto, before airtime is spent on a probe.
	poorWait = veto.DefaultLFN / 2
	// qualityMemory is the time over which a link's share of fades is taken.
	qualityMemory = 10 * time.Second
	// MarginalFor is how long a link stays marginal. One that routes avoid gives no further evidence.
	MarginalFor = time.Minute
)

// Links that routing has asked to have watched.
const (
	idleInterval = time.Second
	// lookupInterval outlasts the kernel's attempts at ARP.
	lookupInterval = 5 * time.Second
	// A down link is probed after an eighth of its time down, within these.
	leastDownPause, mostDownPause = 250 * time.Millisecond, 2 * time.Second
)
