package medium

import (
	"math"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/lab/scene"
)

// world says who hears whom, and when. It must be asked in the order of time.
type world struct {
	scene    scene.Scene
	audience [][]int               // by sender
	links    map[[2]int]scene.Link // by sender and receiver
	outages  [][]scene.Outage      // by node
	fades    map[[2]int]*fader
	crowd    *crowd        // nil if nothing moves
	setOut   time.Duration // when the robot of a patrol does
}

func newWorld(s scene.Scene) *world {
	w := &world{
		scene: s, audience: make([][]int, s.Nodes+1), links: map[[2]int]scene.Link{},
		outages: make([][]scene.Outage, s.Nodes+1), fades: map[[2]int]*fader{},
	}
	for _, l := range s.Pairs() {
		w.audience[l.A], w.links[[2]int{l.A, l.B}] = append(w.audience[l.A], l.B), l
		if !l.OneWay {
			w.audience[l.B], w.links[[2]int{l.B, l.A}] = append(w.audience[l.B], l.A), l
		}
	}
	if s.Movement.Range > 0 {
		w.crowd = newCrowd(s)
	}
	return w
}

// channels returns those on which a node sends.
func (w *world) channels(node int) (channels []int) {
	for _, n := range w.audience[node] {
		channels = append(channels, w.links[[2]int{node, n}].Channel)
	}
	if len(channels) == 0 {
		return []int{0}
	}
	slices.Sort(channels)
	return slices.Compact(channels)
}

func (w *world) hearsOn(channel, from, to int, at time.Duration) bool {
	return w.links[[2]int{from, to}].Channel == channel && w.hears(from, to, at)
}

func (w *world) restore(now time.Duration) {
	for _, outages := range w.outages {
		for i, o := range outages {
			if o.Covers(now) {
				outages[i].For = now - o.At
			}
		}
	}
}

func (w *world) add(o scene.Outage) { w.outages[o.Node] = append(w.outages[o.Node], o) }

// inRange returns the nodes that can hear one, outages and fades aside.
func (w *world) inRange(node int, at time.Duration) []int {
	if w.crowd != nil {
		return w.crowd.near(node, at)
	}
	if w.scene.Patrol.Range > 0 {
		return slices.DeleteFunc(slices.Clone(w.audience[node]), func(n int) bool { return w.signal(node, n, at) < faintest })
	}
	return w.audience[node]
}

// faintest is the mean signal at which one frame in fifty still arrives.
const faintest = scene.Edge - 6

// signal returns a link's mean in dBm, or zero if the scene gives none.
func (w *world) signal(from, to int, at time.Duration) float64 {
	if w.scene.Patrol.Range > 0 {
		return w.scene.PatrolSignal(from, to, at-w.setOut)
	}
	return w.links[[2]int{from, to}].Signal
}

// suffers reports whether a node has an outage of a kind towards a peer. The empty kind is a silence.
func (w *world) suffers(node, peer int, kind scene.OutageKind, at time.Duration) bool {
	w.outages[node] = slices.DeleteFunc(w.outages[node], func(o scene.Outage) bool { return at-o.At >= o.For })
	return slices.ContainsFunc(w.outages[node], func(o scene.Outage) bool {
		return o.Kind == kind && (o.Peer == 0 || o.Peer == peer) && o.Covers(at)
	})
}

// either is suffers for the two ends of a link.
func (w *world) either(a, b int, kind scene.OutageKind, at time.Duration) bool {
	return w.suffers(a, b, kind, at) || w.suffers(b, a, kind, at)
}

// joined is the truth about a link: it is there, though it may be fading.
func (w *world) joined(from, to int, at time.Duration) bool {
	return slices.Contains(w.inRange(from, at), to) && !w.either(from, to, "", at) && !w.suffers(from, to, scene.OneWay, at)
}

func (w *world) hears(from, to int, at time.Duration) bool {
	return w.joined(from, to, at) && !w.fading(from, to, at)
}

func (w *world) fading(a, b int, at time.Duration) bool {
	if w.scene.Fades.Every == 0 {
		return false
	}
	// Each link draws by itself, so its fades are the same whatever is sent over it.
	key := [2]int{min(a, b), max(a, b)}
	f := w.fades[key]
	if f == nil {
		f = &fader{Fades: w.scene.Fades, random: rand.New(rand.NewPCG(w.scene.Seed, uint64(key[0])<<32|uint64(key[1])))}
		w.fades[key] = f
	}
	return f.covers(at)
}

// fader is the current, or next, fade of one link.
type fader struct {
	scene.Fades
	random     *rand.Rand
	start, end time.Duration
}

func (f *fader) covers(at time.Duration) bool {
	for at >= f.end {
		pause := f.Every
		if f.random.Float64() < f.Again {
			pause = f.Pause
		}
		f.start = f.end + time.Duration(f.random.ExpFloat64()*float64(pause))
		f.end = f.start + 1 + time.Duration(float64(f.Median)*math.Exp(f.Spread*f.random.NormFloat64()))
	}
	return at >= f.start
}
