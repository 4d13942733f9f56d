package balance

import (
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/base/deadline"
	"github.com/ulfra/ulfra/internal/base/mesh"
)

// This file is the paper's §4.2 and §5.3.1, at a flow's last node.

const (
	// Patience with a gap stays under the 200 ms that Linux adds to its retransmission timeout.
	leastPatience = 80 * time.Millisecond
	mostPatience  = 180 * time.Millisecond
	// longestHold bounds the wait of a packet whose gap is being filled.
	longestHold = time.Second
	// dupAcks packets past a gap make TCP send it again, so it is waited for no longer.
	dupAcks = 3
	// inUse is how long a path counts as one that a missing packet may be on.
	inUse = 500 * time.Millisecond
	// Under fades a path does not keep its order. So after a packet has come later than
	// jitter, each gap gets all the patience for the time of wariness.
	jitter   = 20 * time.Millisecond
	wariness = 10 * time.Second
)

type waiting struct {
	segment
	id    uint32
	at    time.Time
	from  *prevHop // nil if unknown
	early bool     // it has been delivered, ahead of the gap
}

// stream is one connection.
type stream struct {
	ports    uint32
	next     uint32
	buffer   []waiting // in order
	repeats  []waiting // sent again, and waiting for those that were sent before
	stamp    uint32    // of the last that was delivered in its turn
	furthest map[mesh.Link]uint32
	progress time.Time // when a packet last came in its turn
}

// sorter puts each of a flow's connections in order.
type sorter struct {
	streams []*stream
	arrived uint32 // bytes, that were no repeats
	// mean and deviation are A and D of (16), of the time that a gap takes to fill.
	mean, deviation time.Duration
	wary            time.Time
}

func newSorter() *sorter { return &sorter{mean: mostPatience} }

func (o *sorter) patience(since time.Time) time.Duration {
	if since.Before(o.wary) {
		return mostPatience
	}
	return min(max(o.mean+4*o.deviation, leastPatience), mostPatience)
}

// stream returns nil if the table is full of connections that have packets waiting.
func (o *sorter) stream(now time.Time, s segment) *stream {
	oldest := -1
	for i, c := range o.streams {
		if c.ports == s.ports {
			return c
		}
		if len(c.buffer)+len(c.repeats) == 0 && (oldest < 0 || c.progress.Before(o.streams[oldest].progress)) {
			oldest = i
		}
	}
	if len(o.streams) >= MaxConnections {
		if oldest < 0 {
			return nil
		}
		o.streams = slices.Delete(o.streams, oldest, oldest+1)
	}
	c := &stream{ports: s.ports, next: s.first, furthest: map[mesh.Link]uint32{}, progress: now}
	o.streams = append(o.streams, c)
	return c
}

func (o *sorter) held() (packets int) {
	for _, c := range o.streams {
		packets += len(c.buffer) + len(c.repeats)
	}
	return packets
}

// reopen forgets an earlier connection between the same ports.
func (b *Balancer) reopen(o *sorter, s segment) {
	if i := slices.IndexFunc(o.streams, func(c *stream) bool { return c.ports == s.ports }); i >= 0 {
		b.empty(o.streams[i])
		o.streams = slices.Delete(o.streams, i, i+1)
	}
}

func (b *Balancer) sort(now time.Time, f *flow, s segment, id uint32, sender *prevHop) {
	o := f.sorter
	c := o.stream(now, s)
	if c == nil {
		b.overflow(now, f)
		b.pass(id)
		return
	}
	if sender != nil {
		if last, seen := c.furthest[sender.link]; !seen || after(s.end, last) {
			c.furthest[sender.link] = s.end
		}
		if len(c.furthest) > MaxPrevHops {
			clear(c.furthest) // some have gone
		}
	}
	if after(s.end, c.next) {
		o.arrived += s.end - s.first
	}
	w := waiting{segment: s, id: id, at: now, from: sender}
	if after(s.first, c.next) && f.carrying {
		at := len(c.buffer)
		for at > 0 && after(c.buffer[at-1].first, s.first) {
			at--
		}
		c.buffer = slices.Insert(c.buffer, at, w)
		b.counts.Reordered++
		return
	}
	if !after(s.end, c.next) {
		late := s.stamp != 0 && after(c.stamp, s.stamp+uint32(jitter.Milliseconds()))
		if late {
			o.wary = now.Add(wariness)
		}
		if (s.stamp != 0 && after(c.stamp, s.stamp)) || !f.carrying || s.flags&rst != 0 {
			b.pass(id)
		} else {
			c.repeats = append(c.repeats, w)
		}
		return
	}
	b.deliver(c, w)
	if len(c.buffer) > 0 {
		lasted := now.Sub(c.stalledSince())
		o.deviation += ((lasted - o.mean).Abs() - o.deviation) / 4
		o.mean += (lasted - o.mean) / 8
	}
	c.progress = now
	b.advance(c, s.end)
}

