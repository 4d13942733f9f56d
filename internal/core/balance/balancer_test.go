package balance

import (
	"math/rand/v2"
	"net/netip"
	"reflect"
	"slices"
	"testing"
	"time"

	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/proto/ippacket"
)

func TestARepeatOvertakesNothingThatWasSentBeforeIt(t *testing.T) {
	r := newEnd(t)
	for _, p := range [][3]int{{2, 2, 10}, {3, 3, 11}} {
		r.give(p[0], stamped(numbered(tested, p[1]), uint32(p[2])))
	}
	r.want(0, "2 3")
	for _, p := range [][3]int{{2, 1, 14}, {2, 6, 15}, {3, 4, 12}, {3, 5, 13}} {
		r.give(p[0], stamped(numbered(tested, p[1]), uint32(p[2])))
	}
	r.want(0, "4 5 1 6")

	// With no timestamps its own path shows its place, and with nothing behind it, time does.
	r.arrive(2, 1, 8)
	r.arrive(3, 7)
	r.want(0, "7 1 8")
	r.arrive(2, 1)
	r.want(maxSkew-ms, "")
	r.want(ms, "1")
}

func TestAfterALatePacketGapsGetTheirTime(t *testing.T) {
	r := newEnd(t)
	for _, p := range [][3]int{{2, 2, 100}, {3, 3, 200}} {
		r.give(p[0], stamped(numbered(tested, p[1]), uint32(p[2])))
	}
	r.want(0, "2 3")
	r.give(2, stamped(numbered(tested, 1), 99))
	r.arrive(2, 5)
	r.arrive(3, 6)
	r.want(0, "1")
	r.want(mostPatience, "5 6")
}

func TestAFailedLinkHasAnInfinitePrice(t *testing.T) {
	r := newRelay(t, 2, 3)
	r.arrive(1, span(0, 3)...)
	r.want(0, "0>2 1>3 2>2 3>3")
	r.flows[0].paths[0].measure(ms)
	r.down = 2
	if !r.Failed(r.now, link(2), numbered(tested, 0)) {
		t.Error("a failed frame was left to salvage, with another path at hand")
	}
	r.arrive(1, 4)
	r.want(0, "0>3 4>3")
	r.report(3, 0, 4)
	r.want(2*ms+stallAfter, "2>3")
	if !r.Failed(r.now, link(2), numbered(tested, 2)) || r.Failed(r.now, link(3), numbered(tested, 2)) {
		t.Error("a packet is for salvage just when no other path has it")
	}
	if f := r.Flows(r.now)[0]; f.Paths[0].Price != Infinite || f.Paths[1].Price != 1 {
		t.Errorf("%+v", f)
	}
}

func TestWithNoLinkTheQueueGoesToSalvage(t *testing.T) {
	r := newRelay(t, 2)
	r.arrive(1, span(0, baseWindow+1)...)
	r.step(0)
	r.down = 2
	r.want(0, "12! 13!")
	r.arrive(1, 14)
	r.want(0, "14")
	if r.told[1].Price != Infinite {
		t.Errorf("it told %+v", r.told[1])
	}
}

func TestAPathThatLagsOrEndsElsewhereIsNotUsed(t *testing.T) {
	for _, m := range []Message{{Delay: maxSkew + ms, Tally: Tally{End: 9}, Flags: Carrying}, {Tally: Tally{End: 8}, Flags: Carrying}, {Tally: Tally{End: 9}}} {
		r := newRelay(t, 2, 3)
		m.Kind, m.Flow = Report, tested
		r.Receive(r.now, link(3), m.Marshal())
		r.arrive(1, 0, 1)
		r.want(0, "0>2 1>2")
	}
}

func TestALinkIsLeftToAPoorerFlow(t *testing.T) {
	for rival, want := range map[float64]string{5e5: "0>3 1>3", 2e6: "0>2 1>3"} {
		r := newRelay(t, 2, 3)
		r.flows[0].paths[0].measure(spareDelay + ms)
		hops := r.hops
		r.hops = hops[:1]
		r.Meter(r.now, []Use{{between(5, 2), rival}})
		r.hops = hops
		r.arrive(1, 0, 1)
		r.want(0, want)
	}
}

func TestACKsReturnTheWayThatMostPacketsCome(t *testing.T) {
	r, next := newEnd(t), 1
	for _, c := range []struct{ by2, by3, want int }{{6, 4, 0}, {1, 9, 3}, {4, 6, 3}, {6, 4, 0}} {
		r.arrive(2, span(next, next+c.by2-1)...)
		r.arrive(3, span(next+c.by2, next+9)...)
		next += 10
		r.step(returnSpan)
		var want []Return
		if c.want > 0 {
			want = []Return{{tested.Source, link(c.want)}}
		}
		if got := r.Step(r.now).Returns; !slices.Equal(got, want) {
			t.Errorf("%+v: %v", c, got)
		}
	}
}

func TestPastALimitAFlowTakesOnePath(t *testing.T) {
	for name, fill := range map[string]func() *rig{
		"custody": func() *rig {
			r := newRelay(t, 4, 5)
			r.ask(Carrying, 2)
			r.arrive(2, span(0, MaxFlowPackets)...)
			return r
		},
		"order": func() *rig {
			r := newEnd(t)
			r.arrive(2, span(2, MaxFlowPackets+2)...)
			return r
		},
		"connections": func() *rig {
			r := newEnd(t)
			for port := range uint16(MaxConnections + 1) {
				for _, sequence := range []uint32{0, 500} {
					r.give(2, ippacket.NewTCP(netip.AddrPortFrom(tested.Source, 10+port), netip.AddrPortFrom(tested.Destination, 2), sequence, []byte{0}))
				}
			}
			return r
		},
	} {
		r := fill()
		told := r.step(0)
		if r.Held() > 0 || len(r.queue) > 0 || len(told) < MaxConnections || r.told[2].Price != Infinite || r.Counts().Refused != 1 {
			t.Errorf("%s: it holds %d, told %+v, and counts %+v", name, r.Held(), r.told[2], r.Counts())
		}
	}
}

