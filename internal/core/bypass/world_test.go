package bypass

import (
	"encoding/binary"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/ulfra/ulfra/internal/core/trend"

	"github.com/ulfra/ulfra/driverhooks/feedback"
	"github.com/ulfra/ulfra/internal/base/deadline"
	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/core/fib"
	"github.com/ulfra/ulfra/internal/core/fib/fibtest"
	"github.com/ulfra/ulfra/internal/core/receipt"
	"github.com/ulfra/ulfra/internal/proto/ippacket"
	"github.com/ulfra/ulfra/monitor"
	"github.com/ulfra/ulfra/salvage"
	"github.com/ulfra/ulfra/salvage/backlog"
	"github.com/ulfra/ulfra/veto"
)

const ms = time.Millisecond

func address(n int) netip.Addr  { return netip.AddrFrom4([4]byte{10, 0, 0, byte(n)}) }
func numberOf(a netip.Addr) int { return int(a.As4()[3]) }
func hop(n int) mesh.Hop        { return mesh.Hop{Interface: 1, Address: address(n)} }

func key(n int) mesh.Link {
	return mesh.Link{Interface: 1, MAC: mesh.MAC{2, 0, 0, 0, 0, byte(n)}}
}

// server is the number of an address beyond the mesh. The flow goes there from node 1.
const server = 99

var flow = mesh.Flow{Source: address(1), Destination: address(server)}

func routeVia(n int) fib.Route {
	return fib.Route{Prefix: fib.Host(flow.Destination), Interface: 1, Gateway: address(n)}
}

var exit = fib.Route{Prefix: fib.Host(flow.Destination), Kind: fib.Elsewhere, Interface: 2}

type node struct {
	outlooks map[mesh.Link]trend.Outlook
	*Finder
	refusesTransit bool
	arrived        int // the packets that have left the mesh here
}

type flight struct {
	at     time.Time
	arrive func()
}

// world is nodes 1 and up, over an air that may lose, delay and repeat their messages. Each packet goes through salvage.
type world struct {
	t      *testing.T
	now    time.Time
	nodes  []*node
	links  map[[2]int]bool
	air    []flight
	random *rand.Rand
	loss   float64
	seeks  int
	sent   uint32

	deafUntil time.Time // no node learns the fate of a frame before then, as on a link that is not polled yet
}

// newWorld has the daemons route the flow along a path, whose last node is its exit. The other links are spare.
func newWorld(t *testing.T, seed uint64, nodes int, path []int, spare ...[2]int) *world {
	w := &world{t: t, now: time.Unix(1000, 0), nodes: make([]*node, nodes+1), links: map[[2]int]bool{}, random: rand.New(rand.NewPCG(seed, 0))}
	for n := 1; n <= nodes; n++ {
		routes, links, self := fib.New(), monitor.New(veto.Timeout(50*ms), func(mesh.Hop) bool { return true }), &node{}
		routes.SetLinks(links.LinkOf, func(mesh.Hop) *backlog.Window { return nil })
		routes.Add(fib.Route{Prefix: fib.Host(address(n)), Kind: fib.Own})
		for other := 1; other <= nodes; other++ {
			links.Resolved(w.now, hop(other), key(other).MAC, true)
		}
		c := Config{HoldWithdrawn: true, Relays: func(int, netip.Addr) bool { return !self.refusesTransit }, Seed: seed<<8 | uint64(n)}
		c.Outlook = func(link mesh.Link) trend.Outlook { return self.outlooks[link] }
		self.Finder = New(c, routes, salvage.New(true, routes, func(time.Time, mesh.Hop, []byte) backlog.Fate { return backlog.Lost }), links, receipt.New(w.now, false, nil, 0))
		self.SetEnabled(true)
		w.nodes[n] = self
	}
	for i, next := range path[1:] {
		w.join(path[i], next, true)
		w.nodes[path[i]].routes.Add(routeVia(next))
	}
	w.nodes[path[len(path)-1]].routes.Add(exit)
	for _, l := range spare {
		w.join(l[0], l[1], true)
	}
	w.run(10 * ms)
	w.stream(time.Second)
	return w
}

func (w *world) join(a, b int, up bool) { w.links[[2]int{a, b}], w.links[[2]int{b, a}] = up, up }

// stream sends a packet every 20 ms.
func (w *world) stream(d time.Duration) {
	for range d / (20 * ms) {
		w.sent++
		packet := ippacket.NewUDP(netip.AddrPortFrom(flow.Source, 1), netip.AddrPortFrom(flow.Destination, 1), 64, binary.BigEndian.AppendUint32(nil, w.sent))
		w.nodes[1].held.Take(w.now, salvage.Packet{Origin: salvage.Local, Interface: 1, Data: packet})
		w.run(20 * ms)
	}
}

