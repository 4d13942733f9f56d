package schedule

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"time"

	"github.com/ulfra/ulfra/aodv"
	"github.com/ulfra/ulfra/internal/base/deadline"
	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/lab/scene"
	"github.com/ulfra/ulfra/plugin"
)

const maxNodes = 7

var (
	lan      = netip.MustParsePrefix("10.0.7.0/24")
	internet = netip.MustParsePrefix("0.0.0.0/0")
)

type node struct {
	router      *aodv.Router
	due         time.Time
	routes      map[netip.Prefix]int // the kernel's next hops
	alternates  map[netip.Prefix]alternates
	lan, uplink bool
	plain       bool // it keeps no alternates, and knows none of our extensions
	// unnoticed counts the seconds of traffic into each broken link.
	unnoticed [maxNodes + 1]int
}

type alternates struct {
	hops  []plugin.Hop
	until time.Time
}

type message struct {
	due      time.Time
	from, to int
	aodv.Send
}

// world is routers, and the messages between them.
type world struct {
	random *rand.Rand
	now    time.Time
	nodes  []node // from 1
	links  [maxNodes + 1][maxNodes + 1]bool
	flying []message // by time
	// The chances that a message is lost, comes twice, or is slow.
	loss, twice, slow float64

	Totals
	err error
}

func neighbour(number int) mesh.Hop {
	return mesh.Hop{Interface: 1, Address: scene.Address(number)}
}

func (w *world) chance(p float64) bool { return w.random.Float64() < p }

func (w *world) anyNode() int { return 1 + w.random.IntN(len(w.nodes)-1) }

func (w *world) boot(number int, memory aodv.Memory) {
	n := &w.nodes[number]
	seed := w.random.Uint64()
	c := aodv.Config{
		Addresses: []netip.Addr{scene.Address(number)}, Prefixes: []netip.Prefix{scene.Prefix},
		Internet: aodv.InternetShare, Multipath: !n.plain, FarQueries: !n.plain && seed%3 != 0, LongerAlternates: !n.plain && seed%3 == 1,
		Memory: memory, Seed: seed,
	}
	if n.lan {
		c.Subnets = []netip.Prefix{lan}
	}
	n.router = aodv.NewRouter(w.now, c)
	n.routes = map[netip.Prefix]int{}
	n.alternates = map[netip.Prefix]alternates{}
	n.router.SetUplink(w.now, n.uplink)
	w.step(number)
}

func (w *world) notify(number int, e plugin.Event) {
	w.nodes[number].router.Notify(w.now, e)
	w.step(number)
}

func (w *world) report(number, peer int, link plugin.Link) {
	link.Interface, link.Addresses = 1, []netip.Addr{scene.Address(peer)}
	w.notify(number, link)
}

func (w *world) step(number int) {
	w.carryOut(number, w.nodes[number].router.Step(w.now))
}

func (w *world) carryOut(number int, work aodv.Work) {
	w.Steps++
	n := &w.nodes[number]
	n.due = n.router.Deadline()
	for _, r := range work.Routes {
		delete(n.routes, r.Destination)
		if r.Valid {
			n.routes[r.Destination] = scene.NodeAt(r.NextHop.Address)
		}
	}
	var changed []netip.Prefix
	for _, order := range work.Orders() {
		if o, ok := order.(plugin.Alternates); ok {
			n.alternates[o.Prefix], changed = alternates{o.Hops, w.now.Add(o.Duration)}, append(changed, o.Prefix)
		}
	}
	for _, r := range work.Routes {
		changed = append(changed, r.Destination)
	}
	for _, destination := range changed {
		w.wantNoCycle([]int{number}, destination)
	}
	for _, s := range work.Sends {
		for to := range w.nodes {
			if w.links[number][to] && (!s.To.Address.IsValid() || s.To == neighbour(to)) && !w.chance(w.loss) {
				w.launch(message{from: number, to: to, Send: s})
				if w.chance(w.twice) {
					w.launch(message{from: number, to: to, Send: s})
				}
			}
		}
	}
}

