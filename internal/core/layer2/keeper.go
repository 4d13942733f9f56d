package layer2

import (
	"maps"
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/base/deadline"
	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/core/receipt"
	"github.com/ulfra/ulfra/internal/proto/batadv"
	"github.com/ulfra/ulfra/salvage"
	"github.com/ulfra/ulfra/salvage/backlog"
)

// Limits of a keeper. A held frame that finds no room goes to the radio, as it would have without ulfrad.
const (
	MaxPaths  = 256
	MaxFrames = 512
	MaxBytes  = 1 << 20
)

// cutOff is how long a node has no way before the one upstream may have given it up, and sent its last frames round it.
const cutOff = 400 * time.Millisecond

// Judge says whether a frame in doubt, which could now leave by a link, has arrived already.
type Judge func(now time.Time, via mesh.Link, frame []byte) receipt.Fate

type kept struct {
	Frame
	backlog.Ticket
	unsure  bool
	relayed bool
}

func (k kept) Size() int { return len(k.Data) }

type queue struct {
	Path
	waiting backlog.Queue[kept]
	// aside are the frames that may not take the way that is open. They keep no others waiting.
	aside    backlog.Queue[kept]
	closed   time.Time // since when it has had no way
	arrivals int       // since the last step
	outcome  Outcome   // likewise
}

func (q *queue) len() int { return q.waiting.Len() + q.aside.Len() }

// Keeper has the frames. One goroutine must own it.
type Keeper struct {
	standsAside bool
	paths       Paths
	judge       Judge
	queues      []*queue
	ledger      backlog.Ledger
	maxAge      backlog.MaxAge
	work        Work

	taken, released, failed uint64
	dropped                 map[salvage.Reason]uint64
}

// NewKeeper returns one with no paths. The judge is asked only about frames that are taken as unsure, or as relayed.
func NewKeeper(paths Paths, judge Judge) *Keeper {
	return &Keeper{paths: paths, judge: judge, dropped: map[salvage.Reason]uint64{}}
}

// SetMaxAge replaces the limits on the age of the frames that are taken from now on.
func (k *Keeper) SetMaxAge(limits backlog.MaxAge) { k.maxAge = limits }

// maxAgeOf looks into the client's packet that a frame of batman-adv carries.
func (k *Keeper) maxAgeOf(f Frame) time.Duration {
	if u, carries := batadv.ParseUnicast(f.Data); carries && f.EtherType == batadv.EtherType {
		return k.maxAge.Of(u.Packet())
	}
	return k.maxAge.Of(f.Data)
}

// Accounts returns the counters of frames.
func (k *Keeper) Accounts() salvage.Accounts {
	a := salvage.Accounts{Taken: k.taken, FailedFrames: k.failed, Released: k.released, Dropped: maps.Clone(k.dropped)}
	a.Held, a.HeldBytes = k.size()
	return a
}

func (k *Keeper) size() (frames, bytes int) {
	for _, q := range k.queues {
		frames, bytes = frames+q.len(), bytes+q.waiting.Bytes()+q.aside.Bytes()
	}
	return frames, bytes
}

func (k *Keeper) find(destination mesh.MAC) *queue {
	if i := slices.IndexFunc(k.queues, func(q *queue) bool { return q.Destination == destination }); i >= 0 {
		return k.queues[i]
	}
	return nil
}

// Held counts the frames that wait for a destination.
func (k *Keeper) Held(destination mesh.MAC) int {
	if q := k.find(destination); q != nil {
		return q.len()
	}
	return 0
}

// Paths returns them all, oldest first.
func (k *Keeper) Paths() (paths []Path) {
	for _, q := range k.queues {
		paths = append(paths, q.Path)
	}
	return paths
}

// Follow adds a path, or gives its destination's path another link. It reports false if there is no room.
func (k *Keeper) Follow(p Path) bool {
	switch q := k.find(p.Destination); {
	case q != nil:
		q.Path = p
	case len(k.queues) >= MaxPaths:
		return false
	default:
		k.queues = append(k.queues, &queue{Path: p})
	}
	return true
}

// Hold takes a frame that the kernel has stopped. It is relayed if a neighbour has sent it here, and has a copy.
func (k *Keeper) Hold(now time.Time, destination mesh.MAC, f Frame, relayed bool) {
	k.taken++
	k.insert(k.find(destination), kept{Frame: f, Ticket: backlog.Ticket{Taken: now, Order: k.taken, MaxAge: k.maxAgeOf(f)}, relayed: relayed})
}

// Resend takes a frame that left at a time, and is lost or, if unsure, may be.
func (k *Keeper) Resend(now time.Time, destination mesh.MAC, f Frame, left time.Time, unsure bool) {
	k.taken, k.failed = k.taken+1, k.failed+1
	ticket, exhausted := k.ledger.Again(now, backlog.Ticket{Left: left, Order: k.taken, MaxAge: k.maxAgeOf(f)}, f.Data)
	if exhausted {
		k.dropped[salvage.Exhausted]++
		return
	}
	k.insert(k.find(destination), kept{Frame: f, Ticket: ticket, unsure: unsure})
}

// Refuse counts a failed frame that cannot be read.
func (k *Keeper) Refuse() {
	k.taken, k.failed = k.taken+1, k.failed+1
	k.dropped[salvage.Malformed]++
}

