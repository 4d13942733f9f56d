package backlog

import (
	"time"

	"github.com/ulfra/ulfra/veto"
)

// How long a packet is kept.
const (
	// DefaultMaxAge is the age at which a packet is of no more use. A robot that comes back into range must not be sent old commands.
	DefaultMaxAge = time.Second
	// DefaultLifetime bounds the wait of any packet, TCP's too, if routing sets no other.
	DefaultLifetime = 3 * time.Second
	// ledgerMemory outlasts a radio's queue. It is short because a later packet may have the very same bytes.
	ledgerMemory = time.Second
)

// cutOff is how long a node has no way before the one upstream may have sent its last packets round it.
// That takes one lfn for the verdict, and about as long for the repair.
func (s *Store) cutOff() time.Duration { return max(s.lfn, veto.DefaultLFN) + veto.DefaultLFN }

// How fast a backlog leaves.
const (
	// Pace spaces out a backlog, since a burst on a new route loses packets of its own. At this pace, full packets fill three hops of 802.11g.
	Pace = 2 * time.Millisecond
	// firstPace is for a path that has yet to show what it carries. Among hidden nodes, a path that is filled collides for seconds.
	firstPace = 5 * time.Millisecond
	// bytePace gives a long backlog a twentieth of the airtime of a hop of 802.11g.
	bytePace = 10 * time.Microsecond
	// flowPause is the time with no packet after which a flow has ended, and its backlog may take its place on the air.
	flowPause = 100 * time.Millisecond
	// longRepair is the age past which a backlog is more than that of one verdict and its repair.
	longRepair = veto.DefaultLFN * 3 / 2
)

// The timers of a window.
const (
	// statusTimeout is how long a frame's status is waited for. mt76 gives one up after as long.
	statusTimeout = 250 * time.Millisecond
	// drainTime is how long the frames from before the count may take to leave.
	drainTime = 2 * time.Second
	// reprieve is for how long a link is left to the kernel, once a sample has shown that nearly all its frames arrive.
	reprieve = 10 * time.Second
)