func (w *world) run(d time.Duration) {
	for end := w.now.Add(d); w.now.Before(end); {
		air := w.air
		w.air = nil
		for _, f := range air {
			if f.at.After(w.now) {
				w.air = append(w.air, f)
			} else {
				f.arrive()
			}
		}
		next := end
		for n, b := range w.nodes[1:] {
			w.step(n + 1)
			for fibtest.Answer(w.now, b.routes) {
				w.step(n + 1)
			}
			next = deadline.Earliest(next, b.Deadline(), b.held.Deadline(), b.links.Deadline())
		}
		w.wantNoLoop()
		for _, f := range w.air {
			next = deadline.Earliest(next, f.at)
		}
		w.now = w.now.Add(max(next.Sub(w.now), ms))
	}
}

// try reports to a node whether a frame has been acknowledged, a moment later.
func (w *world) try(from, to int) bool {
	kind := map[bool]feedback.Kind{true: feedback.Acked, false: feedback.Failed}[w.links[[2]int{from, to}]]
	if !w.now.Before(w.deafUntil) {
		w.after(5*ms, func() {
			w.nodes[from].links.Feedback(feedback.Event{Interface: 1, Neighbour: key(to).MAC, Kind: kind, Time: w.now})
		})
	}
	return kind == feedback.Acked
}

func (w *world) after(d time.Duration, arrive func()) {
	w.air = append(w.air, flight{w.now.Add(d), arrive})
}

func (w *world) step(n int) {
	b, troubled := w.nodes[n], map[mesh.Hop]veto.State{}
	for _, p := range b.links.Step(w.now).Probes {
		w.try(n, int(p.MAC[5]))
	}
	for _, l := range b.links.Rows() {
		if l.State != veto.Up {
			troubled[hop(int(l.MAC[5]))] = l.State
			b.links.WantedLink(w.now, l.Link)
		}
	}
	b.routes.SetTroubled(troubled)
	for _, m := range b.Step(w.now).Sends {
		w.tell(n, m)
	}
	for _, r := range b.held.Step(w.now).Releases {
		w.forward(n, r)
	}
}

func (w *world) forward(n int, r salvage.Release) {
	if r.Interface != 1 {
		w.nodes[n].arrived++
		return
	}
	b, to, packet := w.nodes[n], numberOf(r.Way.Via.Address), slices.Clone(r.Data)
	const ttl = 8
	packet[ttl]--
	b.book.Read(w.now, receipt.Log{Interface: 1, Sent: []receipt.Sent{{To: key(to).MAC, At: w.now, Packet: packet, Passage: b.PassageOf(flow, key(to))}}})
	if !w.try(n, to) || packet[ttl] == 0 {
		return
	}
	w.after(ms, func() {
		d, _ := receipt.DigestOf(packet)
		w.nodes[to].book.Read(w.now, receipt.Log{Interface: 1, Heard: []receipt.Heard{{From: key(n).MAC, At: w.now, Digest: d}}})
		w.nodes[to].held.Take(w.now, salvage.Packet{Origin: salvage.Transit, Interface: 1, Data: packet})
	})
}

func (w *world) tell(from int, o Outgoing) {
	m, err := Parse(o.Marshal())
	if err != nil {
		w.t.Fatalf("%+v: %v", o, err)
	}
	if m.Kind == Seek {
		w.seeks++
	}
	for to := 1; to < len(w.nodes); to++ {
		hears := w.links[[2]int{from, to}] && (o.To == mesh.Link{} || o.To == key(to))
		for copies := 1 + w.random.IntN(100)/95; copies > 0 && hears && w.random.Float64() >= w.loss; copies-- {
			w.after(ms+time.Duration(w.loss*w.random.ExpFloat64()*float64(100*ms)), func() { w.nodes[to].Receive(w.now, key(from), m) })
		}
	}
}

// way returns the nodes that the flow crosses on bypasses, from a node on.
func (w *world) way(n int) (way []int) {
	for len(way) <= len(w.nodes) {
		way = append(way, n)
		e := w.nodes[n].standing(flow)
		if e == nil || e.holding {
			break
		}
		n = numberOf(e.Via.Address)
	}
	return way
}

func (w *world) wantNoLoop() {
	for n := 1; n < len(w.nodes); n++ {
		if way := w.way(n); len(way) > len(w.nodes) {
			w.t.Fatalf("a loop: %v", way)
		}
	}
}

func (w *world) wantWay(way ...int) {
	w.t.Helper()
	if got := w.way(way[0]); !slices.Equal(got, way) {
		w.t.Fatalf("the way is %v, want %v", got, way)
	}
}

// reroute has a node's daemon choose another next hop.
func (w *world) reroute(n, next int) {
	w.nodes[n].routes.Replace(routeVia(next))
	w.nodes[n].routes.Rerouted(w.now, exit.Prefix)
}

// withdraw has it remove its route by a next hop.
func (w *world) withdraw(n, next int) {
	w.nodes[n].routes.Delete(routeVia(next))
	w.nodes[n].routes.Rerouted(w.now, exit.Prefix)
	w.nodes[n].Changed(w.now, routeVia(next))
}
