package bypass

import (
	"math"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/ulfra/ulfra/internal/deadline"
	"github.com/ulfra/ulfra/internal/fib"
	"github.com/ulfra/ulfra/internal/fib/fibtest"
	"github.com/ulfra/ulfra/internal/ippacket"
	"github.com/ulfra/ulfra/internal/mesh"
	"github.com/ulfra/ulfra/monitor"
	"github.com/ulfra/ulfra/salvage"
	"github.com/ulfra/ulfra/veto"
)

const ms = time.Millisecond

func address(n int) netip.Addr { return netip.AddrFrom4([4]byte{10, 0, 0, byte(n)}) }

func key(n int) monitor.Key {
	return monitor.Key{Interface: 1, MAC: mesh.MAC{2, 0, 0, 0, 0, byte(n)}}
}

func routeTo(n, via int) fib.Route {
	return fib.Route{Prefix: netip.PrefixFrom(address(n), 32), Interface: 1, Gateway: address(via)}
}

type node struct {
	*Finder
	released int
	salvage  *salvage.Manager
}

type flight struct {
	at       time.Time
	from, to int
	frame    []byte
}

// world is nodes 1 and up, over an air that may lose, delay and repeat frames.
type world struct {
	t      *testing.T
	now    time.Time
	nodes  map[int]*node
	links  map[[2]int]bool
	air    []flight
	random *rand.Rand
	loss   float64
	seeks  int
}

func newWorld(t *testing.T, seed uint64, nodes int, links ...[2]int) *world {
	w := &world{t: t, now: time.Unix(1000, 0), nodes: map[int]*node{}, links: map[[2]int]bool{}, random: rand.New(rand.NewPCG(seed, 0))}
	for n := 1; n <= nodes; n++ {
		routes := fib.New()
		held := salvage.New(true, routes, nil)
		routes.Add(fib.Route{Prefix: netip.PrefixFrom(address(n), 32), Kind: fib.Own})
		w.nodes[n] = &node{salvage: held, Finder: New(routes, held.Stranded, monitor.New(0, func(mesh.Hop) bool { return true }), 0, seed<<8|uint64(n))}
		w.nodes[n].SetEnabled(true)
		w.nodes[n].SearchEarly(held.Suspected, func(netip.Addr) uint32 { return 0 })
	}
	for _, l := range links {
		w.join(l[0], l[1], true)
	}
	w.run(ms)
	w.air = nil
	return w
}

func (w *world) join(a, b int, up bool) { w.links[[2]int{a, b}], w.links[[2]int{b, a}] = up, up }

// strand has a node lose its route, and then send a packet.
func (w *world) strand(n, destination int) {
	b, route := w.nodes[n], routeTo(destination, 99)
	b.Changed(w.now, route)
	w.send(n, destination)
}

func (w *world) send(n, destination int) {
	w.nodes[n].salvage.Take(w.now, salvage.Packet{Data: ippacket.NewUDP(netip.AddrPortFrom(address(n), 1), netip.AddrPortFrom(address(destination), 1), 64, nil)})
}

func (w *world) run(d time.Duration) {
	for end := w.now.Add(d); w.now.Before(end); {
		w.air = slices.DeleteFunc(w.air, func(f flight) bool {
			if !f.at.After(w.now) {
				m, err := Parse(f.frame)
				if err != nil {
					w.t.Fatalf("%x: %v", f.frame, err)
				}
				w.nodes[f.to].Receive(w.now, key(f.from), m, Transit{Forwards: true})
			}
			return !f.at.After(w.now)
		})
		next := end
		for n := 1; n <= len(w.nodes); n++ {
			w.step(n)
			next = deadline.Earliest(next, w.nodes[n].Deadline(), w.nodes[n].salvage.Deadline())
		}
		w.wantNoLoop()
		for _, f := range w.air {
			next = deadline.Earliest(next, f.at)
		}
		w.now = w.now.Add(max(next.Sub(w.now), ms))
	}
}

func (w *world) step(n int) {
	b := w.nodes[n]
	work := b.Step(w.now)
	b.released += len(b.salvage.Step(w.now).Releases)
	for fibtest.Answer(w.now, b.routes) {
		work.Sends = append(work.Sends, b.Step(w.now).Sends...)
		b.released += len(b.salvage.Step(w.now).Releases)
	}
	for _, m := range work.Sends {
		m.Via = address(n)
		if m.Kind == Seek {
			w.seeks++
		}
		for to := 1; to <= len(w.nodes); to++ {
			for copies := 1 + w.random.IntN(100)/95; copies > 0 && w.links[[2]int{n, to}] && w.random.Float64() >= w.loss; copies-- {
				w.air = append(w.air, flight{w.now.Add(ms + time.Duration(w.loss*w.random.ExpFloat64()*float64(150*ms))), n, to, m.Marshal()})
			}
		}
	}
}

