package backlog

import "time"

// A packet is in doubt if it may have reached its receiver already.
// It keeps its place, and nothing behind it leaves until its fate is known.

// Fate is what has become of a packet in doubt.
type Fate uint8

// The fates.
const (
	Pending Fate = iota
	Arrived      // or is taken to have
	Lost
)

// Doubt marks a packet that has just been inserted.
func (q *Queue[P]) Doubt(p P) {
	if q.doubted == nil {
		q.doubted = map[uint64]bool{}
	}
	q.doubted[p.Place().Order] = true
}

// IsInDoubt reports whether a packet of the queue is.
func (q *Queue[P]) IsInDoubt(p P) bool { return q.doubted[p.Place().Order] }

// Strand says that the queue has had no way since a time. The earliest such time counts, until Settle.
func (q *Queue[P]) Strand(since time.Time) {
	if q.stranded.IsZero() {
		q.stranded = since
	}
}

// Settle is for a queue that has a way again. It hands the packets in doubt that have arrived to take, and
// reports whether the fate of all is known. After a long time with no way, the node upstream may have
// sent its last packets round this one, so those are in doubt too.
func (q *Queue[P]) Settle(now time.Time, judge func(P) Fate, take func(P)) bool {
	if cutOff := q.store.cutOff(); !q.stranded.IsZero() && now.Sub(q.stranded) > cutOff {
		for _, p := range q.packets {
			if t := p.Place(); t.Relayed && t.Taken.Sub(q.stranded) < cutOff {
				q.Doubt(p)
			}
		}
	}
	q.stranded = time.Time{}
	if len(q.doubted) == 0 {
		return true
	}
	q.RemoveIf(func(p P) bool {
		if !q.IsInDoubt(p) {
			return false
		}
		fate := judge(p)
		if fate == Lost {
			delete(q.doubted, p.Place().Order)
		}
		return fate == Arrived
	}, take)
	return len(q.doubted) == 0
}