func TestFlowsNeighboursAndChangesHaveLimits(t *testing.T) {
	r := newRig(t)
	for node := range MaxFlows + 3 {
		r.Receive(r.now, link(2), Message{Kind: Ask, Flow: between(node+1, 9)}.Marshal())
	}
	r.ask(0, span(2, MaxPrevHops+3)...)
	if plan := r.Step(r.now).Plan; len(plan.Arriving) != MaxFlows || r.Counts().Refused != 3+2 {
		t.Errorf("%v, %+v", plan, r.Counts())
	}
	for turn := range 1000 {
		r.ask(Flags(turn%2), 2)
	}
	if refused := r.Counts().Refused; refused < 400 {
		t.Errorf("%d changes were refused", refused)
	}
	clear(r.asks)
	r.step(askLifetime)
	if r.Active() || !r.Deadline().IsZero() {
		t.Error("flows outlive their neighbours' silence")
	}
}

func TestWhatIsMalformedIsCountedAndDropped(t *testing.T) {
	r := newRelay(t, 2)
	good := Message{Kind: Report, Flow: tested, Price: 50, Marks: []uint32{1}}.Marshal()
	with := func(b []byte, at int, value byte) []byte { return slices.Replace(slices.Clone(b), at, at+1, value) }
	for _, frame := range [][]byte{nil, good[:len(good)-1], with(good, 1, 3), with(good, 3, 5), with(good, 31, maxMarks+1), with(good, headerSize, 224)} {
		r.Receive(r.now, link(2), frame)
	}
	r.give(1, with(numbered(tested, 0), 32, 4<<4))
	r.give(1, numbered(tested, 0)[:100])
	r.arrive(1, 1)
	r.want(0, "1>2")
	if r.Counts().Malformed != 8 || len(r.queue) > 0 {
		t.Errorf("%+v", r.Counts())
	}
}

// Whatever happens, the kernel gets one verdict for each packet, and nothing stays.
func TestEveryPacketIsSettledOnce(t *testing.T) {
	var all Counts
	for seed := range uint64(100) {
		random, r, next := rand.New(rand.NewPCG(seed, 0)), newRig(t), 0
		for range 500 {
			node := 2 + random.IntN(4)
			switch random.IntN(14) {
			case 0:
				r.ask([]Flags{0, Carrying, Carrying, Carrying | Mixed, Ending}[random.IntN(5)], node)
			case 1, 2:
				r.report(node, []Price{0, 5, 50, Infinite}[random.IntN(4)], next-random.IntN(20))
			case 3:
				r.down = random.IntN(12)
				if random.IntN(8) == 0 {
					r.hops = [][]int{nil, {4}, {4, 5}, {5, 4}}[random.IntN(4)]
				}
			case 4:
				r.Failed(r.now, link(node), numbered(tested, next-random.IntN(5)))
			case 5:
				r.Meter(r.now, []Use{{tested, 1e6}})
			case 6, 7, 8:
				r.step(time.Duration(random.IntN(40)) * ms)
			default:
				next++
				r.give(node, stamped(numbered(tested, next+random.IntN(6)), uint32(random.IntN(2)*next)))
			}
		}
		clear(r.asks)
		r.step(askPatience)
		r.step(askPatience)
		if len(r.queue) > 0 || r.Held() > 0 || r.Active() {
			t.Fatalf("seed %d: the kernel has %v, and %d are held", seed, r.queue, r.Held())
		}
		all.Packets, all.Rescued, all.Reordered = all.Packets+r.counts.Packets, all.Rescued+r.counts.Rescued, all.Reordered+r.counts.Reordered
	}
	if all.Packets == 0 || all.Rescued == 0 || all.Reordered == 0 {
		t.Errorf("the events reached too little: %+v", all)
	}
}

func FuzzMessage(f *testing.F) {
	f.Add(Message{Kind: Report, Flow: tested, Price: 3, Marks: []uint32{1, 2}, Held: ms}.Marshal())
	f.Add(Message{Kind: Ask, Flags: Carrying, Flow: mesh.Flow{Source: netip.MustParseAddr("fd00::1"), Destination: netip.MustParseAddr("fd00::2")}}.Marshal())
	f.Fuzz(func(t *testing.T, frame []byte) {
		r := newRelay(t, 2, 3)
		r.arrive(1, 0, 1)
		r.Receive(r.now, link(2), frame)
		r.step(ms)
		m, err := Parse(frame)
		if again, _ := Parse(m.Marshal()); (err != nil) != (r.Counts().Malformed == 1) || (err == nil && !reflect.DeepEqual(m, again)) {
			t.Errorf("%+v came back as %+v: %v", m, again, err)
		}
	})
}

func FuzzSegment(f *testing.F) {
	f.Add(numbered(tested, 3))
	f.Add(stamped(numbered(tested, 0), 5))
	f.Fuzz(func(t *testing.T, packet []byte) {
		for _, r := range []*rig{newEnd(t), newRelay(t, 2)} {
			r.queue[99] = 0
			r.Take(r.now, Packet{Data: packet, ID: 99, From: link(2), Leaving: true, Arriving: true})
			r.step(longestHold)
			if len(r.queue) > 0 {
				t.Error("the packet is still held")
			}
		}
	})
}