// way returns the nodes that a packet on a bypass crosses.
func (w *world) way(n, destination int) (way []int) {
	for len(way) <= len(w.nodes) {
		way = append(way, n)
		e := w.nodes[n].entry(address(destination))
		if e == nil || !e.stands() {
			break
		}
		n = int(e.Via.Address.As4()[3])
	}
	return way
}

func (w *world) wantNoLoop() {
	for n, b := range w.nodes {
		for _, s := range b.Spans() {
			if way := w.way(n, int(s.Destination.As4()[3])); len(way) > len(w.nodes) {
				w.t.Fatalf("a loop for %v: %v", s.Destination, way)
			}
		}
	}
}

func TestNoScheduleMakesALoop(t *testing.T) {
	var found uint64
	for seed := range uint64(50) {
		const nodes = 7
		w := newWorld(t, seed, nodes)
		w.loss = 0.3 * w.random.Float64()
		pick := func() int { return 1 + w.random.IntN(nodes) }
		for range 150 {
			if a, b := pick(), pick(); a != b {
				w.join(a, b, w.random.IntN(5) < 2)
			}
			n, destination := pick(), 1+w.random.IntN(2)
			if e := w.nodes[n].entry(address(destination)); e != nil && e.stands() {
				w.nodes[n].routes.SetTroubled(map[mesh.Hop]veto.State{e.Via: veto.Suspect + veto.State(w.random.IntN(2))})
			}
			if n != destination {
				w.strand(n, destination)
			}
			w.run(time.Duration(math.Pow(w.random.Float64(), 8) * float64(3*time.Second)))
		}
		w.run(WithdrawnFor + time.Second)
		for n, b := range w.nodes {
			found += b.found
			if len(b.entries)+len(b.withdrawn)+len(b.searches)+len(b.routes.Overrides()) > 0 || !b.Deadline().IsZero() {
				t.Fatalf("seed %d: node %d never comes to rest: %+v", seed, n, b.Finder)
			}
		}
	}
	if found < 1000 {
		t.Errorf("only %d bypasses were found", found)
	}
}

func TestABypassEndsFromItsNearEndFirst(t *testing.T) {
	w := newWorld(t, 1, 4, [2]int{1, 2}, [2]int{2, 3}, [2]int{3, 4})
	w.strand(1, 4)
	w.run(20 * ms)
	if !slices.Equal(w.way(1, 4), []int{1, 2, 3, 4}) || w.nodes[1].released != 1 {
		t.Fatalf("the way is %v", w.way(1, 4))
	}
	for range 2 * Lifetime / (50 * ms) {
		w.run(50 * ms)
		if len(w.way(1, 4)) > 1 && len(w.way(1, 4)) < 4 {
			t.Fatalf("the bypass leads to %v, and no further", w.way(1, 4))
		}
	}
	if len(w.way(3, 4)) > 1 {
		t.Error("it never ends")
	}
}

func TestASearchCountsOnceThoughEachSeekIsAnswered(t *testing.T) {
	w := newWorld(t, 1, 2, [2]int{1, 2})
	w.strand(1, 2)
	w.run(ms)
	w.air[0].at = w.now.Add(60 * ms) // the second Seek overtakes it
	w.run(time.Second)
	if found, failed := w.nodes[1].Counts(); w.seeks != 2 || w.nodes[1].sequence(address(2)) != 2 || found != 1 || failed != 0 {
		t.Errorf("%d seeks, %d found, %d failed", w.seeks, found, failed)
	}
}

func TestANodeThatStopsIsGoneRound(t *testing.T) {
	w := newWorld(t, 1, 4, [2]int{1, 2}, [2]int{2, 4})
	w.strand(1, 4)
	w.run(20 * ms)
	w.join(1, 3, true)
	w.join(3, 4, true)
	w.nodes[2].SetEnabled(false)
	w.run(20 * ms)
	w.send(1, 4)
	w.run(20 * ms)
	if !slices.Equal(w.way(1, 4), []int{1, 3, 4}) || w.nodes[1].released != 2 {
		t.Errorf("the way is %v", w.way(1, 4))
	}
}

