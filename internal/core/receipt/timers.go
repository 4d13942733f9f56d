package receipt

import (
	"time"

	"github.com/ulfra/ulfra/internal/base/timing"
	"github.com/ulfra/ulfra/salvage/backlog"
	"github.com/ulfra/ulfra/veto"
)

// Tallies and asks. Most of these follow from Interval, which keeps a loss from being found too late to be on time.
const (
	// Interval is the pause between two tallies on a link that carries traffic, and between two asks while packets are in doubt.
	Interval = 100 * time.Millisecond
	// crowdedInterval takes its place on a crowded channel, where each frame of ours may collide.
	crowdedInterval = 5 * Interval
	// slowestInterval is the longest to which it grows, at restShare times the link's round trip.
	slowestInterval, restShare = 10 * Interval, 20
	// While packets wait for a receipt, the next ask follows an answer after followUp, and the lack of one after retry.
	followUp, retry = backlog.Pace, 30 * time.Millisecond
	// longMissing is the age at which a missing packet is asked about again at once.
	longMissing = timing.FrameFails / 2
	// receiptWait is how long packets wait for a receipt, once their link is up again. It allows for one ask that is lost.
	receiptWait = Interval * 3 / 2
	// A Short follows the last after shortPause, and is repeated after shortRetry.
	// shortMargin is for the time that it and its tally have spent on their way.
	shortPause, shortRetry, shortMargin = Interval / 2, Interval * 3 / 2, Interval / 2
	// After Shorts that bring nothing, the tallies rest for twice as long each time, until none has come for forgetShorts.
	firstRest, longestRest, forgetShorts = 250 * time.Millisecond, 8 * time.Second, 2 * time.Second
)

// interval is a link's pause between tallies. Where the air is crowded or the link is poor, our own frames would add to that.
func (l *link) interval() time.Duration {
	least := Interval
	if l.crowded {
		least = crowdedInterval
	}
	return min(max(least, restShare*l.roundTrip.Value, l.spacing), slowestInterval)
}

// patience is for how long receipts must lack a packet. Across a whole mesh, a relay may be about to send it again by itself.
func (b *Book) patience() time.Duration {
	if b.relays {
		return timing.StatusWait
	}
	return 0
}

// Whether a neighbour gives receipts.
const (
	// greetingInterval is the pause between the asks that show it, on a link that carries traffic.
	greetingInterval = 5 * time.Second
	// longestPause is that between the asks to a neighbour that has never answered.
	longestPause = 8 * time.Second
	// Traces do not wait for a mute neighbour until forgetSilence has passed.
	// One that has given receipts may only have been away, and so gets forgetAbsence.
	forgetSilence, forgetAbsence = 30 * time.Second, veto.LongestFade
)

// Queues in the radio.
const (
	// standingDelay is the wait that shows a standing queue.
	// CoDel drops no packet until they have waited twice that, for as long as an Interval.
	standingDelay = 10 * time.Millisecond
	// standingAsk is the same for an ask itself. It waits only in a plain FIFO, which drops none until it is long.
	standingAsk = timing.FrameFails
	// standingTime outlasts the queue that a released backlog makes on a slow link.
	standingTime = 1500 * time.Millisecond
	// jamTime is how long a failed link's frames may block the queue.
	jamTime = 6 * timing.StatusWait
	// overtakenMemory is for how long a link is remembered to let asks overtake packets.
	overtakenMemory = 30 * time.Second
	// With no receipt, a packet is taken for lost if it was sent between these times before a frame was known to have failed.
	likelyFrom, likelyUntil = timing.StatusWait, timing.FrameFails / 4
)

// Traces.
const (
	// traceInterval is the least pause before a trace is sent again.
	traceInterval = retry
	// routeWait is how long a relay keeps a trace while its next hop is unknown, or suspect.
	routeWait = receiptWait
	// movedSpan is for how long a packet may be on its way, where no link goes down. A flow that has moved waits movedWait for its trace.
	movedSpan, movedWait = 250 * time.Millisecond, timing.FrameFails
	// filterFor outlasts a radio's retries, and the time after which a relay that has held packets traces them itself.
	filterFor = time.Second
)

// SetLFN gives the timeout that the nodes further on are taken to have. A shorter one than the default shortens no wait.
func (b *Book) SetLFN(lfn time.Duration) { b.lfn = lfn }

// traceWait is the time after which a trace's packets are taken for lost. It outlasts a verdict
// and a repair further on, for which the packets would have had to wait too.
func (b *Book) traceWait() time.Duration { return max(b.lfn, veto.DefaultLFN) + movedSpan }

// longestTrace is for what a relay had acknowledged, which keeps no flow waiting.
func (b *Book) longestTrace() time.Duration { return b.traceWait() + relaySpan + timing.StatusWait }

// Spaced returns a pause between repeats, or some round trips if those take longer. Where nodes are slow, repeats would slow them further.
func (b *Book) Spaced(pause time.Duration) time.Duration {
	const trips = 8
	var quickest time.Duration
	for _, l := range b.links {
		if quickest == 0 || (l.quickest > 0 && l.quickest < quickest) {
			quickest = l.quickest
		}
	}
	return max(pause, trips*quickest)
}

// Trials.
const (
	// TrialTime is how long packets may go unconfirmed. With the step that ends it, a way round that fails has lasted under 300 ms.
	TrialTime = 270 * time.Millisecond
	// The first question follows the first packet after trialStart, and is repeated after trialRetry.
	// After a confirmation, the next waits for trialRest.
	trialStart, trialRetry, trialRest = timing.FrameFails / 2, timing.FrameFails, 3 * timing.FrameFails
	// trialSpan is for how long a flow is on trial after routing has moved it off a link in trouble.
	trialSpan = time.Second
)

// What is remembered.
const (
	// MaxAge is how long a packet is kept with no receipt: as long as salvage would hold it.
	MaxAge = backlog.DefaultLifetime
	// relaySpan is how long it is kept with one. A relay may hold it for so long, and then die or return it.
	relaySpan = backlog.DefaultMaxAge
	// keptWhole is the age up to which a sent packet is read whole from the log. It adds the time that trouble takes to show.
	keptWhole = relaySpan + 500*time.Millisecond
	// sweepInterval is how often a link's packets are looked through for old ones.
	// A node that balances steps for every packet, and may keep a thousand.
	sweepInterval = 20 * time.Millisecond
	// doubtMemory outlasts salvage's longest usual hold.
	doubtMemory = timing.DaemonRejoins
	// sampleInterval spaces a flow's samples, so that the oldest was sent before a silence began.
	sampleInterval = veto.LongestFade / SampleCount
	// alikeMemory is for how long a flow is taken to repeat itself.
	alikeMemory = 10 * time.Second
	// burstGap is the longest time between two packets of a released backlog.
	burstGap = 2 * backlog.Pace
	// tcpMemory outlasts the pauses of a connection whose retransmissions back off.
	tcpMemory = 15 * time.Second
)
