package balance

import (
	"fmt"
	"math"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/ulfra/ulfra/internal/proto/ippacket"
)

// figure1 is the paper's network, with its fluid model: reports cost nothing and
// take no time, and a source sends at the rate that (5) gives for U(y) = -144/y.
type figure1 struct {
	now    time.Time
	nodes  [7]*Balancer
	queues map[[2]int][][]byte
	credit map[[2]int]float64
}

// A tick is a twentieth of the paper's unit of time.
const (
	tick         = 100 * time.Microsecond
	ticksPerUnit = 20
)

var capacities = map[[2]int]float64{{1, 2}: 100, {1, 3}: 100, {2, 4}: 2, {3, 5}: 4, {4, 6}: 100, {5, 6}: 100}

func newFigure1() *figure1 {
	n := &figure1{now: start, queues: map[[2]int][][]byte{}, credit: map[[2]int]float64{}}
	for node, next := range [][]int{1: {2, 3}, 2: {4}, 3: {5}, 4: {6}, 5: {6}, 6: nil} {
		n.nodes[node] = New(func(destination netip.Addr, hops []Hop) ([]Hop, bool) {
			if destination == address(node) {
				return hops, true
			}
			for _, to := range next {
				hops = append(hops, Hop{Link: link(to), Up: true})
			}
			return hops, false
		}, uint32(node))
	}
	return n
}

func (n *figure1) step() {
	n.now = n.now.Add(tick)
	for node := 6; node >= 1; node-- {
		b := n.nodes[node]
		for _, f := range b.flows {
			for _, u := range f.prevHops {
				b.report(n.now, f, u, Message{})
			}
		}
		work := b.Step(n.now)
		for _, m := range work.Messages {
			n.nodes[m.To.MAC[5]].Receive(n.now, link(node), m.Marshal())
		}
		for _, s := range work.Sends {
			ends := [2]int{node, int(s.To.MAC[5])}
			n.queues[ends] = append(n.queues[ends], s.Data)
		}
		for to := node + 1; to <= 6; to++ {
			ends := [2]int{node, to}
			for n.credit[ends] += capacities[ends] / ticksPerUnit; n.credit[ends] > 0.999 && len(n.queues[ends]) > 0; n.credit[ends]-- {
				n.nodes[to].Take(n.now, Packet{Data: n.queues[ends][0], From: link(node), Leaving: true, Arriving: true})
				n.queues[ends] = n.queues[ends][1:]
			}
			if len(n.queues[ends]) == 0 {
				n.credit[ends] = 0
			}
		}
	}
}

// averages runs the flows, and returns the means of their rates, prices and queues, by the paper's names.
func (n *figure1) averages(flows map[string][2]int) map[string]float64 {
	const settling, measured = 500 * ticksPerUnit, 200 * ticksPerUnit
	means, sent := map[string]float64{}, map[string]float64{}
	for turn := range settling + measured {
		n.step()
		for name, ends := range flows {
			flow, first := between(ends[0], ends[1]), n.nodes[ends[0]]
			if turn%100 == 0 {
				first.Receive(n.now, link(0), Message{Kind: Ask, Flags: Carrying, Flow: flow}.Marshal())
			}
			rate := math.Sqrt(144 / float64(max(first.quote(n.now, first.flow(flow), Message{}).Price, 1)))
			before := int(sent[name])
			sent[name] += rate / ticksPerUnit
			if int(sent[name]) > before {
				first.Take(n.now, Packet{Data: numbered(flow, before), Leaving: true})
			}
			if turn < settling {
				continue
			}
			means["y"+name] += rate / measured
			for node := 1; node <= 5; node++ {
				if f := n.nodes[node].flow(flow); f != nil {
					means[fmt.Sprint("C", node, name)] += float64(n.nodes[node].quote(n.now, f, Message{}).Price) / measured
					means[fmt.Sprint("P", node, name)] += float64(f.packets()) / measured
				}
			}
		}
	}
	return means
}

// The paper's figures are of a fluid. With whole packets, and a tick for each hop, a queue may be one longer.
func wantNear(t *testing.T, got, want map[string]float64) {
	t.Helper()
	for name, value := range want {
		allowed := 1.1
		if name[0] == 'y' {
			allowed = value / 20
		}
		if mean, measured := got[name]; !measured || math.Abs(mean-value) > allowed {
			t.Errorf("%s is %.2f, want %v", name, mean, value)
		}
	}
}

// §3.5 gives the rate as 8, where §2.2 and the two bottlenecks make it 6.
func TestSection35OneFlowQueuesOnlyAtTheBottlenecks(t *testing.T) {
	wantNear(t, newFigure1().averages(map[string][2]int{"f": {1, 6}}), map[string]float64{
		"yf": 6, "C1f": 4, "C2f": 4, "C3f": 4, "C4f": 0, "C5f": 0, "P1f": 0, "P2f": 4, "P3f": 4, "P4f": 0, "P5f": 0,
	})
}