// nextHops returns the route's own, and then its alternates.
func (w *world) nextHops(number int, destination netip.Prefix) []int {
	n := &w.nodes[number]
	if n.routes[destination] == 0 {
		return nil
	}
	hops := []int{n.routes[destination]}
	if a := n.alternates[destination]; w.now.Before(a.until) {
		for _, hop := range a.hops {
			hops = append(hops, scene.NodeAt(hop.Address))
		}
	}
	return hops
}

// wantNoCycle follows the one next-hop graph that has changed, from where it
// has. Any node may take any of its hops, as under simultaneous failures.
func (w *world) wantNoCycle(path []int, destination netip.Prefix) {
	for _, next := range w.nextHops(path[len(path)-1], destination) {
		if w.err == nil && slices.Contains(path, next) {
			w.err = fmt.Errorf("%w to %v: %v", ErrLoop, destination, append(path, next))
		} else if w.err == nil {
			w.wantNoCycle(append(path, next), destination)
		}
	}
}

// withoutExtensions cuts a request or a reply to its fixed part.
func withoutExtensions(message []byte) []byte {
	if size, fixed := map[byte]int{1: 24, 2: 20}[message[0]]; fixed {
		return message[:size]
	}
	return message
}

func (w *world) launch(m message) {
	if w.nodes[m.from].plain || w.nodes[m.to].plain {
		m.Data = withoutExtensions(m.Data)
	}
	longest := 20 * time.Millisecond
	if w.chance(w.slow) {
		longest = MaxDelay
	}
	m.due = w.now.Add(time.Duration(w.random.Int64N(int64(longest))))
	at, _ := slices.BinarySearchFunc(w.flying, m, func(a, b message) int { return a.due.Compare(b.due) })
	w.flying = slices.Insert(w.flying, at, m)
}

// run delivers messages and runs timers.
func (w *world) run(d time.Duration) {
	for end := w.now.Add(d); w.err == nil; {
		due, number := end, 0
		for i, n := range w.nodes {
			if deadline.Due(n.due, due) {
				due, number = n.due, i
			}
		}
		if len(w.flying) > 0 && !w.flying[0].due.After(due) {
			m := w.flying[0]
			w.now, w.flying = m.due, w.flying[1:]
			if err := w.nodes[m.to].router.Receive(w.now, neighbour(m.from), m.TTL, m.Data); err != nil {
				w.err = err
			}
			w.step(m.to)
			continue
		}
		if due.After(w.now) {
			w.now = due
		}
		if number == 0 {
			return
		}
		w.step(number)
	}
}

func (w *world) isEnd(number int, destination netip.Prefix) bool {
	n := w.nodes[number]
	return destination.Addr() == scene.Address(number) || (destination == lan && n.lan) || (destination == internet && n.uplink)
}

// send plays a second of a flow's packets, and reports whether they arrive.
func (w *world) send(f flow) bool {
	address := f.to.Addr()
	switch f.to {
	case lan:
		address = scene.Address(0x701 + f.from%2)
	case internet:
		address = netip.AddrFrom4([4]byte{192, 0, 2, byte(f.from)})
	}
	for at := f.from; w.err == nil; {
		n := &w.nodes[at]
		next := n.routes[f.to]
		switch {
		case w.isEnd(at, f.to):
			return true
		case next == 0:
			w.notify(at, plugin.Need{Destination: address, Transit: at != f.from})
			return false
		}
		w.notify(at, plugin.Used{Destinations: []netip.Addr{address}})
		if !w.links[at][next] {
			n.unnoticed[next]++
			if n.unnoticed[next] >= MaxUnnoticed || w.chance(0.6) {
				n.unnoticed[next] = 0
				w.report(at, next, plugin.Link{State: plugin.Down})
			}
			hops := w.nextHops(at, f.to)
			detour := slices.IndexFunc(hops, func(hop int) bool { return w.links[at][hop] })
			if detour < 0 {
				return false
			}
			next = hops[detour]
			w.Detours++
		}
		at = next
	}
	return false
}
