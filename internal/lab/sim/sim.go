// Package sim is the lab's tier in virtual time. It runs ulfrad's node, through the same
// executor, on the lab's medium, with a small model in the kernel's place. A seed gives the same run every time.
package sim

import (
	"cmp"
	"container/heap"
	"context"
	"math"
	"math/rand/v2"
	"time"

	"github.com/ulfra/ulfra/driverhooks/feedback"
	"github.com/ulfra/ulfra/internal/core/control"
	"github.com/ulfra/ulfra/internal/core/multipath"
	"github.com/ulfra/ulfra/internal/lab/judge"
	"github.com/ulfra/ulfra/internal/lab/medium"
	"github.com/ulfra/ulfra/internal/lab/scene"
	"github.com/ulfra/ulfra/salvage/backlog"
	"github.com/ulfra/ulfra/veto"
)

// Scheme is how every node detects and responds.
type Scheme struct {
	LFN veto.Timeout
	// Feedback is the source, as in ulfrad's setting. If it is empty, the driver's word on each frame stands.
	Feedback  feedback.Source
	Hello     time.Duration // the interval of hellos, where they are used; zero for the default
	Counters  bool          // the driver gives station counters, and the status of probes alone
	Salvage   bool
	Multipath multipath.Mode // but for Redundant, whose copies only a kernel makes
	// Segments sends the flows as TCP, at their constant rates and with no ACKs. Nothing else is balanced.
	Segments bool
	MaxAge   backlog.MaxAge
	// Passive is the paper's design: no probes, and no hold on a suspect link,
	// so that only later traffic can bring a veto.
	Passive  bool
	Daemon   Daemon // if set, it takes AODV's place
	Bypass   bool
	Disorder Disorder
}

// firstSource is the best that a device could open.
func (s Scheme) firstSource() feedback.Source {
	switch {
	case s.Feedback == feedback.Hello || s.Feedback == feedback.Probe:
		return s.Feedback
	case s.Feedback == feedback.NL80211 || s.Counters:
		return feedback.NL80211
	}
	return feedback.Monitor
}

func (s Scheme) helloInterval() time.Duration { return cmp.Or(s.Hello, feedback.DefaultHelloInterval) }

// Result is the outcome of a run. Unlike a daemon, the lab knows which
// detections were false: those of a link that was only fading.
type Result struct {
	judge.Score
	control.Verdicts
	Flows                      []judge.Score
	Reactions                  []medium.Reaction
	RouteErrors                uint64
	Nodes                      []control.Stats   // from node 1
	Feedback                   []feedback.Source // in use at the end, by node
	LastArrivals               []time.Duration   // by flow
	Frames                     [medium.Classes]int
	Misdelivered, Untranslated int
	Unicasts                   int             // data frames
	FailedFrames               []time.Duration // when a data frame failed on a link that was there
	FalseAlarms                int
	TrueAlarms                 int
	TimeToDeclare              time.Duration // from the first failed frame, summed over TrueAlarms

	// The model's own counts: packets that the filter has held, those still in its queues, and what Disorder has done.
	Queued, StillQueued      int
	LargestBatch, LostOrders int
	// FalseRecoveries are the times that a link was taken for up while it was not there.
	FalseRecoveries int
	// PacketsRead are those that the nodes have read from their logs.
	PacketsRead int
	Purged      int // frames
	// Faults are those that the nodes have found, and Standing those that are left at the end.
	Faults   []Found
	Standing []control.Failure
}

// Found is a fault that a node has found.
type Found struct {
	Node  int
	At    time.Duration
	Fault control.Fault
}

var epoch = time.Unix(1_000_000, 0)

type world struct {
	scene       scene.Scene
	scheme      Scheme
	random      *rand.Rand
	now         time.Duration
	air         *medium.Medium
	hosts       []*host
	judges      []*judge.Judge
	connections map[int]*connection // by flow
	links       []scene.Link        // that the daemons may use
	beliefs     map[pair]*belief
	agenda      agenda
	posted      int
	result      Result
	fault       error // of a node, against the rules of the kernel
}

