package sim

import (
	"encoding/binary"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/ulfra/ulfra/aodv"
	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/core/fib"
	"github.com/ulfra/ulfra/internal/core/node"
	"github.com/ulfra/ulfra/internal/lab/judge"
	"github.com/ulfra/ulfra/internal/lab/medium"
	"github.com/ulfra/ulfra/internal/lab/scene"
	"github.com/ulfra/ulfra/internal/proto/dot11"
	"github.com/ulfra/ulfra/internal/proto/ippacket"
)

// This file stands in for the kernel. It takes no time, and needs no ARP.

// kind is what a frame holds, and travels as its cookie.
type kind uint64

const (
	ip kind = iota
	hello
	helloAnswer
	poll
	trial
	receipts
	echo
	answer
	peer // about a bypass, or balancing
)

// metric leaves room for a detour.
const metric = 2

// stack is what the kernel would keep. Its routes are to single hosts, the servers' LAN, or the default.
type stack struct {
	fixed     []fib.Route // that no routing daemon has written
	routes    map[netip.Prefix]fib.Route
	overrides []fib.Override
	expedited []fib.Expedited
	filter    fib.Filter
	used      map[fib.Traffic]time.Duration // when each last had a packet
	flowBytes node.FlowBytes
	resolved  map[int]bool
	queue     map[uint32]func() // what lets each queued packet go on
	lastID    uint32
	tracked   map[*connection]*tracking
}

func newStack() stack {
	return stack{
		routes: map[netip.Prefix]fib.Route{}, used: map[fib.Traffic]time.Duration{},
		flowBytes: node.FlowBytes{}, resolved: map[int]bool{}, queue: map[uint32]func(){},
		tracked: map[*connection]*tracking{},
	}
}

func (h *host) enqueue(resume func()) uint32 {
	h.lastID++
	h.queue[h.lastID] = resume
	return h.lastID
}

// dequeue takes a verdict. Each packet must get just one.
func (h *host) dequeue(id uint32) (resume func()) {
	resume, waits := h.queue[id]
	if !waits {
		h.fault = fmt.Errorf("node %d gave a verdict on packet %d, which is not in its queue", h.number, id)
		return func() {}
	}
	delete(h.queue, id)
	return resume
}

func (h *host) setRoute(to netip.Prefix, via netip.Addr) {
	h.routes[to] = fib.Route{Prefix: to, Interface: radio, Gateway: via, Metric: metric}
	h.deliver(node.RouteAdded{Route: h.routes[to], Replaces: true})
}

func (h *host) deleteRoute(to netip.Prefix) {
	if old, had := h.routes[to]; had {
		delete(h.routes, to)
		h.deliver(node.RouteDeleted(old))
	}
}

const (
	firstPort   = 10_000 // that of the first flow
	hookSize    = 28
	classOffset = 1
	ttlOffset   = 8
	headers     = 28
	tcpHeaders  = 40
)

func port(packet []byte) int { return int(binary.BigEndian.Uint16(packet[22:])) }

func (h *host) transmit(to int, k kind, packet []byte) { h.send(h.frame(to, k, packet)) }

func (h *host) send(f medium.Frame) {
	h.resolve(f.To)
	h.noteSent(f)
	h.result.Frames[f.Class]++
	h.air.Send(h.now, f)
}

func (h *host) frame(to int, k kind, packet []byte) medium.Frame {
	class := medium.Hook
	switch {
	case k == ip && port(packet) == aodv.Port:
		class = medium.Routing
	case k == ip:
		class = medium.Data
	case k == peer:
		class = medium.Classify(mesh.PeerEtherType, packet)
	}
	f := medium.Frame{From: h.number, To: to, Size: max(len(packet), hookSize), Asks: k == poll, Data: packet, Cookie: uint64(k)}
	switch k {
	case ip:
		f.Describe(dot11.IPv4, packet)
	case receipts:
		f.Describe(dot11.Ulfra, packet)
	}
	f.Class = class
	if class != medium.Data && k != receipts {
		f.Access = medium.Voice
	} else if k == ip && h.isExpedited(packet) {
		f.Access = medium.Video
	}
	return f
}

func (h *host) resolve(to int) {
	if to != medium.Broadcast && !h.resolved[to] {
		h.resolved[to] = true
		h.deliver(node.Neighbour{Hop: mesh.Hop{Interface: radio, Address: scene.Address(to)}, MAC: scene.MAC(to)})
	}
}

