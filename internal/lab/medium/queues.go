package medium

import (
	"math"
	"slices"
	"time"
)

// QueueLimit is how many frames hwsim's radio keeps in each of its two queues.
const QueueLimit = 128

// Of mac80211 and the drivers under it.
const (
	txqBytes      = 4 << 20 // for the whole radio
	codelTarget   = 20 * time.Millisecond
	codelInterval = 100 * time.Millisecond
	flowQuantum   = 300
	// The hardware's FIFO takes so many aggregates of data, or so many frames of voice.
	dataDepth, voiceDepth = 2, 8
	// An aggregate lasts about 4 ms, and is given to the hardware so many times before it has failed.
	aggregateBytes, aggregateFrames, aggregateChains = 12_000, 32, 3
)

// burst is what a radio sends under one acknowledgement: a frame, or an aggregate of them.
type burst struct {
	frames    []Frame
	chains    int  // how often all its retries have failed
	delivered bool // an earlier attempt arrived, and only its ACK was lost
}

func (b *burst) to() int { return b.frames[0].To }

// queue holds the frames of one class of a radio.
type queue interface {
	// push reports false if there was no room.
	push(now time.Duration, f Frame) bool
	// pop returns nil if nothing waits.
	pop(now time.Duration) *burst
	// spent is told the airtime of each attempt.
	spent(to int, airtime time.Duration)
	// retry reports whether a burst that has failed will be tried again.
	retry(*burst) bool
}

// fifo is hwsim's queue.
type fifo []Frame

func (q *fifo) push(_ time.Duration, f Frame) bool {
	if len(*q) >= QueueLimit {
		return false
	}
	*q = append(*q, f)
	return true
}

func (q *fifo) pop(time.Duration) (b *burst) {
	if len(*q) > 0 {
		b, *q = &burst{frames: (*q)[:1:1]}, (*q)[1:]
	}
	return b
}

func (*fifo) spent(int, time.Duration) {}
func (*fifo) retry(*burst) bool        { return false }

// txqs are mac80211's queues, one for each neighbour, over the short FIFO that they share in the hardware.
type txqs struct {
	voice    bool // it is never aggregated
	stations []*txq
	bytes    int
	hardware []*burst
	drop     func(Frame)
}

// txq is fq_codel. A flow that has just begun goes before those with a backlog.
type txq struct {
	to         int
	airtime    time.Duration
	fresh, old []*flow
}

type flow struct {
	id             uint32
	frames         []waiting
	bytes, deficit int
	codel
}

type waiting struct {
	Frame
	since time.Duration
}

func (q *txqs) push(now time.Duration, f Frame) bool {
	if q.bytes+f.Size > txqBytes {
		return false
	}
	t := q.station(f.To)
	if t.isEmpty() {
		// A neighbour saves up no airtime while it is idle.
		if busy := q.next(); busy != nil {
			t.airtime = max(t.airtime, busy.airtime)
		}
	}
	t.flow(f.Flow).add(waiting{f, now})
	q.bytes += f.Size
	q.fill(now, 1)
	return true
}

func (q *txqs) station(to int) *txq {
	if i := slices.IndexFunc(q.stations, func(t *txq) bool { return t.to == to }); i >= 0 {
		return q.stations[i]
	}
	q.stations = append(q.stations, &txq{to: to})
	return q.stations[len(q.stations)-1]
}

// next returns the neighbour with frames that has had the least airtime.
func (q *txqs) next() (next *txq) {
	for _, t := range q.stations {
		if !t.isEmpty() && (next == nil || t.airtime < next.airtime) {
			next = t
		}
	}
	return next
}