// Run plays a scene.
func Run(ctx context.Context, s scene.Scene, scheme Scheme) (Result, error) {
	w := &world{
		scene: s, scheme: scheme, random: rand.New(rand.NewPCG(s.Seed, 4+s.Draw<<8)),
		hosts: make([]*host, s.Nodes+1), connections: map[int]*connection{},
	}
	w.air = medium.New(s, w)
	for _, o := range s.Outages {
		w.air.Add(o)
	}
	for _, f := range s.Faults {
		w.air.Spoil(f)
	}
	for number := 1; number <= s.Nodes; number++ {
		w.hosts[number] = newHost(w, number)
	}
	if scheme.Daemon != (Daemon{}) {
		w.startDaemons()
	}
	w.result.LastArrivals = make([]time.Duration, len(s.Flows))
	for i, f := range s.Flows {
		packets := int(s.Duration / f.Interval())
		w.judges = append(w.judges, judge.New(packets, s.FailureTimes()))
		if f.TCP {
			w.connections[i] = w.connect(i, f, packets)
		} else {
			w.repeat(0, packets, f.Interval, func(number int) { w.hosts[f.From].originate(i, f, number) })
		}
		if f.Withdraw > 0 {
			w.hosts[f.From].pin(f)
		}
	}
	for turn := 0; w.advance(s.Duration + judge.Grace); turn++ {
		if turn%4096 == 0 && ctx.Err() != nil {
			return Result{}, ctx.Err()
		}
	}
	for i, j := range w.judges {
		if c := w.connections[i]; c != nil && !c.open {
			j.Break()
		}
		scoreAt := j.Score
		if s.Flows[i].TCP {
			scoreAt = j.ScoreConnection
		}
		score := scoreAt(s.Duration)
		w.result.Score.Add(score)
		w.result.Flows = append(w.result.Flows, score)
	}
	for _, h := range w.hosts[1:] {
		stats := h.node.Stats()
		w.result.Verdicts.Add(stats.Verdicts)
		w.result.Nodes = append(w.result.Nodes, *stats)
		w.result.Feedback = append(w.result.Feedback, h.chosen.Source)
		w.result.RouteErrors += h.routing.routeErrors()
		w.result.Standing = append(w.result.Standing, h.node.Status().Faults...)
		w.result.StillQueued += len(h.queue)
	}
	w.result.Reactions = w.air.Reactions()
	return w.result, w.fault
}

func (w *world) arrive(flow int, payload []byte) {
	w.judges[flow].Receive(w.now, payload)
	w.result.LastArrivals[flow] = w.now
}

// within draws a time below the limit, or zero if there is none.
func (w *world) within(limit time.Duration) time.Duration {
	if limit <= 0 {
		return 0
	}
	return time.Duration(w.random.Int64N(int64(limit)))
}

func (w *world) every(interval time.Duration, do func()) {
	w.repeat(w.within(interval), math.MaxInt, func() time.Duration { return interval }, func(int) { do() })
}

// advance does the next thing, if that comes by the end.
func (w *world) advance(end time.Duration) bool {
	due, onAir := w.air.Due()
	switch {
	case onAir && due <= end && (len(w.agenda) == 0 || due < w.agenda[0].at):
		w.now = due
		w.air.Advance(due)
	case len(w.agenda) > 0 && w.agenda[0].at <= end:
		next := heap.Pop(&w.agenda).(appointment)
		w.now = next.at
		next.do()
	default:
		return false
	}
	return true
}

func (w *world) clock() time.Time { return epoch.Add(w.now) }

func (w *world) post(at time.Duration, do func()) {
	w.posted++
	heap.Push(&w.agenda, appointment{max(at, w.now), w.posted, do})
}

func (w *world) repeat(first time.Duration, times int, pause func() time.Duration, do func(turn int)) {
	turn := 0
	var again func()
	again = func() {
		if turn < times {
			do(turn)
			turn++
			w.post(w.now+pause(), again)
		}
	}
	w.post(first, again)
}

// Deliver implements medium.Radios.
func (w *world) Deliver(to int, f medium.Frame) { w.hosts[to].receive(f) }

// Report implements medium.Radios.
func (w *world) Report(f medium.Frame, status medium.Status) {
	w.hosts[f.From].report(f, status)
}

type appointment struct {
	at    time.Duration
	order int
	do    func()
}

type agenda []appointment

func (a agenda) Len() int      { return len(a) }
func (a agenda) Swap(i, j int) { a[i], a[j] = a[j], a[i] }
func (a *agenda) Push(x any)   { *a = append(*a, x.(appointment)) }

func (a agenda) Less(i, j int) bool {
	return a[i].at < a[j].at || (a[i].at == a[j].at && a[i].order < a[j].order)
}

func (a *agenda) Pop() any {
	last := (*a)[len(*a)-1]
	*a = (*a)[:len(*a)-1]
	return last
}
