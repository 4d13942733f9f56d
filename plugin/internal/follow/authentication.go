package follow

import (
	"context"
	"encoding/binary"
	"net"
	"net/netip"
	"slices"
	"time"

	"github.com/mdlayher/packet"
	"golang.org/x/net/bpf"
	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/linux/wire"
	"github.com/ulfra/ulfra/internal/proto/ippacket"
)

// Whether the routing daemon authenticates its messages shows only in those that it sends.
// Any station can send this node one that says otherwise.
// To see outgoing packets costs every packet something, so the host looks only when a neighbour's message is not known to be like our own.

const (
	// lookFor outlasts the hello interval of any of the protocols.
	lookFor = 45 * time.Second
	// lookPause is the least time between two looks.
	lookPause = 10 * time.Second
)

// Protocol is one whose messages say whether they are authenticated.
type Protocol struct {
	Number uint8  // of IP
	Port   uint16 // for UDP
	// Routes is false of one that only watches links. Its plain messages say nothing of the routing protocol's.
	Routes bool
	// Authenticated reports false in its second result if a payload is no message of the protocol.
	Authenticated func(payload []byte) (yes, ok bool)
}

// OSPF is version 2 (RFC 2328 §A.3.1).
var OSPF = &Protocol{Number: 89, Routes: true, Authenticated: func(b []byte) (yes, ok bool) {
	const header, authType = 24, 15
	ok = len(b) >= header && b[0] == 2
	return ok && b[authType] != 0, ok
}}

// TapOSPF opens a socket for SeeOSPF.
func TapOSPF() (*Socket, error) { return Tap(IPv4, int(OSPF.Number), 0) }

// SeeOSPF takes a neighbour's packet.
func (h *Host) SeeOSPF(now time.Time, d Datagram) {
	if yes, ok := OSPF.Authenticated(d.Data); ok {
		h.Compare(now, OSPF, d.Interface, yes)
	}
}

// speaker is the daemon, in one protocol on one interface.
type speaker struct {
	protocol *Protocol
	iface    int
}

// look is what is known of a speaker.
type look struct {
	known, authenticated bool
	next                 time.Time // before which no other begins
}

// Compare takes whether a neighbour's message was authenticated, and has the daemon's own looked at unless they are known to be alike.
func (h *Host) Compare(now time.Time, p *Protocol, iface int, authenticated bool) {
	s := speaker{p, iface}
	l := h.looks[s]
	if !h.Has(iface) || (l.known && l.authenticated == authenticated) || now.Before(l.next) {
		return
	}
	l.next = now.Add(lookFor + lookPause)
	h.looks[s] = l
	h.look(s)
}

// startLook runs beside the loop.
func (h *Host) startLook(ctx context.Context, tasks *errgroup.Group, s speaker) {
	conn, err := tapOutgoing(s)
	if err != nil {
		h.log.Debug("cannot see the routing daemon's own messages", "error", err)
		return
	}
	tasks.Go(func() error {
		looking, stop := context.WithTimeout(ctx, lookFor)
		defer stop()
		context.AfterFunc(looking, func() { _ = conn.Close() })
		_ = wire.Read(conn, 2048, func(_ mesh.MAC, packet []byte) { // it ends when the socket is closed
			if yes, ok := s.read(packet, OwnAddresses(s.iface)); ok && looking.Err() == nil {
				stop()
				h.Post(ctx, func(now time.Time) { h.sawOwn(now, s, yes) })
			}
		})
		return nil
	})
}

func (h *Host) sawOwn(now time.Time, s speaker, authenticated bool) {
	h.looks[s] = look{true, authenticated, now.Add(lookPause)}
	plain, sealed := false, false
	for s, l := range h.looks {
		plain, sealed = plain || (l.known && s.protocol.Routes), sealed || l.authenticated
	}
	if plain || sealed {
		h.authenticates(sealed)
	}
}

// Authenticates reports whether the daemon's own messages of a protocol have been seen to be authenticated, on an interface.
func (h *Host) Authenticates(p *Protocol, iface int) bool {
	return h.looks[speaker{p, iface}].authenticated
}

// read takes an outgoing packet. One with another's source is only being forwarded.
func (s speaker) read(packet []byte, own []netip.Addr) (authenticated, ok bool) {
	const udpHeader = 8
	h, err := ippacket.Parse(packet)
	if err != nil || h.Protocol != s.protocol.Number || h.LaterFragment || !slices.Contains(own, h.Source) {
		return false, false
	}
	payload := packet[h.Offset:h.Length]
	if h.Protocol != ippacket.UDP {
		return s.protocol.Authenticated(payload)
	}
	if len(payload) < udpHeader || binary.BigEndian.Uint16(payload[2:]) != s.protocol.Port {
		return false, false
	}
	return s.protocol.Authenticated(payload[udpHeader:])
}

// tapOutgoing passes only the protocol's packets.
func tapOutgoing(s speaker) (*packet.Conn, error) {
	const pass = 1 << 16
	program := []bpf.Instruction{
		bpf.LoadExtension{Num: bpf.ExtType}, bpf.JumpIf{Cond: bpf.JumpEqual, Val: unix.PACKET_OUTGOING, SkipTrue: 1}, bpf.RetConstant{},
	}
	for _, version := range []struct{ etherType, protocolAt, portAt uint32 }{{unix.ETH_P_IP, 9, 22}, {unix.ETH_P_IPV6, 6, 42}} {
		wrongPort := uint8(0)
		if s.protocol.Port != 0 {
			wrongPort = 1
		}
		program = append(program,
			bpf.LoadExtension{Num: bpf.ExtProto}, bpf.JumpIf{Cond: bpf.JumpEqual, Val: version.etherType, SkipFalse: 5},
			bpf.LoadAbsolute{Off: version.protocolAt, Size: 1}, bpf.JumpIf{Cond: bpf.JumpEqual, Val: uint32(s.protocol.Number), SkipFalse: 3},
			bpf.LoadAbsolute{Off: version.portAt, Size: 2}, bpf.JumpIf{Cond: bpf.JumpEqual, Val: uint32(s.protocol.Port), SkipFalse: wrongPort},
			bpf.RetConstant{Val: pass})
	}
	filter, err := bpf.Assemble(append(program, bpf.RetConstant{}))
	if err != nil {
		return nil, err
	}
	return packet.Listen(&net.Interface{Index: s.iface}, packet.Datagram, unix.ETH_P_ALL, &packet.Config{Filter: filter})
}

// OwnAddresses returns those of an interface.
func OwnAddresses(iface int) (own []netip.Addr) {
	assigned, _ := (&net.Interface{Index: iface}).Addrs() // then it has none
	for _, a := range assigned {
		if p, err := netip.ParsePrefix(a.String()); err == nil {
			own = append(own, p.Addr())
		}
	}
	return own
}