// fill tops up the hardware, which has so many bursts on the air besides.
func (q *txqs) fill(now time.Duration, onAir int) {
	depth := dataDepth
	if q.voice {
		depth = voiceDepth
	}
	for t := q.next(); t != nil && len(q.hardware)+onAir < depth; t = q.next() {
		b := &burst{}
		for size := 0; size < aggregateBytes && len(b.frames) < aggregateFrames; {
			f, found := q.dequeue(now, t)
			if found {
				b.frames, size = append(b.frames, f), size+f.Size
			}
			if !found || q.voice || t.to == Broadcast {
				break
			}
		}
		if len(b.frames) > 0 {
			q.hardware = append(q.hardware, b)
		}
	}
}

func (q *txqs) pop(now time.Duration) (b *burst) {
	q.fill(now, 0)
	if len(q.hardware) > 0 {
		b, q.hardware = q.hardware[0], q.hardware[1:]
	}
	return b
}

func (q *txqs) spent(to int, airtime time.Duration) { q.station(to).airtime += airtime }

// retry puts an aggregate behind other neighbours' bursts, and ahead of its own neighbour's, whose radio would put them in order.
func (q *txqs) retry(b *burst) bool {
	b.chains++
	if len(b.frames) == 1 || b.chains == aggregateChains {
		return false
	}
	at := slices.IndexFunc(q.hardware, func(other *burst) bool { return other.to() == b.to() })
	if at < 0 {
		at = len(q.hardware)
	}
	q.hardware = slices.Insert(q.hardware, at, b)
	return true
}

func (q *txqs) dequeue(now time.Duration, t *txq) (Frame, bool) {
	for len(t.fresh)+len(t.old) > 0 {
		list := &t.fresh
		if len(t.fresh) == 0 {
			list = &t.old
		}
		f := (*list)[0]
		if f.deficit <= 0 || len(f.frames) == 0 {
			*list = (*list)[1:]
			if len(f.frames) > 0 {
				f.deficit += flowQuantum
			}
			if len(f.frames) > 0 || (list == &t.fresh && len(t.old) > 0) {
				t.old = append(t.old, f)
			}
			continue
		}
		w := f.frames[0]
		f.frames, f.bytes, q.bytes = f.frames[1:], f.bytes-w.Size, q.bytes-w.Size
		if f.drops(now, now-w.since, f.bytes) {
			q.drop(w.Frame)
			continue
		}
		f.deficit -= w.Size
		return w.Frame, true
	}
	return Frame{}, false
}

func (t *txq) isEmpty() bool {
	hasFrames := func(f *flow) bool { return len(f.frames) > 0 }
	return !slices.ContainsFunc(t.fresh, hasFrames) && !slices.ContainsFunc(t.old, hasFrames)
}

func (t *txq) flow(id uint32) *flow {
	for _, list := range [][]*flow{t.fresh, t.old} {
		if i := slices.IndexFunc(list, func(f *flow) bool { return f.id == id }); i >= 0 {
			return list[i]
		}
	}
	t.fresh = append(t.fresh, &flow{id: id, deficit: flowQuantum})
	return t.fresh[len(t.fresh)-1]
}

func (f *flow) add(w waiting) { f.frames, f.bytes = append(f.frames, w), f.bytes+w.Size }

// codel is the state of RFC 8289.
type codel struct {
	firstAbove, dropNext time.Duration
	count, lastCount     int
	dropping             bool
}

// drops decides on a frame that has waited so long, and leaves so many bytes behind it.
func (c *codel) drops(now, waited time.Duration, backlog int) bool {
	const mtu = 1500
	switch {
	case waited < codelTarget || backlog <= mtu:
		c.firstAbove, c.dropping = 0, false
		return false
	case c.firstAbove == 0:
		c.firstAbove = now + codelInterval
		return false
	case now < c.firstAbove || (c.dropping && now < c.dropNext):
		return false
	case c.dropping:
		c.count++
	default:
		lately := c.count - c.lastCount
		if lately <= 1 || now-c.dropNext >= 16*codelInterval {
			lately = 1
		}
		c.count = lately
		c.lastCount = lately
		c.dropNext = now
		c.dropping = true
	}
	c.dropNext += time.Duration(float64(codelInterval) / math.Sqrt(float64(c.count)))
	return true
}
