package linux

import (
	"bytes"
	"cmp"
	"context"
	"encoding/binary"
	"fmt"
	"net"
	"net/netip"
	"time"

	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"

	"github.com/ulfra/ulfra/driverhooks"
	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/core/balance"
	"github.com/ulfra/ulfra/internal/core/node"
	"github.com/ulfra/ulfra/internal/core/receipt"
	"github.com/ulfra/ulfra/internal/core/spot"
	"github.com/ulfra/ulfra/internal/core/tally"
	"github.com/ulfra/ulfra/internal/linux/hail"
	"github.com/ulfra/ulfra/internal/linux/kernel"
	"github.com/ulfra/ulfra/internal/linux/wire"
	"github.com/ulfra/ulfra/internal/proto/dot11"
	"github.com/ulfra/ulfra/internal/proto/seal"
)

// This file has the frames between ulfrads. Each is sealed or opened here, and the node's one dispatcher has the rest.

// maxFrame fits any message, with its seal.
const maxFrame = max(receipt.MaxMessage, balance.MaxMessage, tally.Largest) + seal.Overhead

// Send ignores errors: a message may be lost on the air too, and another follows.
func (h *Host) Send(messages node.Messages) {
	for _, m := range messages.Balance {
		d := h.device(m.To.Interface)
		socket := d.peers
		if m.Queues() {
			socket = d.ordinary
		}
		_ = socket.SendAs(mesh.PeerEtherType, m.To.MAC, d.Sealed(m.To.MAC, m.Marshal()))
	}
	for _, m := range messages.Receipts {
		d := h.device(m.To.Interface)
		socket := d.messages
		if m.Video {
			socket = d.video
		} else if m.Queues() {
			socket = d.ordinary
		}
		_ = socket.SendAs(dot11.Ulfra, m.To.MAC, d.Sealed(m.To.MAC, m.Marshal()))
	}
	for _, c := range messages.Canaries {
		_ = h.device(c.To.Interface).sendIP(c.To.MAC, c.Packet)
	}
	for _, m := range messages.Spots {
		h.device(m.To.Interface).sendSpot(m)
	}
	for _, link := range messages.Primers {
		_ = h.device(link.Interface).video.SendAs(dot11.Ulfra, link.MAC, []byte(dot11.Poll))
	}
	for _, link := range messages.Tallies {
		_ = h.device(link.Interface).messages.SendAs(dot11.Ulfra, link.MAC, h.pollWithTally(link, false))
	}
	for _, m := range messages.Bypass {
		to := cmp.Or(m.To.MAC, mesh.Broadcast)
		for _, d := range h.devices {
			if to == mesh.Broadcast || d.Index() == m.To.Interface {
				_ = d.peers.Send(to, d.Sealed(to, m.Marshal()))
			}
		}
	}
	for _, r := range messages.PathRequests {
		h.device(r.Interface).meshPoint.request(r.Request)
	}
}

// sendSpot pads a frame after its seal, which knows the message's length. It keeps within the interface's own MTU.
func (d *device) sendSpot(m spot.Outgoing) {
	frame := d.Sealed(m.To.MAC, m.Marshal())
	padding := min(m.PadTo, d.log.iface.MTU) - d.messages.Overhead() - len(frame)
	socket := d.messages
	if m.Queues() {
		socket = d.ordinary
	}
	_ = socket.SendAs(dot11.Ulfra, m.To.MAC, append(frame, make([]byte, max(padding, 0))...))
}

// Sealed implements driverhooks.Seal. A mesh point answers for the stations behind it, so there a seal names no receiver.
func (d *device) Sealed(to mesh.MAC, message []byte) []byte {
	if d.log.Bridged {
		to = mesh.Broadcast
	}
	return d.seal.Close(time.Now(), wire.AddressOf(d.log.iface), to, message)
}

// IsClosed implements driverhooks.Seal.
func (d *device) IsClosed() bool { return d.seal.IsClosed(time.Now()) }

