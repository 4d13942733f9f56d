package sim

import (
	"maps"
	"math"
	"net/netip"
	"slices"
	"time"

	"github.com/ulfra/ulfra/aodv"
	"github.com/ulfra/ulfra/driverhooks"
	"github.com/ulfra/ulfra/internal/balance"
	"github.com/ulfra/ulfra/internal/deadline"
	"github.com/ulfra/ulfra/internal/lab/medium"
	"github.com/ulfra/ulfra/internal/lab/scene"
	"github.com/ulfra/ulfra/internal/multipath"
	"github.com/ulfra/ulfra/internal/node"
	"github.com/ulfra/ulfra/internal/ring"
	"github.com/ulfra/ulfra/monitor"
	"github.com/ulfra/ulfra/plugin"
	"github.com/ulfra/ulfra/salvage"
	"github.com/ulfra/ulfra/veto"
)

// radio is the index of each host's one interface.
const radio = 1

// metric leaves room for a detour.
const metric = 2

// host is one node: ulfrad's cores, joined as the daemon and the bus join them.
type host struct {
	*world
	number int
	node   *node.Node
	router *aodv.Router
	wakeAt time.Time

	// What the kernel would keep.
	routes   map[netip.Addr]salvage.Route
	detours  map[netip.Addr]netip.Addr
	hold     []salvage.Range
	used     map[netip.Addr]struct{}
	resolved map[int]bool
	troubled []driverhooks.MAC
	copies   *ring.Ring // nil while the driver gives failed frames back
	stations []station
	flows    flows
}

func newHost(w *world, number int) *host {
	h := &host{
		world: w, number: number, node: node.New(node.Config{LFN: w.scheme.LFN, Salvage: w.scheme.Salvage, Multipath: w.scheme.Multipath, Seed: uint64(number)}),
		router: aodv.NewRouter(w.clock(), aodv.Config{
			Addresses: []netip.Addr{scene.Address(number)}, Prefixes: []netip.Prefix{scene.Prefix}, Multipath: w.scheme.Multipath.Detours(),
			FarQueries: w.scheme.Multipath == multipath.Balance, Seed: w.random.Uint64(),
		}),
		routes: map[netip.Addr]salvage.Route{}, detours: map[netip.Addr]netip.Addr{}, used: map[netip.Addr]struct{}{}, resolved: map[int]bool{},
	}
	h.node.AddRoute(w.clock(), salvage.Route{Prefix: netip.PrefixFrom(scene.Address(number), 32), Kind: salvage.Own}, false)
	method := w.scheme.Method
	if w.scheme.Hello > 0 {
		method = driverhooks.ByHellos
	}
	h.node.Monitor.SetHelloInterval(radio, w.scheme.Hello)
	h.node.Feedback(driverhooks.Event{Interface: radio, Kind: driverhooks.Chosen, Method: method})
	if method == driverhooks.EchoedOnly || w.scheme.Counters {
		h.copies = &ring.Ring{}
	}
	h.order(h.router.Notify(w.clock(), plugin.State{}))
	h.step()
	w.repeat(h.within(time.Second), math.MaxInt, func() time.Duration { return time.Second }, func(int) { h.census() })
	if w.scheme.Multipath == multipath.Balance {
		h.flows = flows{bytes: map[balance.Flow]int{}, queued: map[uint32]func(){}}
		w.repeat(h.within(meterInterval), math.MaxInt, func() time.Duration { return meterInterval }, func(int) { h.meter() })
	}
	if w.scheme.Counters {
		w.repeat(h.within(counterInterval), math.MaxInt, func() time.Duration { return counterInterval }, func(int) { h.readCounters() })
	}
	if interval := w.scheme.Hello; interval > 0 {
		w.repeat(h.within(interval), math.MaxInt, func() time.Duration { return interval - h.within(interval/20) },
			func(int) { h.transmit(medium.Broadcast, hello, nil) })
	}
	return h
}

func (h *host) within(d time.Duration) time.Duration { return time.Duration(h.random.Int64N(int64(d))) }

func (h *host) census() {
	if used := h.node.Census(h.clock(), slices.SortedFunc(maps.Keys(h.used), netip.Addr.Compare)); len(used) > 0 {
		h.router.Notify(h.clock(), plugin.Used{Destinations: used})
		h.step()
	}
	clear(h.used)
}