// deliver first lets go the repeats that were sent before the packet. One that went
// sooner would have RACK (RFC 8985) take all that it had overtaken for lost. Without
// timestamps, a repeat is known to be older than the next packet on its own path.
func (b *Balancer) deliver(c *stream, w waiting) {
	c.repeats = slices.DeleteFunc(c.repeats, func(r waiting) bool {
		older := r.from == w.from && !r.at.After(w.at)
		if r.stamp != 0 && w.stamp != 0 {
			older = after(w.stamp, r.stamp)
		}
		if older {
			b.pass(r.id)
		}
		return older
	})
	c.stamp = w.stamp
	b.pass(w.id)
}

// repeatDue is for one that nothing follows.
func (c *stream) repeatDue() time.Time {
	if len(c.repeats) == 0 {
		return time.Time{}
	}
	return c.repeats[0].at.Add(maxSkew)
}

// advance moves a connection on to a number, and delivers what is then in order.
func (b *Balancer) advance(c *stream, to uint32) {
	done := 0
	for ; done < len(c.buffer) && !after(c.buffer[done].first, to); done++ {
		w := c.buffer[done]
		if !w.early {
			b.deliver(c, w)
		}
		if after(w.end, to) {
			to = w.end
		}
	}
	c.next, c.buffer = to, slices.Delete(c.buffer, 0, done)
}

func (b *Balancer) empty(c *stream) {
	for len(c.buffer) > 0 {
		b.advance(c, c.buffer[0].first)
	}
	for _, r := range c.repeats {
		b.pass(r.id)
	}
	c.repeats = nil
}

func (c *stream) stalledSince() time.Time {
	if c.progress.After(c.buffer[0].at) {
		return c.progress
	}
	return c.buffer[0].at
}

// due returns the first packet that still waits, and when it is to go ahead of the
// gap. While the gap shrinks TCP gets its ACKs, so the time counts from the last progress.
func (o *sorter) due(c *stream) (index int, at time.Time) {
	index = slices.IndexFunc(c.buffer, func(w waiting) bool { return !w.early })
	if index < 0 {
		return index, at
	}
	since := c.buffer[index].at
	if c.progress.After(since) {
		since = c.progress
	}
	return index, deadline.Earliest(since.Add(o.patience(since)), c.buffer[index].at.Add(longestHold))
}

// isLost is §5.3.1: every path has brought a later packet, and each keeps its order.
func (f *flow) isLost(now time.Time, c *stream) bool {
	for _, u := range f.prevHops {
		if now.Sub(u.last) >= inUse {
			continue
		}
		if last, seen := c.furthest[u.link]; !seen || !after(last, c.buffer[0].first) || u.flags&Mixed != 0 {
			return false
		}
	}
	return f.prevHopSays(Carrying) && !now.Before(f.sorter.wary)
}

// closeGap takes one step with a connection's first gap or repeat, and reports whether it did.
func (b *Balancer) closeGap(now time.Time, f *flow, c *stream) bool {
	index, at := f.sorter.due(c)
	switch {
	case deadline.Due(c.repeatDue(), now):
		b.pass(c.repeats[0].id)
		c.repeats = c.repeats[1:]
		return true
	case len(c.buffer) == 0:
		return false
	case f.isLost(now, c):
		b.counts.GapsLost++
	case !deadline.Due(at, now):
		return false
	case index+1 < dupAcks:
		c.buffer[index].early = true
		b.pass(c.buffer[index].id)
		return true
	default:
		b.counts.GapsExpired++
	}
	b.advance(c, c.buffer[0].first)
	return true
}
