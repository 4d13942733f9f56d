package sim

import (
	"net/netip"
	"slices"
	"time"

	"github.com/ulfra/ulfra/aodv"
	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/core/multipath"
	"github.com/ulfra/ulfra/internal/core/node"
	"github.com/ulfra/ulfra/internal/lab/medium"
	"github.com/ulfra/ulfra/internal/lab/scene"
	"github.com/ulfra/ulfra/internal/proto/ippacket"
	"github.com/ulfra/ulfra/plugin"
)

// renewal is how often a plugin.Session repeats its standing orders.
const renewal = 5 * time.Second

// aodvRouting stands in for aodv.Runner, and for the bus between it and the node.
type aodvRouting struct {
	host   *host
	router *aodv.Router
	loop   loop
	inbox  []func()

	// Each direction of the bus keeps its order. These are when its last message arrives.
	lastEvent, lastOrder time.Duration
	standing             []plugin.Order
}

func newAODV(h *host) *aodvRouting {
	prefixes, subnets := []netip.Prefix{scene.Prefix}, []netip.Prefix(nil)
	if len(h.scene.Servers) > 0 {
		prefixes = append(prefixes, scene.ServerPrefix)
	}
	if h.scene.IsServer(h.number) {
		subnets = append(subnets, scene.ServerLAN)
	}
	a := &aodvRouting{host: h, router: aodv.NewRouter(h.clock(), aodv.Config{
		Addresses: []netip.Addr{scene.Address(h.number)}, Prefixes: prefixes, Subnets: subnets,
		RefusesTransit: !h.scene.Relays(h.number), Multipath: h.scheme.Multipath.Detours(),
		FarQueries: h.scheme.Multipath.SeeksFar(), LongerAlternates: h.scheme.Multipath == multipath.Detour,
		Seed: h.random.Uint64(), Internet: h.internet(),
	})}
	a.router.SetUplink(h.clock(), h.scene.IsGateway(h.number))
	a.loop = loop{host: h, turn: a.turn}
	// ulfrad is not ready, and so no scene starts, until these have arrived.
	a.standing = a.router.Notify(h.clock(), plugin.State{})
	for _, o := range a.standing {
		h.executor.Give(h.node, h.clock(), node.Order{Order: o})
	}
	h.executor.Turn(h.node, h.clock)
	h.every(renewal, func() { a.order(a.standing) })
	return a
}

func (h *host) internet() aodv.Internet {
	switch {
	case h.scene.IsGateway(h.number):
		return aodv.InternetShare
	case len(h.scene.Gateways) > 0:
		return aodv.InternetUse
	}
	return aodv.InternetOff
}

func (a *aodvRouting) routeErrors() uint64 { return a.router.Stats().Sent.RERR }

func (a *aodvRouting) hear(news node.News) {
	a.router.SetOutside(news.Outside)
	for _, s := range news.Shuns {
		a.enqueue(func() { a.router.Shun(a.host.clock(), s.Destination, s.Relay) })
	}
}

func (a *aodvRouting) enqueue(call func()) {
	a.inbox = append(a.inbox, call)
	a.loop.wake(a.host.now)
}

// cross carries a message over the bus.
func (a *aodvRouting) cross(last *time.Duration, arrive func()) {
	h := a.host
	*last = max(*last, h.now+h.within(h.scheme.Disorder.BusDelay))
	h.post(*last, arrive)
}

func (a *aodvRouting) order(orders []plugin.Order) {
	h, disorder := a.host, a.host.scheme.Disorder
	for _, o := range orders {
		if disorder.BusLoss > 0 && (disorder.Until == 0 || h.now < disorder.Until) && h.random.Float64() < disorder.BusLoss {
			h.result.LostOrders++
			continue
		}
		a.cross(&a.lastOrder, func() { h.deliver(node.Order{Order: o}) })
	}
}

func (a *aodvRouting) notify(e plugin.Event) {
	events := []plugin.Event{e}
	// The paper's AODV hears only that a link has failed, and holds it against the neighbour no longer than that.
	if link, isLink := e.(plugin.Link); isLink && a.host.scheme.Passive {
		if link.State != plugin.Down {
			return
		}
		link.State = plugin.Up
		events = append(events, link)
	}
	a.cross(&a.lastEvent, func() {
		a.enqueue(func() {
			for _, e := range events {
				a.order(a.router.Notify(a.host.clock(), e))
			}
		})
	})
}

func (a *aodvRouting) receive(from, ttl int, message []byte) {
	a.enqueue(func() {
		_ = a.router.Receive(a.host.clock(), mesh.Hop{Interface: radio, Address: scene.Address(from)}, ttl, message) // it counts what it refuses
	})
}

func (a *aodvRouting) turn() time.Time {
	h, batch := a.host, min(len(a.inbox), node.MaxBatch)
	for _, call := range a.inbox[:batch] {
		call()
	}
	a.inbox = slices.Delete(a.inbox, 0, batch)
	work := a.router.Step(h.clock())
	for _, r := range work.Routes {
		if r.Valid {
			h.setRoute(r.Destination, r.NextHop.Address)
		} else {
			h.deleteRoute(r.Destination)
		}
	}
	for _, s := range work.Sends {
		a.send(s)
	}
	a.order(work.Orders())
	if len(a.inbox) > 0 {
		return h.clock()
	}
	return a.router.Deadline()
}

func (a *aodvRouting) send(s aodv.Send) {
	to, address := medium.Broadcast, netip.AddrFrom4([4]byte{255, 255, 255, 255})
	if s.To.Address.IsValid() {
		to, address = scene.NodeAt(s.To.Address), s.To.Address
	}
	packet := ippacket.NewUDP(netip.AddrPortFrom(scene.Address(a.host.number), aodv.Port),
		netip.AddrPortFrom(address, aodv.Port), uint8(s.TTL), s.Data)
	packet[classOffset] = ippacket.NetworkControl
	a.host.transmit(to, ip, packet)
}
