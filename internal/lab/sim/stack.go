package sim

import (
	"cmp"
	"encoding/binary"
	"net/netip"
	"slices"

	"github.com/ulfra/ulfra/aodv"
	"github.com/ulfra/ulfra/driverhooks"
	"github.com/ulfra/ulfra/internal/bridge"
	"github.com/ulfra/ulfra/internal/ippacket"
	"github.com/ulfra/ulfra/internal/lab/judge"
	"github.com/ulfra/ulfra/internal/lab/medium"
	"github.com/ulfra/ulfra/internal/lab/scene"
	"github.com/ulfra/ulfra/monitor"
	"github.com/ulfra/ulfra/salvage"
)

// This file stands in for the kernel. It takes no time, and needs no ARP.

// kind is what a frame holds, and travels as its cookie.
type kind uint64

const (
	ip kind = iota
	hello
	probe
	echo
	answer
	talk // of balancing
)

const (
	firstPort   = 10_000 // that of the first flow
	hookSize    = 28
	classOffset = 1
	ttlOffset   = 8
	headers     = 28
	tcpHeaders  = 40
)

func port(packet []byte) int { return int(binary.BigEndian.Uint16(packet[22:])) }

func (h *host) transmit(to int, k kind, packet []byte) {
	class := medium.Hook
	switch {
	case k == ip && port(packet) == aodv.Port:
		class = medium.Routing
	case k == ip:
		class = medium.Data
	case k == talk:
		class = medium.Classify(bridge.EtherType, packet)
	}
	h.resolve(to)
	if k == ip && to != medium.Broadcast && h.copies != nil {
		h.copies.Add(h.clock(), scene.MAC(to), packet)
	}
	h.result.Frames[class]++
	h.air.Send(h.now, medium.Frame{From: h.number, To: to, Size: max(len(packet), hookSize), Urgent: class != medium.Data, Data: packet, Cookie: uint64(k)})
}

func (h *host) resolve(to int) {
	if to != medium.Broadcast && !h.resolved[to] {
		h.resolved[to] = true
		h.node.Monitor.Resolved(h.clock(), monitor.Hop{Interface: radio, Address: scene.Address(to)}, scene.MAC(to), false)
	}
}

func (h *host) sendRouting(s aodv.Send) {
	to, address := medium.Broadcast, netip.AddrFrom4([4]byte{255, 255, 255, 255})
	if s.To.Address.IsValid() {
		to, address = scene.NodeAt(s.To.Address), s.To.Address
	}
	packet := ippacket.NewUDP(netip.AddrPortFrom(scene.Address(h.number), aodv.Port), netip.AddrPortFrom(address, aodv.Port), uint8(s.TTL), s.Data)
	packet[classOffset] = ippacket.NetworkControl
	h.transmit(to, ip, packet)
}

func (h *host) originate(index int, f scene.Flow, number int) {
	from, to := netip.AddrPortFrom(scene.Address(f.From), firstPort), netip.AddrPortFrom(scene.Address(f.To), uint16(firstPort+index))
	payload := judge.Payload(number, h.now, f.Size)
	if h.scheme.Segments {
		h.output(medium.Nobody, to.Addr(), ippacket.NewTCP(from, to, uint32(number*f.Size), payload))
	} else {
		h.output(medium.Nobody, to.Addr(), ippacket.NewUDP(from, to, 64, payload))
	}
}

// output is the nftables rule: a packet is queued if its destination is held.
func (h *host) output(from int, to netip.Addr, packet []byte) {
	held := slices.ContainsFunc(h.hold, func(r salvage.Range) bool { return !to.Less(r.First) && !r.Last.Less(to) })
	if _, routed := h.routes[to]; !held || (routed && h.scheme.Passive) {
		h.used[to] = struct{}{}
		h.forward(from, to, packet)
		return
	}
	origin := salvage.Transit
	if from == medium.Nobody {
		origin = salvage.Local
	}
	h.node.Salvage.Take(h.clock(), salvage.Packet{Data: packet, Origin: origin, Interface: radio})
	h.step()
}

func (h *host) forward(from int, to netip.Addr, packet []byte) {
	if route, routed := h.routes[to]; routed {
		h.divert(from, packet, true, func() { h.transmit(scene.NodeAt(cmp.Or(h.detours[to], route.Gateway)), ip, packet) })
	}
}

func (h *host) feedback(neighbour int, e driverhooks.Event) {
	e.Interface, e.Neighbour, e.Time = radio, scene.MAC(neighbour), h.clock()
	h.node.Feedback(e)
	h.step()
}

func (h *host) receive(f medium.Frame) {
	switch kind(f.Cookie) {
	case hello:
		h.feedback(f.From, driverhooks.Event{Kind: driverhooks.Heard, Interval: h.scheme.Hello})
	case answer:
		h.feedback(f.From, driverhooks.Event{Kind: driverhooks.Answered})
	case echo:
		h.transmit(f.From, answer, nil)
	case talk:
		h.node.Balance.Receive(h.clock(), monitor.Key{Interface: radio, MAC: scene.MAC(f.From)}, f.Data)
		h.step()
	case ip:
		h.input(f.From, f.Data)
	}
}

func (h *host) input(from int, packet []byte) {
	header, _ := ippacket.Parse(packet)
	switch {
	case port(packet) == aodv.Port:
		_ = h.router.Receive(h.clock(), aodv.Neighbour{Interface: radio, Address: scene.Address(from)}, int(header.TTL), packet[headers:])
		h.step()
	case header.Destination == scene.Address(h.number):
		payload := packet[headers:]
		if header.Protocol == ippacket.TCP {
			payload = packet[tcpHeaders:]
		}
		h.divert(from, packet, false, func() { h.judges[port(packet)-firstPort].Receive(h.now, payload) })
	case header.TTL > 1:
		packet = slices.Clone(packet) // the sender may yet salvage its own
		packet[ttlOffset]--
		h.output(from, header.Destination, packet)
	}
}
