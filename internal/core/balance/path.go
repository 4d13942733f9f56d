package balance

import (
	"cmp"
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/base/mesh"
)

const (
	// baseWindow is the paper's threshold T (§5.2.2). A long or fast link gets more, up to maxWindow.
	baseWindow  = 12
	maxWindow   = 256
	windowSlack = 4 * time.Millisecond
	rateSpan    = 100 * time.Millisecond
	// A neighbour that takes nothing for stallAfter, beyond twice its round trip, has stalled.
	stallAfter = 60 * time.Millisecond
	// silence is how long a neighbour's last report is believed.
	silence = 500 * time.Millisecond
)

// parcel is a packet in this node's custody.
type parcel struct {
	data []byte
	mark uint32
	at   time.Time // when it was queued, or sent
}

// path is one next hop of a flow.
type path struct {
	Hop
	heard time.Time // zero until it answers, and after it has stalled
	// As it last reported.
	price  Price
	onward time.Duration
	yields bool
	ready  bool
	end    uint32

	custody  []parcel // sent, and not yet taken by the neighbour
	rescued  []uint32 // marks that have since gone another way
	progress time.Time
	rtt      time.Duration
	leastRTT time.Duration
	rate     float64 // packets a second that the neighbour takes
	taken    int
	since    time.Time
	// rival is the rate, in bytes a second, of the slowest busy flow that the kernel sends this way.
	rival float64
}

func (p *path) window() int {
	return min(baseWindow+int(p.rate*(p.leastRTT*5/4+windowSlack).Seconds()), maxWindow)
}

// delay is how long a packet that is sent now will be on its way.
func (p *path) delay() time.Duration { return p.rtt + p.onward }

func (p *path) measure(rtt time.Duration) {
	p.rtt = max(rtt, time.Microsecond)
	if p.leastRTT == 0 || p.rtt < p.leastRTT {
		p.leastRTT = p.rtt
	}
}

func (p *path) send(now time.Time, c parcel) {
	c.at = now
	if len(p.custody) == 0 {
		p.progress = now
	}
	p.custody = append(p.custody, c)
}

// relieve ends the custody of the packets up to the last that is marked. A link
// keeps its order, so those before it have arrived, or never will (§5.2.1).
func (p *path) relieve(now time.Time, m Message) {
	for _, mark := range slices.Backward(m.Marks) {
		if i := slices.IndexFunc(p.custody, func(c parcel) bool { return c.mark == mark }); i >= 0 {
			p.measure(now.Sub(p.custody[i].at) - m.Held)
			p.custody, p.taken, p.progress = slices.Delete(p.custody, 0, i+1), p.taken+i+1, now
			break
		}
	}
	if span := now.Sub(p.since); span >= rateSpan {
		p.rate, p.taken, p.since = (p.rate+float64(p.taken)/span.Seconds())/2, 0, now
	}
}

func (p *path) stallsAt() time.Time {
	if len(p.custody) == 0 {
		return time.Time{}
	}
	return p.progress.Add(2*cmp.Or(p.rtt, silence/2) + stallAfter)
}

// follow brings the paths into line with routing. A packet on its way over one that has gone is let go.
func (f *flow) follow(hops []Hop) {
	same := slices.EqualFunc(f.paths, hops, func(p *path, h Hop) bool { return p.Hop == h })
	if same {
		return
	}
	var paths []*path
	for _, hop := range hops {
		p := f.path(hop.Link)
		if p == nil || slices.Contains(paths, p) {
			p = &path{}
		}
		p.Hop, paths = hop, append(paths, p)
	}
	f.paths = paths
}

func (f *flow) path(link mesh.Link) *path {
	if i := slices.IndexFunc(f.paths, func(p *path) bool { return p.Link == link }); i >= 0 {
		return f.paths[i]
	}
	return nil
}

// works is false of a failed link, whose price is infinite, and of a path that leaves the mesh at another node.
func (f *flow) works(now time.Time, p *path) bool {
	return p.Up && now.Sub(p.heard) < silence && p.price != Infinite && p.end == f.tally.End && (p.ready || !f.carrying)
}

func (f *flow) working(now time.Time) (count int) {
	for _, p := range f.paths {
		if f.works(now, p) {
			count++
		}
	}
	return count
}

// rescue gives up on a path's neighbour. What it has not taken goes to the front of the queue, if another path works.
func (b *Balancer) rescue(now time.Time, f *flow, p *path) {
	p.rtt = max(p.rtt, now.Sub(p.progress))
	p.heard = (time.Time{})
	if f.carrying && f.working(now) > 0 {
		p.rescued = p.rescued[:0]
		for _, c := range p.custody {
			p.rescued = append(p.rescued, c.mark)
		}
		b.counts.Rescued += uint64(len(p.custody))
		f.queue = append(p.custody, f.queue...)
	}
	p.custody = nil
}

// Failed takes a packet that the radio has given up on, and reports whether
// another path has it in hand. If not, it is for salvage.
func (b *Balancer) Failed(now time.Time, link mesh.Link, packet []byte) bool {
	s, err := parseSegment(packet)
	f := b.flow(s.Flow)
	if err != nil || f == nil || s.bare() || f.path(link) == nil {
		return false
	}
	p := f.path(link)
	i := slices.IndexFunc(p.custody, func(c parcel) bool { return c.mark == s.mark })
	if i < 0 || !slices.ContainsFunc(f.paths, func(other *path) bool { return other != p && f.works(now, other) }) {
		return slices.Contains(p.rescued, s.mark)
	}
	f.queue = slices.Insert(f.queue, 0, p.custody[i])
	p.custody = slices.Delete(p.custody, i, i+1)
	b.counts.Rescued++
	return true
}
