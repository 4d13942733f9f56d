package layer2

import (
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/base/deadline"
	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/proto/batadv"
	"github.com/ulfra/ulfra/salvage/backlog"
)

// Limits of a keeper. A held frame that finds no room goes to the radio, as it would have without ulfrad.
const (
	MaxPaths  = 256
	MaxFrames = 512
	MaxBytes  = 1 << 20
)

// Judge says whether a frame in doubt, which could now leave by a link, has arrived already.
type Judge func(now time.Time, via mesh.Link, frame []byte) backlog.Fate

type kept struct {
	Frame
	backlog.Ticket
}

func (k kept) Size() int { return len(k.Data) }

type queue struct {
	Path
	waiting backlog.Queue[kept]
	// aside are the frames that may not take the way that is open. They keep no others waiting.
	aside    backlog.Queue[kept]
	arrivals int     // since the last step
	outcome  Outcome // likewise
}

func (q *queue) len() int { return q.waiting.Len() + q.aside.Len() }

// Keeper has the frames. One goroutine must own it.
type Keeper struct {
	backlog.Store
	standsAside bool
	paths       Paths
	judge       Judge
	queues      []*queue
	work        Work
}

// NewKeeper returns one with no paths. The judge is asked only about frames that are taken as unsure, or as relayed.
func NewKeeper(paths Paths, judge Judge) *Keeper {
	return &Keeper{paths: paths, judge: judge}
}

// packet returns the client's packet that a frame of batman-adv carries, or else the frame's payload.
func (f Frame) packet() []byte {
	if u, carries := batadv.ParseUnicast(f.Data); carries && f.EtherType == batadv.EtherType {
		return u.Packet()
	}
	return f.Data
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
		k.queues = append(k.queues, &queue{Path: p, waiting: backlog.NewQueue[kept](&k.Store), aside: backlog.NewQueue[kept](&k.Store)})
	}
	return true
}

// Hold takes a frame that the kernel has stopped. It is relayed if a neighbour has sent it here, and has a copy.
func (k *Keeper) Hold(now time.Time, destination mesh.MAC, f Frame, relayed bool) {
	ticket := k.Take(now, f.packet())
	ticket.Relayed = relayed
	k.insert(k.find(destination), kept{f, ticket}, false)
}

// Resend takes a frame that left at a time, and is lost or, if unsure, may be.
func (k *Keeper) Resend(now time.Time, destination mesh.MAC, f Frame, left time.Time, unsure bool) {
	ticket, exhausted := k.TakeBack(now, k.Take(now, f.packet()), f.Data, left)
	if exhausted {
		k.Drop(backlog.Exhausted)
		return
	}
	k.insert(k.find(destination), kept{f, ticket}, unsure)
}

// Refuse counts a failed frame that cannot be read.
func (k *Keeper) Refuse(now time.Time, frame []byte) {
	k.TakeBack(now, k.Take(now, frame), frame, now)
	k.Drop(backlog.Malformed)
}

// insert makes room at the cost of the longest queue, so that one dead destination crowds out no other.
func (k *Keeper) insert(q *queue, f kept, unsure bool) {
	if q == nil {
		k.overflow(f)
		return
	}
	q.waiting.Insert(f)
	if unsure {
		q.waiting.Doubt(f)
	}
	if !f.Resent {
		q.arrivals++
	}
	for frames, bytes := k.Size(); frames > MaxFrames || bytes > MaxBytes; frames, bytes = k.Size() {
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
		k.Drop(backlog.Overflowed)
		return
	}
	k.Release(f.Taken, f.Ticket, f.Data)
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
		frames.Expire(now, backlog.DefaultLifetime, k.dropper(backlog.Expired, &q.outcome.Expired))
		frames.DropLate(now, 0, k.dropper(backlog.Late, &q.outcome.Late))
		if way.GivenUp {
			frames.RemoveIf(func(kept) bool { return true }, k.dropper(backlog.Purged, &q.outcome.Purged))
		}
	}
	if !way.Open {
		q.waiting.Strand(now)
	}
	judge := func(f kept) backlog.Fate { return k.judge(now, way.Link, f.Data) }
	if k.standsAside {
		q.waiting.RemoveIf(func(f kept) bool { return f.Resent }, k.dropper(backlog.Disabled, new(int)))
		q.waiting.Release(now, q.waiting.Len(), k.sender(now, q))
	} else if way.Open && q.waiting.Settle(now, judge, k.dropper(backlog.Vetoed, new(int))) {
		k.sortOut(q)
		q.waiting.Shorten(now, k.dropper(backlog.Late, &q.outcome.Late))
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

func (k *Keeper) dropper(why backlog.Reason, count *int) func(kept) {
	return func(kept) {
		k.Drop(why)
		*count++
	}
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
		k.Release(now, f.Ticket, frame.Data)
		q.outcome.Released++
		k.work.Frames = append(k.work.Frames, frame)
	}
}

// Flush sends all that is held, for a daemon that is stopping. What is in doubt is taken to have arrived.
func (k *Keeper) Flush(now time.Time) Work {
	for _, q := range k.queues {
		q.aside.RemoveIf(func(kept) bool { return true }, q.waiting.Insert)
		q.waiting.RemoveIf(q.waiting.IsInDoubt, k.dropper(backlog.Vetoed, new(int)))
		q.waiting.Release(now, q.waiting.Len(), k.sender(now, q))
	}
	k.queues = nil
	return k.Step(now)
}

// Deadline returns when Step is next due, or zero.
func (k *Keeper) Deadline() (at time.Time) {
	for _, q := range k.queues {
		at = deadline.Earliest(at, q.waiting.Deadline(backlog.DefaultLifetime), q.aside.Deadline(backlog.DefaultLifetime))
	}
	return at
}
