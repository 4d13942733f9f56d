package spot

import (
	"time"

	"github.com/ulfra/ulfra/internal/base/timing"
	"github.com/ulfra/ulfra/veto"
)

// Checks of a healthy link.
const (
	// interval leaves the time for an inquiry and a move, within a second of the fault's start.
	interval = veto.LongestFade * 3 / 10
	// crowdedInterval is for a channel on which each frame of ours may collide.
	crowdedInterval = 10 * interval
	// answeredInterval is for a link whose largest packets are being answered. Another flow may yet be in trouble.
	answeredInterval = 10 * interval
	// slack is how long a check waits to share another wake.
	slack = timing.FrameFails
	// A packet is sampled once it is leastAge old, since the check may overtake it. A sample covers sampleSpan of the traffic.
	leastAge, sampleSpan = timing.FrameFails / 4, timing.StatusWait
	// longestSpan bounds how far back a log is searched.
	longestSpan = 2 * veto.LongestFade
	// routeWait is how long an answer waits for the kernel to name a flow's route.
	routeWait = timing.StatusWait
)

// Inquiries.
const (
	// leastPatience is the least wait for an answer, and roundPause the pause between one and the next round.
	leastPatience, roundPause = 2 * timing.FrameFails, timing.FrameFails
	// restAfter is the pause after an inquiry that has found nothing. What caused it is likely to go on.
	restAfter = 5 * time.Second
	// A faulty link is tried again after firstRetry, and then after twice as long each time. So is a neighbour that does not answer.
	firstRetry, longestRetry = time.Second, 8 * time.Second
	// refuseFor is how long a node knows that it forwards nothing. It outlasts a retry.
	refuseFor = longestRetry + 2*time.Second
	// hungAfter outlasts a restart of ulfrad, and the interval of batman-adv's messages in a large mesh.
	hungAfter = 6 * time.Second
)

// patience is how long a link's answer may take.
func (l *link) patience() time.Duration { return max(leastPatience, 3*l.roundTrip) }