// insert makes room at the cost of the longest queue, so that one dead destination crowds out no other.
func (k *Keeper) insert(q *queue, f kept) {
	if q == nil {
		k.overflow(f)
		return
	}
	q.waiting.Insert(f)
	if !f.Resent {
		q.arrivals++
	}
	for frames, bytes := k.size(); frames > MaxFrames || bytes > MaxBytes; frames, bytes = k.size() {
		longest := slices.MaxFunc(k.queues, func(a, b *queue) int { return a.len() - b.len() })
		if longest.aside.Len() > 0 {
			k.overflow(longest.aside.RemoveLast())
		} else {
			k.overflow(longest.waiting.RemoveLast())
		}
	}
}

func (k *Keeper) overflow(f kept) {
	if f.Resent {
		k.dropped[salvage.Overflowed]++
		return
	}
	k.released++
	k.work.Frames = append(k.work.Frames, f.Frame)
}

// StandAside has all that is held leave at once, less what would be sent a second time, or ends that.
func (k *Keeper) StandAside(aside bool) { k.standsAside = aside }

// Step does what is due, and returns all work since the last Step.
func (k *Keeper) Step(now time.Time) Work {
	k.queues = slices.DeleteFunc(k.queues, func(q *queue) bool { return k.serve(now, q) })
	work := k.work
	k.work = Work{}
	return work
}

// serve reports whether the path has ended.
func (k *Keeper) serve(now time.Time, q *queue) bool {
	way := k.paths.Way(now, q.Path)
	for _, frames := range []*backlog.Queue[kept]{&q.waiting, &q.aside} {
		frames.Expire(now, salvage.DefaultLifetime, k.dropper(salvage.Expired, &q.outcome.Expired))
		frames.DropLate(now, 0, k.dropper(salvage.Late, &q.outcome.Late))
		if way.GivenUp {
			frames.RemoveIf(func(kept) bool { return true }, k.dropper(salvage.Purged, &q.outcome.Purged))
		}
	}
	if !way.Open && q.closed.IsZero() {
		q.closed = now
	}
	if k.standsAside {
		q.waiting.RemoveIf(func(f kept) bool { return f.Resent }, k.dropper(salvage.Disabled, new(int)))
		q.waiting.Release(now, q.waiting.Len(), k.sender(now, q))
	} else if way.Open && k.settle(now, q, way.Link) {
		k.sortOut(q)
		q.waiting.Shorten(now, k.dropper(salvage.Late, &q.outcome.Late))
		q.waiting.Release(now, q.arrivals, k.sender(now, q))
	} else {
		q.waiting.Pause()
	}
	o := q.outcome
	q.outcome, q.arrivals, o.Ended = Outcome{}, 0, q.len() == 0 && !way.Stands
	if !o.Ended {
		k.work.Rules = append(k.work.Rules, k.paths.Rules(now, q.Path, !way.Open || q.waiting.Len() > 0)...)
	}
	if o != (Outcome{}) {
		o.Path = q.Path
		k.work.Outcomes = append(k.work.Outcomes, o)
	}
	return o.Ended
}

func (k *Keeper) dropper(why salvage.Reason, count *int) func(kept) {
	return func(kept) {
		k.dropped[why]++
		*count++
	}
}

// settle drops the frames in doubt that have arrived. It reports false while the fate of any is pending: none behind it may leave.
func (k *Keeper) settle(now time.Time, q *queue, via mesh.Link) bool {
	if !q.closed.IsZero() && now.Sub(q.closed) > cutOff {
		q.waiting.Update(func(f *kept) { f.unsure = f.unsure || (f.relayed && f.Taken.Sub(q.closed) < cutOff) })
	}
	q.closed = time.Time{}
	isUnsure := func(f kept) bool { return f.unsure }
	if !q.waiting.Has(isUnsure) {
		return true
	}
	fates := map[uint64]receipt.Fate{}
	q.waiting.Update(func(f *kept) {
		if f.unsure {
			fates[f.Order] = k.judge(now, via, f.Data)
			f.unsure = fates[f.Order] == receipt.Pending
		}
	})
	q.waiting.RemoveIf(func(f kept) bool { return fates[f.Order] == receipt.Arrived }, k.dropper(salvage.Vetoed, new(int)))
	return !q.waiting.Has(isUnsure)
}

func (k *Keeper) sortOut(q *queue) {
	fits := func(f kept) bool {
		_, fits := k.paths.Address(q.Path, f.Frame)
		return fits
	}
	q.aside.RemoveIf(fits, q.waiting.Insert)
	q.waiting.RemoveIf(func(f kept) bool { return !fits(f) }, q.aside.Insert)
}

func (k *Keeper) sender(now time.Time, q *queue) func(kept) {
	return func(f kept) {
		frame, _ := k.paths.Address(q.Path, f.Frame) // one that does not fit is left as it is
		if f.Resent {
			k.ledger.Note(now, f.Ticket, frame.Data)
		}
		k.released++
		q.outcome.Released++
		k.work.Frames = append(k.work.Frames, frame)
	}
}

// Flush sends all that is held, for a daemon that is stopping. What is in doubt is taken to have arrived.
func (k *Keeper) Flush(now time.Time) Work {
	for _, q := range k.queues {
		q.aside.RemoveIf(func(kept) bool { return true }, q.waiting.Insert)
		q.waiting.RemoveIf(func(f kept) bool { return f.unsure }, k.dropper(salvage.Vetoed, new(int)))
		q.waiting.Release(now, q.waiting.Len(), k.sender(now, q))
	}
	k.queues = nil
	return k.Step(now)
}

// Deadline returns when Step is next due, or zero.
func (k *Keeper) Deadline() (at time.Time) {
	for _, q := range k.queues {
		at = deadline.Earliest(at, q.waiting.Deadline(salvage.DefaultLifetime), q.aside.Deadline(salvage.DefaultLifetime))
	}
	return at
}
