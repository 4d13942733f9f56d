package balance

import (
	"encoding/binary"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ulfra/ulfra/internal/base/deadline"
	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/proto/ippacket"
)

const ms = time.Millisecond

var start = time.Unix(1000, 0)

func address(node int) netip.Addr { return netip.AddrFrom4([4]byte{10, 0, 0, byte(node)}) }
func between(from, to int) mesh.Flow {
	return mesh.Flow{Source: address(from), Destination: address(to)}
}
func link(node int) mesh.Link {
	return mesh.Link{Interface: 1, MAC: mesh.MAC{2, 0, 0, 0, 0, byte(node)}}
}

// numbered is a flow's nth packet, of 100 bytes.
func numbered(f mesh.Flow, n int) []byte {
	return ippacket.NewTCP(netip.AddrPortFrom(f.Source, 1), netip.AddrPortFrom(f.Destination, 2), uint32(100*n), make([]byte, 100))
}

func stamped(packet []byte, stamp uint32) []byte {
	b := slices.Insert(packet, 40, binary.BigEndian.AppendUint64([]byte{1, 1, 8, 10}, uint64(stamp)<<32)...)
	b[3], b[32] = b[3]+12, 8<<4
	return b
}

func numberOf(packet []byte) int { return int(binary.BigEndian.Uint32(packet[24:]) / 100) }

// rig is one node of a flow from 1 to 9, whose neighbours the test plays. With no next hops it is the last.
type rig struct {
	*Balancer
	t     *testing.T
	now   time.Time
	hops  []int
	down  int
	asks  map[int]Flags // that neighbours keep up
	told  map[int]Message
	queue map[uint32]int // what the kernel holds: the number of each ID
	id    uint32
}

var tested = between(1, 9)

func newRig(t *testing.T, hops ...int) *rig {
	r := &rig{t: t, now: start, hops: hops, asks: map[int]Flags{}, told: map[int]Message{}, queue: map[uint32]int{}}
	r.Balancer = New(func(_ netip.Addr, hops []Hop) ([]Hop, bool) {
		for _, node := range r.hops {
			hops = append(hops, Hop{mesh.Hop{Interface: 1, Address: address(node)}, link(node), node != r.down})
		}
		return hops, len(hops) == 0
	}, 7)
	return r
}

func (r *rig) ask(flags Flags, nodes ...int) {
	for _, node := range nodes {
		r.asks[node] = flags
		r.Receive(r.now, link(node), Message{Kind: Ask, Flags: flags, Flow: tested, Rate: 1e6}.Marshal())
	}
}

// report has a neighbour give its price, and take the packets with the numbers.
func (r *rig) report(node int, price Price, taken ...int) {
	m := Message{Kind: Report, Flags: Carrying, Flow: tested, Price: price, Tally: Tally{End: 9}}
	for _, n := range taken {
		s, _ := parseSegment(numbered(tested, n))
		m.Marks = append(m.Marks, s.mark)
	}
	r.Receive(r.now, link(node), m.Marshal())
}

func (r *rig) give(from int, packet []byte) {
	r.id++
	r.queue[r.id] = numberOf(packet)
	r.Take(r.now, Packet{Data: packet, ID: r.id, From: link(from), Leaving: len(r.hops) > 0, Arriving: len(r.hops) == 0})
}

func (r *rig) arrive(from int, numbers ...int) {
	for _, n := range numbers {
		r.give(from, numbered(tested, n))
	}
}

// step tells what became of packets: "3" has passed, "3>2" is sent to node 2, and "3!" is stranded.
func (r *rig) step(after time.Duration) (told []string) {
	r.t.Helper()
	r.now = r.now.Add(after)
	for _, node := range slices.Sorted(maps.Keys(r.asks)) {
		if after > 0 {
			r.ask(r.asks[node], node)
		}
	}
	work := r.Step(r.now)
	for _, s := range work.Sends {
		told = append(told, fmt.Sprintf("%d>%d", numberOf(s.Data), s.To.MAC[5]))
	}
	for _, s := range work.Stranded {
		told = append(told, fmt.Sprint(numberOf(s.Data), "!"))
	}
	for i, id := range slices.Concat(work.Passed, work.Taken) {
		n, queued := r.queue[id]
		delete(r.queue, id)
		if !queued {
			r.t.Fatalf("packet %d was settled twice", id)
		}
		if i < len(work.Passed) {
			told = append(told, fmt.Sprint(n))
		}
	}
	for _, m := range work.Messages {
		r.told[int(m.To.MAC[5])] = m.Message
	}
	if due := r.Deadline(); deadline.Due(due, r.now) {
		r.t.Fatalf("a deadline has passed by %v", r.now.Sub(due))
	}
	return told
}

func (r *rig) want(after time.Duration, want string) {
	r.t.Helper()
	if got := strings.Join(r.step(after), " "); got != want {
		r.t.Fatalf("got %q, want %q", got, want)
	}
}

func span(first, last int) (numbers []int) {
	for n := first; n <= last; n++ {
		numbers = append(numbers, n)
	}
	return numbers
}

// newRelay has the flow from node 1, and its next hops have all given a price of zero.
func newRelay(t *testing.T, hops ...int) *rig {
	r := newRig(t, hops...)
	r.ask(Carrying, 1)
	for _, node := range hops {
		r.report(node, 0)
	}
	r.want(0, "")
	return r
}

// newEnd has the flow from nodes 2 and 3, and has delivered packet 0.
func newEnd(t *testing.T) *rig {
	r := newRig(t)
	r.ask(Carrying, 2, 3)
	r.arrive(2, 0)
	r.want(0, "0")
	return r
}
