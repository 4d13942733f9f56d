package wire

import (
	"encoding/binary"
	"net"
	"net/netip"

	"github.com/mdlayher/packet"
	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"

	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/proto/dot11"
	"github.com/ulfra/ulfra/internal/proto/ippacket"
)

// A tunnel such as WireGuard carries only IP. So there a frame goes in a broadcast packet, with its EtherType in front.
// No router forwards that packet, and no kernel answers it.

// tunnelProtocol is for experiments (RFC 3692).
const tunnelProtocol = 253

const typeSize = 2

// IsTunnel reports whether an interface has no hardware address.
func IsTunnel(iface *net.Interface) bool {
	return len(iface.HardwareAddr) == 0 && iface.Flags&net.FlagLoopback == 0 && iface.MTU > 0
}

// AddressOf returns an interface's hardware address, or what stands in for a tunnel's.
func AddressOf(iface *net.Interface) mesh.MAC {
	if len(iface.HardwareAddr) != len(mesh.MAC{}) {
		return mesh.TunnelEnd
	}
	return mesh.MAC(iface.HardwareAddr)
}

// tunnelSource returns the address that a tunnel's frames come from. It is of IPv4, unless the tunnel has only IPv6.
func tunnelSource(iface *net.Interface) netip.Addr {
	source := netip.IPv4Unspecified()
	assigned, _ := iface.Addrs() // with none, it is taken to carry IPv4
	for _, a := range assigned {
		if p, err := netip.ParsePrefix(a.String()); err == nil && (source.IsUnspecified() || (source.Is6() && p.Addr().Is4())) {
			source = p.Addr()
		}
	}
	return source
}

// tunnelFilter passes the packets that carry a frame of the type. The far end may have chosen either version of IP.
func tunnelFilter(etherType uint16) []bpf.RawInstruction {
	const pass = 1 << 16
	program, _ := bpf.Assemble([]bpf.Instruction{
		bpf.LoadExtension{Num: bpf.ExtProto}, bpf.JumpIf{Cond: bpf.JumpEqual, Val: dot11.IPv6, SkipTrue: 4},
		bpf.LoadAbsolute{Off: 9, Size: 1}, bpf.JumpIf{Cond: bpf.JumpEqual, Val: tunnelProtocol, SkipFalse: 7},
		bpf.LoadAbsolute{Off: 20, Size: typeSize}, bpf.Jump{Skip: 3},
		bpf.LoadAbsolute{Off: 6, Size: 1}, bpf.JumpIf{Cond: bpf.JumpEqual, Val: tunnelProtocol, SkipFalse: 3},
		bpf.LoadAbsolute{Off: 40, Size: typeSize},
		bpf.JumpIf{Cond: bpf.JumpEqual, Val: uint32(etherType), SkipFalse: 1}, bpf.RetConstant{Val: pass}, bpf.RetConstant{},
	})
	return program
}

func openOnTunnel(iface *net.Interface, etherType uint16, listening bool) (*packet.Conn, error) {
	if !listening {
		return packet.Listen(iface, packet.Datagram, 0, nil)
	}
	conn, err := packet.Listen(iface, packet.Datagram, unix.ETH_P_ALL, &packet.Config{Filter: tunnelFilter(etherType)})
	if err == nil {
		Prefer(conn, unix.SOL_PACKET, unix.PACKET_IGNORE_OUTGOING, 1)
	}
	return conn, err
}

// Overhead returns by how much a frame grows on its way.
func (w *Wire) Overhead() int {
	if !w.source.IsValid() {
		return 0
	}
	_, empty := w.wrap(0, nil)
	return len(empty)
}

// wrap returns the packet that carries a frame.
func (w *Wire) wrap(etherType uint16, payload []byte) (uint16, []byte) {
	carrier, everyone := uint16(dot11.IPv4), netip.AddrFrom4([4]byte{255, 255, 255, 255})
	if w.source.Is6() {
		carrier, everyone = dot11.IPv6, netip.IPv6LinkLocalAllNodes()
	}
	b := ippacket.NewControlHeader(w.source, everyone, tunnelProtocol, typeSize+len(payload))
	return carrier, append(binary.BigEndian.AppendUint16(b, etherType), payload...)
}

// unwrap takes a packet, or its start. Its TTL shows that it has crossed no router.
func unwrap(b []byte) (payload []byte, ok bool) {
	h, err := ippacket.ParseStart(b)
	if err != nil || h.TTL != 255 || min(h.Length, len(b)) < h.Offset+typeSize {
		return nil, false
	}
	return b[h.Offset+typeSize : min(h.Length, len(b))], true
}

// Receive passes each frame to handle, until the socket is closed.
func (w *Wire) Receive(size int, handle func(from mesh.MAC, frame []byte)) error {
	if !w.source.IsValid() {
		return Read(w.Conn, size, handle)
	}
	const longestHeaders = 60 + typeSize
	return Read(w.Conn, size+longestHeaders, func(_ mesh.MAC, b []byte) {
		if payload, ok := unwrap(b); ok {
			handle(mesh.TunnelEnd, payload)
		}
	})
}

// Narrow sets a filter that spares the reader some frames. On a tunnel it is spared none.
func (w *Wire) Narrow(program []bpf.RawInstruction) error {
	if w.source.IsValid() {
		return nil
	}
	return w.SetBPF(program)
}
