package balance

import (
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/deadline"
	"github.com/ulfra/ulfra/monitor"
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
)

type waiting struct {
	segment
	id    uint32
	at    time.Time
	early bool // it has been delivered, ahead of the gap
}

// stream is one connection.
type stream struct {
	ports    uint32
	next     uint32
	buffer   []waiting // in order
	furthest map[monitor.Key]uint32
	progress time.Time // when a packet last came in its turn
}

// sorter puts each of a flow's connections in order.
type sorter struct {
	streams  []*stream
	advanced uint32
	// mean and deviation are A and D of (16), of the time that a gap takes to fill.
	mean, deviation time.Duration
}

func newSorter() *sorter { return &sorter{mean: mostPatience} }

func (o *sorter) patience() time.Duration {
	return min(max(o.mean+4*o.deviation, leastPatience), mostPatience)
}

// stream returns nil if the table is full of connections that have packets waiting.
func (o *sorter) stream(now time.Time, s segment) *stream {
	oldest := -1
	for i, c := range o.streams {
		if c.ports == s.ports {
			return c
		}
		if len(c.buffer) == 0 && (oldest < 0 || c.progress.Before(o.streams[oldest].progress)) {
			oldest = i
		}
	}
	if len(o.streams) >= MaxConnections {
		if oldest < 0 {
			return nil
		}
		o.streams = slices.Delete(o.streams, oldest, oldest+1)
	}
	c := &stream{ports: s.ports, next: s.first, furthest: map[monitor.Key]uint32{}, progress: now}
	o.streams = append(o.streams, c)
	return c
}

func (o *sorter) held() (packets int) {
	for _, c := range o.streams {
		packets += len(c.buffer)
	}
	return packets
}

// reopen forgets an earlier connection between the same ports.
func (b *Balancer) reopen(o *sorter, s segment) {
	if i := slices.IndexFunc(o.streams, func(c *stream) bool { return c.ports == s.ports }); i >= 0 {
		b.empty(o, o.streams[i])
		o.streams = slices.Delete(o.streams, i, i+1)
	}
}

func (b *Balancer) sort(now time.Time, f *flow, s segment, id uint32, sender *upstream) {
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
	}
	if after(s.first, c.next) && f.carrying {
		at := len(c.buffer)
		for at > 0 && after(c.buffer[at-1].first, s.first) {
			at--
		}
		c.buffer = slices.Insert(c.buffer, at, waiting{segment: s, id: id, at: now})
		b.counts.Reordered++
		return
	}
	if b.pass(id); !after(s.end, c.next) {
		return // sent again, or given up for lost
	}
	if len(c.buffer) > 0 {
		lasted := now.Sub(c.stalledSince())
		o.deviation += ((lasted - o.mean).Abs() - o.deviation) / 4
		o.mean += (lasted - o.mean) / 8
	}
	c.progress = now
	b.advance(o, c, s.end)
}

// advance moves a connection on to a number, and delivers what is then in order.
func (b *Balancer) advance(o *sorter, c *stream, to uint32) {
	done := 0
	for ; done < len(c.buffer) && !after(c.buffer[done].first, to); done++ {
		w := c.buffer[done]
		if !w.early {
			b.pass(w.id)
		}
		if after(w.end, to) {
			to = w.end
		}
	}
	o.advanced += to - c.next
	c.next, c.buffer = to, slices.Delete(c.buffer, 0, done)
}

func (b *Balancer) empty(o *sorter, c *stream) {
	for len(c.buffer) > 0 {
		b.advance(o, c, c.buffer[0].first)
	}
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
	return index, deadline.Earliest(since.Add(o.patience()), c.buffer[index].at.Add(longestHold))
}

// isLost is §5.3.1: every path has brought a later packet, and each keeps its order.
func (f *flow) isLost(now time.Time, c *stream) bool {
	for _, u := range f.upstreams {
		if now.Sub(u.last) >= inUse {
			continue
		}
		if last, seen := c.furthest[u.link]; !seen || !after(last, c.buffer[0].first) || u.flags&Mixed != 0 {
			return false
		}
	}
	return true
}

// closeGap takes one step with a connection's first gap, and reports whether it did.
func (b *Balancer) closeGap(now time.Time, f *flow, c *stream) bool {
	index, at := f.sorter.due(c)
	switch {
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
	b.advance(f.sorter, c, c.buffer[0].first)
	return true
}
