package node

import (
	"time"

	"github.com/ulfra/ulfra/internal/base/timing"
	"github.com/ulfra/ulfra/internal/core/layer2"
	"github.com/ulfra/ulfra/internal/core/receipt"
	"github.com/ulfra/ulfra/veto"
)

// Polls of a link that carries traffic.
const (
	// proofLasts is for how long a frame from the neighbour stands in for a poll.
	proofLasts = timing.FrameFails / 2
	// longestUnpolled is for a link that works in one direction only, whose neighbour is heard all the time.
	longestUnpolled = veto.LongestFade / 2
	// On a crowded channel a neighbour waits long for its turn, and each poll may collide. These then replace the two above.
	crowdedProofLasts, crowdedUnpolled = 250 * time.Millisecond, 2 * time.Second
	// busyProofLasts is for a channel that is full, but has no collisions.
	busyProofLasts = 4 * proofLasts
	// A flow often begins with a burst, of the packets that have waited for its route. Among hidden nodes, a few frames of ours
	// in that burst can start collisions that go on for seconds. So a link that has been idle gets none during its quietStart.
	idleAfter, quietStart = 2 * time.Second, 250 * time.Millisecond
	// densePause is the pause between the polls of a link that has little airtime to spare.
	densePause = timing.FrameFails * 9 / 10
	// The packets just after a bell ring none, so the counts are read once more if no other bell comes. That is
	// soon if no poll has gone, since a sender that waits for answers may just have stopped for want of them.
	soonAfter, longAfter = timing.FrameFails / 4, receipt.Interval
)

// The logs.
const (
	// The pause between one link's bells is within these. The least lets each packet of a flow of 50 a second ring.
	leastPause, longestPause = 19 * time.Millisecond, time.Second
	// freshFor is how long after a reading the logs need no other.
	freshFor = 5 * time.Millisecond
	// A log that costs too much rests. Each rest is twice the last, within these.
	leastRest, longestRest = 8 * time.Second, 2 * time.Minute
)

// A link in trouble.
const (
	// headStart is about what it takes to find an alternate.
	headStart = 10 * time.Millisecond
	// answerTime is for how long after a probe, or a failure, its link's acknowledgements are listened for whatever the cost.
	answerTime = time.Second
	// expediteFor outlasts the retries of the aggregates that a driver may have taken.
	// Each packet that is stuck adds the time that it takes to fail, up to longestExpedite.
	expediteFor, longestExpedite = 20 * timing.FrameFails, 100 * timing.FrameFails
	// mobileFor is for how long a link that has receded shows that the nodes of this mesh move.
	mobileFor = 10 * time.Minute
	// primerPause is the least time between two primers.
	primerPause = 500 * time.Millisecond
	// upstreamSpan is how much of its traffic a relay may have taken with it: what
	// it held through a fade, and what was sent until its first failed frame.
	upstreamSpan = 175 * time.Millisecond
	// resolveWait is how long a trace waits for the hardware address of its next hop.
	resolveWait = timing.StatusWait
	// lookupPause is the least time before the kernel is asked again for a hardware address. It is the pause between its own attempts.
	lookupPause = time.Second
)

// postMortemLooks are when the log is searched for frames from a neighbour whose link is down. The first outlasts a bout of collisions,
// and a routing daemon's hello interval.
var postMortemLooks = [...]time.Duration{5 * time.Second, 10 * time.Second, 30 * time.Second, time.Minute}

// Such a frame counts if it has come within heardLately.
const heardLately = 5 * time.Second

// A busy cable's log sleeps for wireSleep at a time, unless a link on it has been silent within wireMemory.
const wireSleep, wireMemory = 10 * time.Second, 10 * time.Minute

// Riding out a link that is down.
const (
	// Gone is the silence after which a neighbour is taken to be gone. Its packets are then better sent to another gateway than to none.
	Gone = 2 * veto.LongestFade
	// longestRide lasts until a daemon at its usual timers has noticed by itself, so that telling it can cost nothing.
	longestRide = 10 * time.Second
	// pinnedRide is for AODV, whose hellos would take about as long to find the failure.
	pinnedRide = veto.LongestFade * 3 / 2
	// knownFor is how long a neighbour stays known after routing has last had a route through it. OSPF takes that long to forget a silence.
	knownFor = 2 * time.Minute
)

// The packet filter.
const (
	// usageInterval is how often routing is told which destinations are in use.
	usageInterval = time.Second
	// idleUsageInterval is for a node with no routes. It still polls, since a
	// filter that has been deleted would never bring a packet to show it.
	idleUsageInterval = 5 * usageInterval
	// sampleFor is the part of each interval in which busy destinations show their use.
	sampleFor = usageInterval / 40
	// renewal is how often the filter's lease is renewed while packets are held. Otherwise each poll of the usage does it.
	renewal = layer2.Renewal
	// The slack is by how much a lease outlasts its next renewal. At the start of a hold, the flow's rate is not yet known.
	leastSlack, firstSlack, mostSlack = renewal / 2, renewal * 3 / 2, 2 * usageInterval
)

// A daemon that cannot keep up.
const (
	// It is swamped if it has had a full batch of held packets in nearly every step for swampedAfter.
	swampedAfter = 50 * time.Millisecond
	// It then takes on half of that rate at most, for swampMemory.
	swampMemory = 10 * time.Minute
)

// An observer reads what rings no bell at these intervals: while something is to be counted, and while nothing is.
const busyReading, idleReading = 100 * time.Millisecond, time.Second