func TestSection35TwoFlowsQueueNothingOnAPathThatIsTooDear(t *testing.T) {
	wantNear(t, newFigure1().averages(map[string][2]int{"f": {1, 6}, "g": {2, 4}}), map[string]float64{
		"yf": 4, "yg": 2, "C1f": 9, "C3f": 9, "C4f": 0, "C5f": 0, "C2f": 36, "C2g": 36,
		"P3f": 9, "P2g": 36, "P1f": 0, "P2f": 0, "P4f": 0, "P5f": 0,
	})
}

func TestSection33TheCheapestHopGetsThePacket(t *testing.T) {
	r := newRelay(t, 2, 3)
	r.report(2, 3)
	r.arrive(1, span(0, 6)...)
	r.want(0, "0>3 1>3 2>3 3>2 4>3 5>2 6>3")
	r.step(reportAfter)
	if r.told[1].Price != 7 {
		t.Errorf("with seven in custody and a hop at no price, it told %+v", r.told[1])
	}
}

func TestSection521CustodyEndsWithAReport(t *testing.T) {
	r := newRelay(t, 2)
	r.arrive(1, span(0, 19)...)
	if sent := r.step(0); len(sent) != baseWindow || r.Held() != 20 {
		t.Fatalf("it sent %v, and holds %d", sent, r.Held())
	}
	r.report(2, 0, 2)
	r.want(0, "12>2 13>2 14>2")
	r.report(2, 0, 2, 77)
	r.want(0, "")
	if r.Held() != 17 {
		t.Errorf("it holds %d", r.Held())
	}
}

func TestSection522ReportsComeByCountOrByTime(t *testing.T) {
	r := newEnd(t)
	reported := func(n int) bool {
		s, _ := parseSegment(numbered(tested, n))
		return slices.Equal(r.told[2].Marks, []uint32{s.mark})
	}
	clear(r.asks)
	r.arrive(2, span(1, 6)...)
	r.step(reportGap)
	if reported(6) {
		t.Error("seven packets were reported at once")
	}
	r.arrive(2, 7)
	r.step(0)
	if !reported(7) {
		t.Errorf("eight packets brought %+v", r.told[2])
	}
	r.arrive(2, 8)
	r.step(reportAfter)
	if !reported(8) || r.told[2].Held != reportAfter || r.told[2].Bytes != 900 {
		t.Errorf("a last packet brought %+v", r.told[2])
	}
}

func TestSection42PacketsWaitTheirTurn(t *testing.T) {
	r := newEnd(t)
	r.arrive(2, 2, 4, 5)
	r.want(50*ms, "")
	r.arrive(3, 1, 3)
	r.want(0, "1 2 3 4 5")
}

func TestSection42AGapIsPassedOnePacketAtATime(t *testing.T) {
	r := newEnd(t)
	for n := 2; n <= 5; n++ {
		r.arrive(2, n)
		r.want(10*ms, "")
	}
	r.want(mostPatience-40*ms, "2")
	r.want(10*ms, "3")
	r.want(10*ms, "4 5")
	if c := r.Counts(); c.GapsExpired != 1 || c.Reordered != 4 {
		t.Errorf("%+v", c)
	}

	r.arrive(2, 7)
	r.want(mostPatience, "7")
	r.arrive(3, 6)
	r.arrive(2, 8)
	r.want(0, "6 8")
}

func TestSection531AGapThatEveryPathHasPassedIsALoss(t *testing.T) {
	r := newEnd(t)
	r.arrive(2, 2)
	r.want(0, "")
	r.arrive(3, 3)
	r.want(0, "2 3")

	r.ask(Carrying|Mixed, 3)
	r.arrive(2, 5)
	r.arrive(3, 6)
	r.want(0, "")
	if r.Counts().GapsLost != 1 {
		t.Errorf("%+v", r.Counts())
	}
}

func TestSection531AnACKIsNotHeld(t *testing.T) {
	r := newEnd(t)
	r.give(2, ippacket.NewTCP(netip.AddrPortFrom(tested.Source, 1), netip.AddrPortFrom(tested.Destination, 2), 500, nil))
	r.want(0, "5")
}

func TestSection41TheSignalNeedsAWindowOverItsPriceAndAQueueThatStands(t *testing.T) {
	for _, c := range []struct {
		name    string
		price   Price
		delay   time.Duration
		packets float64 // a second
		want    int
	}{
		{"a window of 100, where 9 is right", 100, 100 * ms, 1000, 3},
		{"a window of 20, where 22 is right", 16, 100 * ms, 200, 0},
		{"a window under 5", 1000, 100 * ms, 40, 0},
		{"a fast path with no queue", 100, 40 * ms, 10_000, 0},
	} {
		signals, state := 0, congestion{leastDelay: ms}
		for at := time.Duration(0); at < 800*ms; at += ms {
			if state.signal(start.Add(at), c.price, c.delay, c.packets*packetSize) {
				signals++
			}
		}
		if signals != c.want {
			t.Errorf("%s: %d signals, want %d", c.name, signals, c.want)
		}
	}
}
