package bypass

import (
	"time"

	"github.com/ulfra/ulfra/internal/base/timing"
	"github.com/ulfra/ulfra/salvage/backlog"
)

// The life of a bypass.
const (
	// Lifetime is how long a bypass lasts unless its head renews it, and so how long it outlives a head that dies.
	Lifetime = time.Second
	// A renewal is sent when the bypass has renewWithin left, and again after each renewPause. That leaves it six tries.
	renewPause  = Lifetime / 10
	renewWithin = 6 * renewPause
	// margin is by how much a relay's part outlasts the head's, for the packets that are on their way.
	margin = 300 * time.Millisecond
	// memory is for how long a bypass's number and place are kept after its end.
	memory = 2 * Lifetime
	// settle keeps a flow on it after the daemon has chosen a new route, until the other nodes' daemons have done so too.
	settle = 2 * time.Second
	// idle ends a bypass whose flow has ended.
	idle = 3 * Lifetime
	// ShunTime is for how long a flow keeps off a relay that has failed its trial.
	ShunTime = 10 * time.Second
)

// pauses follow each Seek, in milliseconds, and the last repeats. A broadcast has no retries of the radio's, so the first come quickly.
var pauses = [...]int{15, 15, 15, 30, 45, 60, 100, 200, 300, 400}

// A search.
const (
	// longPause is the last of the pauses.
	longPause = 400 * time.Millisecond
	// seenFor is how long a Seek awaits its answer. With the budgets, it bounds the sightings.
	seenFor = longPause + 100*time.Millisecond
	// slot is the unit of a relay's random wait: what a timer can tell apart.
	slot = time.Millisecond
	// After a search during a fade has been in vain, and for vainMemory, the next ones begin only when a usualFade is over.
	vainMemory, usualFade = 32 * time.Second, 45 * time.Millisecond
	// patience is for packets that a wider route could take. They are given to that before their lifetime ends.
	patience = backlog.DefaultLifetime * 5 / 6
	// longPatience is for packets that no route could take.
	longPatience = timing.DaemonRejoins
	// A flow that is to leave a link sends quickMoves Seeks a movePause apart. The pause then doubles, up to the longest.
	quickMoves, movePause, longestMovePause = 2, 150 * time.Millisecond, 30 * time.Second
	// newFor is how long after its daemon has moved it a flow may be led back to its former path.
	newFor = Lifetime
	// coolDown is the pause after a search that gave up.
	coolDown = 2 * time.Second
)

// pause grows with the round trip.
func (b *Finder) pause(usual time.Duration) time.Duration {
	return min(b.book.Spaced(usual), longPause)
}

// What the routing daemon does.
const (
	// slowestWithdrawal is how long after a silence a daemon may still be acting on it.
	slowestWithdrawal = 3 * time.Second
	// silenceMemory is for how long a silence explains a route that is missing.
	silenceMemory = 2 * timing.DaemonRejoins
	// WithdrawnFor is how long a withdrawn route's packets are held for a bypass, and not refused.
	WithdrawnFor = 2 * time.Minute
)
