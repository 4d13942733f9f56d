package sim

import (
	"math"
	"net/netip"
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/core/fib"
	"github.com/ulfra/ulfra/internal/core/node"
	"github.com/ulfra/ulfra/internal/lab/scene"
	"github.com/ulfra/ulfra/plugin"
)

// Daemon is a model of another routing daemon. It sends nothing: the world writes the shortest routes over the
// links that the daemons believe in. It is no test of any real one, but has what makes telling one cheap or dear.
type Daemon struct {
	Notices time.Duration // how long a link is silent before it finds out by itself
	Settles time.Duration // from then until the routes have changed
	Rejoins time.Duration // how long a link that it has given up is back before it uses it again
	// IsTold is set if an adapter tells it of links. Undoes is set if that can be taken
	// back at once, and if the adapter knows when the daemon has another way, as Babel's does.
	IsTold, Undoes bool
}

// Daemons are models of those that a scene can name, with their timers as shipped.
var Daemons = map[scene.Routing]Daemon{
	scene.Babeld: {Notices: 6 * time.Second, Settles: 100 * time.Millisecond, Rejoins: 6 * time.Second, IsTold: true, Undoes: true},
	scene.BIRD:   {Notices: 500 * time.Millisecond, Settles: time.Second, Rejoins: 10 * time.Second, IsTold: true},
	scene.FRR:    {Notices: 900 * time.Millisecond, Settles: 100 * time.Millisecond, Rejoins: 10 * time.Second, IsTold: true},
}

// daemonTick is how often the daemons look at their links.
const daemonTick = 50 * time.Millisecond

type pair [2]int

func pairOf(a, b int) pair { return pair{min(a, b), max(a, b)} }

// belief is what the daemons at both ends make of a link.
type belief struct {
	joined  bool
	changed time.Duration // when that last did
	givenUp bool
	toldBy  []int // the ends whose adapters say that it is down, where that can be undone
}

func (b *belief) isUsed() bool { return !b.givenUp && len(b.toldBy) == 0 }

// isStrong is false of a link in a patrol that loses about half of a daemon's hellos.
func (w *world) isStrong(l scene.Link) bool {
	return w.scene.Patrol.Range == 0 || w.air.Signal(l.A, l.B, w.now) > scene.Edge+2
}

func (w *world) startDaemons() {
	w.beliefs = map[pair]*belief{}
	w.links = w.scene.Pairs()
	for _, l := range w.links {
		usable := w.isStrong(l)
		w.beliefs[pairOf(l.A, l.B)] = &belief{joined: usable, givenUp: !usable}
		if !usable {
			continue
		}
		w.hosts[l.A].setRoute(fib.Host(scene.Address(l.B)), scene.Address(l.B))
		w.hosts[l.B].setRoute(fib.Host(scene.Address(l.A)), scene.Address(l.A))
	}
	w.converge()
	w.every(daemonTick, w.watchLinks)
	w.repeat(0, math.MaxInt, func() time.Duration { return renewal }, func(int) { w.orderWatches() })
}

// orderWatches has each adapter's node probe the daemon's neighbours while their links are down.
func (w *world) orderWatches() {
	for _, l := range w.links {
		for _, ends := range [][2]int{{l.A, l.B}, {l.B, l.A}} {
			if h := w.hosts[ends[0]]; h.scheme.Daemon.IsTold && !h.plain {
				h.deliver(node.Order{Order: plugin.Watch{Hop: plugin.Hop{Interface: radio, Address: scene.Address(ends[1])}, Duration: time.Minute}})
			}
		}
	}
}

func (w *world) watchLinks() {
	d := w.scheme.Daemon
	for _, l := range w.links {
		b := w.beliefs[pairOf(l.A, l.B)]
		if joined := w.air.Joined(l.A, l.B, w.now) && w.isStrong(l); joined != b.joined {
			b.joined, b.changed = joined, w.now
		}
		lasted := w.now - b.changed
		if (!b.joined && !b.givenUp && lasted >= d.Notices) || (b.joined && b.givenUp && lasted >= d.Rejoins) {
			b.givenUp = !b.givenUp
			w.post(w.now+d.Settles, w.converge)
		}
	}
}

// nextHops returns each node's towards the nearest of some, without one link.
func (w *world) nextHops(ends []int, without pair) map[int]int {
	next := map[int]int{}
	for _, end := range ends {
		next[end] = end
	}
	for frontier := slices.Clone(ends); len(frontier) > 0; frontier = frontier[1:] {
		for n := 1; n <= w.scene.Nodes; n++ {
			link := pairOf(n, frontier[0])
			if b := w.beliefs[link]; next[n] == 0 && b != nil && b.isUsed() && link != without &&
				(w.scene.Relays(frontier[0]) || next[frontier[0]] == frontier[0]) {
				next[n], frontier = frontier[0], append(frontier, n)
			}
		}
	}
	return next
}

