package main

import (
	"context"
	"errors"
	"log"
	"net/netip"
	"time"

	"golang.org/x/sys/unix"

	"github.com/ulfra/ulfra/plugin"
)

// This file is all that DSR needs of ulfra.

const watchFor = time.Minute

func (n *node) event(now time.Time, event plugin.Event) {
	switch e := event.(type) {
	case plugin.State:
		// The daemon is new, or we fell behind. Either way, all starts afresh.
		clear(n.router.down)
		for _, l := range e.Links {
			n.event(now, l)
		}
	case plugin.Gone:
		clear(n.router.down)
	case plugin.Refusal:
		log.Printf("ulfrad refused %+v: %s", e.Order, e.Reason)
	case plugin.Link:
		for _, address := range e.Addresses {
			if e.Interface != n.iface.Index || !n.radio.Contains(address) {
				continue
			}
			neighbour := rehome(address, n.own)
			delete(n.router.down, neighbour)
			if e.State == plugin.Down && e.MAC != nil {
				n.router.down[neighbour] = true
			}
		}
	case plugin.Packet:
		n.order(plugin.Return{ID: e.ID, Data: n.salvage(now, e.Data)})
	}
}

// salvage rewrites one of our datagrams for another neighbour, or gives it up.
// Another program's packet goes back as it came, and waits for its link.
func (n *node) salvage(now time.Time, data []byte) []byte {
	outer, ok := parseIP(data)
	if !ok || outer.header[9] != unix.IPPROTO_UDP || len(outer.payload) < 8 || be.Uint16(outer.payload[2:]) != port {
		return data
	}
	p, ok := parse(outer.payload[8:])
	if !ok {
		return nil
	}
	t, ok := n.router.failed(now, p)
	if !ok {
		return nil
	}
	log.Printf("salvaged a packet for %v by way of %v", t.destination(), t.to)
	inner := t.marshal()
	copy(outer.header[16:], rehome(t.to, n.radio).AsSlice())
	// IPv4 allows UDP to have no checksum.
	udp := be.AppendUint16(be.AppendUint16(outer.payload[:4], uint16(8+len(inner))), 0)
	return assemble(outer.header, unix.IPPROTO_UDP, udp, inner)
}

// heard has a neighbour's link probed while it is down. No packet of ours would show its return.
func (n *node) heard(now time.Time, neighbour netip.Addr) {
	for address, at := range n.watched {
		if now.Sub(at) > watchFor {
			delete(n.watched, address)
			n.watch(address, 0)
		}
	}
	if _, watched := n.watched[neighbour]; !watched {
		if len(n.watched) >= maxLinks {
			return
		}
		n.watch(neighbour, watchFor)
	}
	n.watched[neighbour] = now
}

func (n *node) watch(neighbour netip.Addr, d time.Duration) {
	n.order(plugin.Watch{Hop: plugin.Hop{Interface: n.iface.Index, Address: neighbour}, Duration: d})
}

func (n *node) order(o plugin.Order) {
	if err := n.bus.Send(o); err != nil && !errors.Is(err, plugin.ErrNoDaemon) {
		log.Print(err)
	}
}

func (n *node) readBus(ctx context.Context) error {
	n.order(plugin.Claim{Prefix: n.radio.Masked(), Packets: true})
	for {
		event, err := n.bus.Receive(ctx)
		if err != nil {
			return err
		}
		n.calls <- func(now time.Time) { n.event(now, event) }
	}
}