// verify gives the result of the kernel's three ARP requests, at ulfrad's interval.
func (h *host) verify(hop mesh.Hop) {
	neighbour := scene.NodeAt(hop.Address)
	h.post(h.now+300*time.Millisecond, func() {
		if h.air.Joined(h.number, neighbour, h.now) {
			h.deliver(node.Neighbour{Hop: hop, MAC: scene.MAC(neighbour), Confirmed: true})
		} else {
			h.deliver(node.Neighbour{Hop: hop, Failed: true})
		}
	})
}

// destinationOf has a flow of IPv6 played as IPv4. The model's packets have no IP ID either.
func destinationOf(f scene.Flow) netip.Addr {
	f.IPv6 = false
	return f.Destination()
}

// senderOf returns what stands in for a neighbour, as the sender of a flow's packets.
func senderOf(f scene.Flow) int {
	if f.FromLAN {
		return client
	}
	return medium.Nobody
}

func (h *host) originate(index int, f scene.Flow, number int) {
	from := netip.AddrPortFrom(scene.Address(f.From), firstPort)
	to := netip.AddrPortFrom(destinationOf(f), uint16(firstPort+index))
	if h.scheme.Segments {
		h.output(senderOf(f), ippacket.NewTCP(from, to, uint32(number*f.Size), judge.Payload(number, h.now, f.Size)))
	} else {
		h.output(senderOf(f), ippacket.NewUDP(from, to, 64, judge.Repeated(f.Repeat, number, h.now, f.Size)))
	}
}

// balance is the filter's rules for TCP. It calls resume at once, or when the node lets the packet go on.
func (h *host) balance(from int, packet []byte, leaving bool, resume func()) {
	header, _ := ippacket.Parse(packet)
	flow, rules := mesh.Flow{Source: header.Source, Destination: header.Destination}, h.filter.Flows
	queued := rules.Arriving
	if leaving {
		queued = rules.Leaving
	}
	if header.Protocol == ippacket.TCP && leaving && rules.Metered {
		h.flowBytes[flow] += uint64(len(packet))
	}
	if header.Protocol != ippacket.TCP || !slices.Contains(queued, flow) || h.clock().Sub(rules.Renewed) >= fib.FlowLease {
		resume()
		return
	}
	p := node.FlowPacket{Data: packet, ID: h.enqueue(resume), Leaving: leaving, Arriving: !leaving}
	if from > 0 {
		p.From = linkTo(from)
	}
	h.deliver(p)
}

func (h *host) receive(f medium.Frame) {
	h.noteHeard(f)
	switch k := kind(f.Cookie); k {
	case hello, helloAnswer:
		h.helloHeard(f.From, k)
	case answer:
		h.echoAnswered(f.From)
	case echo:
		h.transmit(f.From, answer, nil)
	case peer, receipts:
		if !dot11.IsPoll(f.Data) {
			h.deliver(node.PeerFrame{From: linkTo(f.From), Data: f.Data})
		}
	case ip:
		h.input(f.From, f.Data)
	}
}

func (h *host) input(from int, packet []byte) {
	header, _ := ippacket.Parse(packet)
	if port(packet) == aodv.Port {
		h.routing.receive(from, int(header.TTL), packet[headers:])
		return
	}
	s := selectorOf(from, packet)
	switch kind := h.lookup(s).Kind; {
	case header.Source == header.Destination && kind == fib.Own: // a canary has come back
	case kind == fib.Own || (kind == fib.Elsewhere && !h.isBypassed(s)):
		h.balance(from, packet, false, func() { h.beforeRouting(from, packet, func() { h.leaveMesh(header, packet) }) })
	case header.TTL > 1 && header.Source != scene.Address(h.number) && !h.scene.Suffers(h.number, scene.NoForwarding, h.now) &&
		h.forwards(header, packet):
		packet = slices.Clone(packet) // the sender may yet salvage its own
		packet[ttlOffset]--
		h.output(from, packet)
	}
}

// leaveMesh takes a packet for this node, or for a host beyond it.
func (h *host) leaveMesh(header ippacket.Header, packet []byte) {
	flow := port(packet) - firstPort
	switch c := h.connections[flow]; {
	case header.Destination == scene.ServerAddress && !h.scene.IsServer(h.number):
		if h.scene.HasServerLAN(h.number) {
			h.result.Misdelivered++
		}
	case c != nil:
		c.receive(h, header, packet)
	case header.Protocol == ippacket.TCP:
		h.arrive(flow, packet[tcpHeaders:])
	default:
		h.judges[flow].Locate(judge.Origin{Host: h.number})
		h.arrive(flow, judge.Unrepeated(h.scene.Flows[flow].Repeat, packet[headers:]))
	}
}