func (w *world) endsOf(destination netip.Addr) (ends []int, prefix netip.Prefix) {
	switch destination {
	case scene.InternetAddress:
		return w.scene.Gateways, fib.DefaultIPv4
	case scene.ServerAddress:
		return w.scene.Servers, scene.ServerLAN
	}
	return []int{scene.NodeAt(destination)}, fib.Host(destination)
}

// destinations returns those of the flows, and of the acknowledgements of their connections.
func (w *world) destinations() (all []netip.Addr) {
	for _, f := range w.scene.Flows {
		all = append(all, destinationOf(f))
		if f.TCP {
			all = append(all, scene.Address(f.From))
		}
	}
	return all
}

// pin gives a flow's sender a host route by the next hop that it has now, until the flow has it withdrawn.
func (h *host) pin(f scene.Flow) {
	if route, routed := h.routeTo(f.Destination()); routed {
		h.setRoute(fib.Host(f.Destination()), route.Gateway)
		h.post(f.Withdraw, func() { h.deleteRoute(fib.Host(f.Destination())) })
	}
}

// converge gives every node its route to each flow's destination, or takes that away.
func (w *world) converge() {
	for _, destination := range w.destinations() {
		ends, prefix := w.endsOf(destination)
		next := w.nextHops(ends, pair{})
		for _, h := range w.hosts[1:] {
			switch via := next[h.number]; {
			case via == 0:
				h.deleteRoute(prefix)
			case via != h.number && !h.isAsShort(prefix, next):
				h.setRoute(prefix, scene.Address(via))
			}
		}
	}
}

// isAsShort reports whether the route that a node has is as short as any. A daemon does not leave one for its equal.
func (h *host) isAsShort(prefix netip.Prefix, next map[int]int) bool {
	route, has := h.routes[prefix]
	if !has {
		return false
	}
	via := scene.NodeAt(route.Gateway)
	end, hops := walk(next, via)
	_, least := walk(next, h.number)
	return end != 0 && hops+1 == least && h.beliefs[pairOf(h.number, via)].isUsed() && (h.scene.Relays(via) || end == via)
}

// adapter stands in for one of ulfrad's.
type adapter struct {
	host *host
	told map[int]bool // by neighbour
}

func (adapter) receive(int, int, []byte) {}
func (adapter) hear(node.News)           {}
func (adapter) routeErrors() uint64      { return 0 }

// walk returns where a node's next hops lead, and in how many hops. It returns zero for a node with none.
func walk(next map[int]int, from int) (end, hops int) {
	for end = from; next[end] != end; end = next[end] {
		hops++
	}
	return end, hops
}

// hasAnotherWay is Babel's adapter: it needs ways that are no longer, and that no neighbour offers another exit.
func (h *host) hasAnotherWay(neighbour int, waiting []netip.Addr) bool {
	for _, destination := range slices.Concat(waiting, h.destinations()) {
		ends, _ := h.endsOf(destination)
		next := h.nextHops(ends, pair{})
		exit, hops := walk(next, neighbour)
		asGood := false
		for other := 1; other <= h.scene.Nodes; other++ {
			if b := h.beliefs[pairOf(h.number, other)]; b != nil && b.isUsed() &&
				other != neighbour && (h.scene.Relays(other) || next[other] == other) {
				otherExit, otherHops := walk(next, other)
				if otherExit != exit && otherExit != 0 {
					return false
				}
				asGood = asGood || (otherExit == exit && otherHops <= hops)
			}
		}
		if !asGood && slices.Contains(waiting, destination) {
			return false
		}
	}
	return len(waiting) > 0
}

func (a adapter) notify(event plugin.Event) {
	h, d := a.host, a.host.scheme.Daemon
	e, isLink := event.(plugin.Link)
	if !isLink || !d.IsTold || e.MAC == nil {
		return
	}
	neighbour := scene.NodeOf([6]byte(e.MAC))
	link := pairOf(h.number, neighbour)
	b := h.beliefs[link]
	down := e.State == plugin.Down && (a.told[neighbour] || !e.RideOut || (d.Undoes && h.hasAnotherWay(neighbour, e.Waiting)))
	if down == a.told[neighbour] || b == nil {
		return
	}
	a.told[neighbour] = down
	switch {
	case down && d.Undoes:
		b.toldBy = append(b.toldBy, h.number)
	case down:
		b.givenUp, b.changed = true, h.now
	default:
		b.toldBy = slices.DeleteFunc(b.toldBy, func(end int) bool { return end == h.number })
	}
	h.post(h.now+d.Settles, h.converge)
}