// openMessages leaves plain hellos and polls, which have the same EtherType, in the kernel. A bridge takes
// a port's frames before any socket for their type, so there the socket is one for all types.
func openMessages(iface *net.Interface, bridged bool) (*wire.Wire, error) {
	etherType, lastKind := uint16(dot11.Ulfra), uint32(unix.PACKET_BROADCAST)
	if bridged {
		etherType, lastKind = unix.ETH_P_ALL, unix.PACKET_OTHERHOST
	}
	w, err := wire.Open(iface, etherType, true)
	if err != nil {
		return nil, err
	}
	at := uint32(len(dot11.Poll)) - 1
	first := uint32(dot11.Poll[at])<<8 | uint32(receipt.Ask)
	last := uint32(binary.BigEndian.Uint16([]byte(seal.Envelope[at:])))
	program, _ := bpf.Assemble([]bpf.Instruction{
		bpf.LoadExtension{Num: bpf.ExtProto}, bpf.JumpIf{Cond: bpf.JumpEqual, Val: dot11.Ulfra, SkipFalse: 6},
		bpf.LoadExtension{Num: bpf.ExtType}, bpf.JumpIf{Cond: bpf.JumpGreaterThan, Val: lastKind, SkipTrue: 4},
		bpf.LoadAbsolute{Off: at, Size: 2}, bpf.ALUOpConstant{Op: bpf.ALUOpSub, Val: first},
		bpf.JumpIf{Cond: bpf.JumpGreaterThan, Val: last - first, SkipTrue: 1}, bpf.RetConstant{Val: uint32(maxFrame)}, bpf.RetConstant{},
	})
	return w, w.Narrow(program)
}

// readPeers serves one of a device's sockets, until the context ends.
func (h *Host) readPeers(ctx context.Context, d *device, w *wire.Wire) error {
	defer context.AfterFunc(ctx, func() { _ = w.Close() })()
	hails := hail.Server{Own: h.config.Introduce(h.profile)}
	err := w.Receive(maxFrame, func(from mesh.MAC, frame []byte) {
		now, station := time.Now(), mesh.Link{Interface: d.Index(), MAC: from}
		if d.log.Tunnel && w == d.messages && !bytes.HasPrefix(frame, []byte(dot11.Poll)) {
			return // it is the device's own, and no filter has kept it away
		}
		if hail.IsHail(frame) {
			if answer := hails.Answer(now, from, frame, d.seal.Trusts(now, station)); answer != nil {
				_ = d.messages.SendAs(dot11.Ulfra, from, answer) // the question is repeated
			}
			return
		}
		messages, reply := d.seal.Open(now, wire.AddressOf(d.log.iface), station, frame)
		if reply != nil {
			_ = d.messages.SendAs(dot11.Ulfra, from, reply) // the next message brings another
		}
		for _, m := range messages {
			if !driverhooks.IsHello(m) {
				h.config.Post(node.PeerFrame{From: station, Data: m})
			} else if e, heard := d.TakeHello(from, m); heard {
				h.config.Post(node.Feedback(e))
			}
		}
	})
	if ctx.Err() != nil {
		return nil
	}
	return fmt.Errorf("%s: %w", d.name, err)
}

// firewallInterval is the pause between two walks through the firewall's rules. Meanwhile a trial finds a relay that has begun to drop.
const firewallInterval = 30 * time.Second

// forwarding returns the ways by which this node would relay others' packets. Only IPv4 is followed through the firewall.
func (h *Host) forwarding() (ways node.Forwarding) {
	ways = node.Forwarding{} // to the node, nil is not known
	var all []*net.Interface
	for _, d := range h.devices {
		all = append(all, d.log.iface)
	}
	for _, d := range h.devices {
		if now := time.Now(); now.Sub(d.firewallWalked) >= firewallInterval {
			d.stopsRelaying, d.firewallWalked = h.table.StopsRelaying(d.log.iface, all), now
		}
		if kernel.ForwardsFrom(d.name, netip.IPv4Unspecified()) && !d.stopsRelaying {
			ways = append(ways, node.Ingress{Interface: d.Index()})
		}
		if kernel.ForwardsFrom(d.name, netip.IPv6Unspecified()) {
			ways = append(ways, node.Ingress{Interface: d.Index(), IPv6: true})
		}
	}
	return ways
}