func TestWhatIsNotBypassed(t *testing.T) {
	const all = len(attempts) + 5 // until the packets' lifetime ends
	for name, c := range map[string]struct {
		prepare func(w *world)
		seeks   int
	}{
		"an operator's unreachable route on the way": {func(w *world) {
			w.nodes[2].routes.Add(fib.Route{Prefix: netip.PrefixFrom(address(3), 32), Kind: fib.Reject})
			w.strand(1, 3)
		}, all},
		"a relay with bypasses off":  {func(w *world) { w.nodes[2].SetEnabled(false); w.strand(1, 3) }, all},
		"a source with bypasses off": {func(w *world) { w.nodes[1].SetEnabled(false); w.strand(1, 3) }, 0},
	} {
		w := newWorld(t, 1, 3, [2]int{1, 2}, [2]int{2, 3})
		c.prepare(w)
		w.run(5 * time.Second)
		if w.seeks != c.seeks || w.nodes[1].released > 0 || len(w.nodes[1].Spans()) > 0 {
			t.Errorf("%s: %d seeks, %+v", name, w.seeks, w.nodes[1])
		}
	}
}

func TestAnUplinkIsOfferedOnlyToANeighbourWhoseOwnRouteNamesThisNode(t *testing.T) {
	uplink := Transit{Forwards: true, Route: fib.Route{Prefix: fib.DefaultIPv4, Kind: fib.Elsewhere, Gateway: netip.MustParseAddr("192.0.2.1")}}
	for via, want := range map[netip.Addr]Kind{address(1): Found, address(7): Seek, {}: Seek} {
		w := newWorld(t, 1, 1)
		w.nodes[1].Receive(w.now, key(2), Message{Kind: Seek, Destination: netip.MustParseAddr("198.51.100.1"), ID: 1, Depth: 1, Via: via}, uplink)
		if sends := w.nodes[1].Step(w.now.Add(firstSlots * slot)).Sends; len(sends) != 1 || sends[0].Kind != want || sends[0].Via.IsValid() {
			t.Errorf("with the neighbour's route by %v, it sends %+v", via, sends)
		}
	}
}

func TestWithBypassesOffPacketsStillWaitForTheDaemon(t *testing.T) {
	w := newWorld(t, 1, 1)
	b := w.nodes[1]
	b.SetEnabled(false)
	b.routes.Add(fib.Route{Prefix: netip.MustParsePrefix("10.0.0.0/24"), Interface: 1, Gateway: address(9)})
	w.strand(1, 3)
	w.strand(1, 4)
	w.run(time.Second)
	b.routes.Add(routeTo(3, 2))
	b.routes.Rerouted(w.now, routeTo(3, 2).Prefix)
	w.run(ms)
	if b.released != 1 {
		t.Errorf("%d released by the new route", b.released)
	}
	w.run(patience)
	if b.released != 2 {
		t.Errorf("%d released once the wider route may take them", b.released)
	}
}

func TestAFloodOfSeeksIsBounded(t *testing.T) {
	w := newWorld(t, 1, 1)
	for id := range uint32(5000) {
		w.nodes[1].Receive(w.now, key(2), Message{Kind: Seek, Destination: address(9), ID: id, Bits: 32}, Transit{Forwards: true})
	}
	w.run(laterSlots * slot)
	if w.seeks != RelayedSeeks || len(w.nodes[1].seen) != RelayedSeeks {
		t.Errorf("%d relayed", w.seeks)
	}
}

func TestRelaysSpreadASeekOutAndARepeatedOneFurther(t *testing.T) {
	waits := [2]map[time.Duration]bool{{}, {}}
	for seed := range uint64(100) {
		w := newWorld(t, seed, 1)
		for id := range waits {
			w.nodes[1].Receive(w.now, key(2), Message{Kind: Seek, Destination: address(9), ID: uint32(id), Bits: 32}, Transit{Forwards: true})
			waits[id][w.nodes[1].Deadline().Sub(w.now)] = true
			w.run(earlyPause)
		}
	}
	if len(waits[0]) != firstSlots || len(waits[1]) != laterSlots {
		t.Error(waits)
	}
}

func FuzzParse(f *testing.F) {
	f.Add(Message{Kind: Found, Destination: address(1), Via: netip.MustParseAddr("fe80::1"), Lifetime: time.Second}.Marshal())
	f.Add(Message{Kind: Seek, Destination: address(1), Early: true, Witness: 7, Lifetime: time.Second}.Marshal())
	f.Add(Message{Kind: Lost}.Marshal())
	f.Fuzz(func(t *testing.T, b []byte) {
		m, err := Parse(b)
		if again, err2 := Parse(m.Marshal()); err == nil && (err2 != nil || again != m) {
			t.Fatalf("%+v came back as %+v, %v", m, again, err2)
		}
	})
}