func (h *host) order(orders []plugin.Order) {
	for _, o := range orders {
		_ = h.node.Order(h.clock(), o) // AODV's few orders are within every limit
	}
}

// step lets the cores answer each other until they rest.
func (h *host) step() {
	for busy := true; busy; {
		work := h.node.Step(h.clock())
		h.carryOut(work)
		events := work.Events(h.clock())
		for _, e := range events {
			h.notify(e)
		}
		routing := h.router.Step(h.clock())
		h.route(routing)
		h.forgive(work.Links)
		busy = len(events)+len(routing.Routes)+len(routing.Orders()) > 0
	}
	if due := deadline.Earliest(h.node.Deadline(), h.router.Deadline()); !due.IsZero() && (h.wakeAt.IsZero() || due.Before(h.wakeAt)) {
		h.wakeAt = due
		h.post(due.Sub(epoch), func() {
			if h.wakeAt.Equal(due) {
				h.wakeAt = time.Time{}
				h.step()
			}
		})
	}
}

// notify passes on an event. The paper's AODV hears only that a link has failed,
// and holds it against the neighbour no longer than that.
func (h *host) notify(e plugin.Event) {
	link, isLink := e.(plugin.Link)
	if !isLink || !h.scheme.Passive {
		h.router.Notify(h.clock(), e)
	} else if link.State == plugin.Down {
		h.router.Notify(h.clock(), link)
		link.State = plugin.Up
		h.router.Notify(h.clock(), link)
	}
}

// forgive makes the paper's feedback keep no verdict either. With no probes, a
// link that stayed down could never be used again.
func (h *host) forgive(events []monitor.Event) {
	for _, e := range events {
		if e.Verdict == veto.Declared && h.scheme.Passive && h.scheme.Hello == 0 {
			h.node.Feedback(driverhooks.Event{Interface: radio, Neighbour: e.MAC, Kind: driverhooks.Acked, Time: h.clock()})
		}
	}
}

func (h *host) carryOut(work node.Work) {
	for _, c := range work.Paths.Changes {
		if delete(h.detours, c.Route.Prefix.Addr()); c.Ending == "" {
			h.detours[c.Route.Prefix.Addr()] = c.Via.Address
		}
	}
	h.spread(work.Balance)
	for _, r := range work.Releases {
		h.forward(medium.Nobody, r.Destination, r.Data)
	}
	if work.HoldChanged {
		h.hold = work.Hold
	}
	if work.Troubled != nil {
		h.troubled = work.Troubled[radio]
	}
	for _, p := range work.Probes {
		switch {
		case h.scheme.Passive:
		case p.Echo:
			h.transmit(scene.NodeOf(p.MAC), echo, nil)
		default:
			h.transmit(scene.NodeOf(p.MAC), probe, nil)
		}
	}
	for _, r := range work.Recalls {
		if h.copies != nil {
			h.node.Recalled(h.clock(), r, h.copies.Take(h.clock(), r.MAC, r.Since))
		}
	}
	for _, change := range work.Trust {
		if h.copies = nil; !change.Trusted {
			h.copies = &ring.Ring{}
		}
	}
	for _, e := range work.Links {
		if e.Verdict == veto.Declared {
			h.judgeAlarm(e)
		}
	}
}

func (h *host) judgeAlarm(e monitor.Event) {
	if h.air.Joined(h.number, scene.NodeOf(e.MAC), h.now) {
		h.result.FalseAlarms++
		return
	}
	if h.result.TrueAlarms++; e.Was == veto.Suspect {
		h.result.TimeToDeclare += e.Lasted
	}
}

func (h *host) route(work aodv.Work) {
	for _, r := range work.Routes {
		to := r.Destination.Addr()
		if old, had := h.routes[to]; had {
			h.node.Salvage.DeleteRoute(old)
			delete(h.routes, to)
		}
		if r.Valid {
			h.routes[to] = salvage.Route{Prefix: r.Destination, Interface: radio, Gateway: r.NextHop.Address, Metric: metric}
			h.node.AddRoute(h.clock(), h.routes[to], false)
		}
	}
	for _, s := range work.Sends {
		h.sendRouting(s)
	}
	h.order(work.Orders())
}
