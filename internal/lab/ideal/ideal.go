// Package ideal plays a scene with a router that knows it: at each moment every node knows which links work, and which
// of its packets have arrived. It sends no frame of its own, and cannot see ahead.
// What it still loses in time is the radio's, and the scene's.
package ideal

import (
	"math"
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/lab/judge"
	"github.com/ulfra/ulfra/internal/lab/medium"
	"github.com/ulfra/ulfra/internal/lab/scene"
)

const (
	// tick is how often the router looks at the links, and so the precision of what it finds.
	tick    = time.Millisecond
	headers = 28
	far     = math.MaxInt
)

// Rate adds the recoveries to the scores of a scene's flows, and their bounds.
// The flows began at the medium's time start, from which fades count.
func Rate(s scene.Scene, start time.Duration, scores []judge.Score) {
	failures := s.FailureTimes()
	if len(failures) == 0 || len(scores) != len(s.Flows) {
		return
	}
	for i, f := range play(s, start) {
		scores[i].Recoveries = scores[i].Recover(failures, f.Interval(), f.pathless)
		scores[i].Bounds = f.judge.Score(s.Duration).Recover(failures, f.Interval(), f.pathless)
	}
}

// Delays returns, for each flow, how long each packet takes it. One that never arrives takes the whole scene.
func Delays(s scene.Scene, start time.Duration) (delays [][]time.Duration) {
	for _, f := range play(s, start) {
		delays = append(delays, f.delays)
	}
	return delays
}

type packet struct {
	number int
	at     int // the node that has it
	to     int // the neighbour that it has been sent to, if any
}

type flow struct {
	scene.Flow
	judge    *judge.Judge
	sent     int
	packets  []*packet // that have yet to arrive, oldest first
	hops     []int     // from each node to the flow's end, over the links that work
	next     []int     // each node's last next hop
	pathless []judge.Span
	delays   []time.Duration
}

type router struct {
	scene      scene.Scene
	air        *medium.Medium
	start, now time.Duration
	flows      []*flow
	neighbours [][]int
	inRadio    map[radioQueue]int // frames
}

type radioQueue struct {
	from, to int
	access   medium.Access
}

func play(s scene.Scene, start time.Duration) []*flow {
	r := &router{scene: s, start: start, neighbours: make([][]int, s.Nodes+1), inRadio: map[radioQueue]int{}}
	r.air = medium.New(s, r)
	for _, o := range s.Outages {
		o.At += start
		r.air.Add(o)
	}
	for _, f := range s.Flows {
		r.flows = append(r.flows, &flow{
			Flow: f, judge: judge.New(int(s.Duration/f.Interval()), s.FailureTimes()), hops: make([]int, s.Nodes+1), next: make([]int, s.Nodes+1),
		})
	}
	for at := time.Duration(0); at < s.Duration+judge.Grace; at += tick {
		for due, pending := r.air.Due(); pending && due <= start+at; due, pending = r.air.Due() {
			r.now = due
			r.air.Advance(due)
		}
		r.now = start + at
		for node := 1; node <= s.Nodes; node++ {
			r.neighbours[node] = r.air.AppendWorking(r.neighbours[node][:0], node, r.now)
		}
		for i := range r.flows {
			r.serve(i, at)
		}
	}
	return r.flows
}

func (r *router) serve(index int, at time.Duration) {
	f := r.flows[index]
	r.findPaths(f)
	if last := len(f.pathless) - 1; f.hops[f.From] == far && last >= 0 && f.pathless[last].Until == at {
		f.pathless[last].Until += tick
	} else if f.hops[f.From] == far {
		f.pathless = append(f.pathless, judge.Span{From: at, Until: at + tick})
	}
	for ; time.Duration(f.sent)*f.Interval() <= at && f.sent < int(r.scene.Duration/f.Interval()); f.sent++ {
		f.packets = append(f.packets, &packet{number: f.sent, at: f.From})
		f.delays = append(f.delays, r.scene.Duration)
	}
	for _, p := range f.packets {
		r.forward(index, p)
	}
}

func (r *router) findPaths(f *flow) {
	frontier := []int{f.To}
	switch f.To {
	case scene.Internet:
		frontier = slices.Clone(r.scene.Gateways)
	case scene.Server:
		frontier = slices.Clone(r.scene.Servers)
	}
	for node := range f.hops {
		f.hops[node] = far
	}
	for _, end := range frontier {
		f.hops[end] = 0
	}
	for ; len(frontier) > 0; frontier = frontier[1:] {
		for _, n := range r.neighbours[frontier[0]] {
			if f.hops[n] == far {
				f.hops[n], frontier = f.hops[frontier[0]]+1, append(frontier, n)
			}
		}
	}
}

// forward sends a packet on, unless it is on its way over a link that works.
// It takes the first category in which no frames for a broken link would keep it waiting.
func (r *router) forward(index int, p *packet) {
	f, working := r.flows[index], r.neighbours[p.at]
	if f.hops[p.at] == far || slices.Contains(working, p.to) {
		return
	}
	isCloser := func(n int) bool { return f.hops[n] < f.hops[p.at] }
	if !slices.Contains(working, f.next[p.at]) || !isCloser(f.next[p.at]) {
		i := slices.IndexFunc(working, isCloser)
		if i < 0 {
			return
		}
		f.next[p.at] = working[i]
	}
	p.to = f.next[p.at]
	var jammed [medium.Voice + 1]bool
	for q := range r.inRadio {
		jammed[q.access] = jammed[q.access] || (q.from == p.at && !slices.Contains(working, q.to))
	}
	access := medium.BestEffort
	for access < medium.Voice && jammed[access] {
		access++
	}
	if r.air.Send(r.now,
		medium.Frame{From: p.at, To: p.to, Size: f.Size + headers, Access: access, Flow: uint32(index), Cookie: uint64(p.number)}) {
		r.inRadio[radioQueue{p.at, p.to, access}]++
	}
}

// find returns the place of a frame's packet, or -1 if that has gone another way.
func (r *router) find(frame medium.Frame) (*flow, int) {
	f := r.flows[frame.Flow]
	return f, slices.IndexFunc(f.packets, func(p *packet) bool {
		return uint64(p.number) == frame.Cookie && p.at == frame.From && p.to == frame.To
	})
}

// Deliver implements medium.Radios.
func (r *router) Deliver(to int, frame medium.Frame) {
	f, i := r.find(frame)
	switch {
	case i < 0:
	case f.hops[to] == 0:
		f.delays[f.packets[i].number] = r.now - r.start - time.Duration(f.packets[i].number)*f.Interval()
		f.judge.Receive(r.now-r.start, judge.Payload(f.packets[i].number, 0, 0))
		f.packets = slices.Delete(f.packets, i, i+1)
	default:
		f.packets[i].at, f.packets[i].to = to, medium.Nobody
		r.forward(int(frame.Flow), f.packets[i])
	}
}

// Report implements medium.Radios.
func (r *router) Report(frame medium.Frame, status medium.Status) {
	link := radioQueue{frame.From, frame.To, frame.Access}
	r.inRadio[link]--
	if r.inRadio[link] == 0 {
		delete(r.inRadio, link)
	}
	if f, i := r.find(frame); i >= 0 && status.Dropped {
		f.packets = slices.Delete(f.packets, i, i+1) // to send it again would feed a full queue
	} else if i >= 0 {
		f.packets[i].to = medium.Nobody
	}
}
