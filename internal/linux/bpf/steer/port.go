package steer

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"slices"

	"github.com/mdlayher/packet"
	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"

	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/core/layer2"
	"github.com/ulfra/ulfra/internal/linux/wire"
)

const (
	// room is what a socket may have waiting, each way.
	room = 2 << 20
	// longest is a frame that the device is yet to cut into segments.
	longest       = 1<<16 + 64
	offloadHeader = len(layer2.Frame{}.Offload)
)

// Port reads the frames that an interface's filters pass to the daemon, and sends frames past those filters. Read may run beside Send.
type Port struct {
	iface          *net.Interface
	in, out        *packet.Conn
	mark, priority uint32
}

// OpenPort needs no filter to be there.
func OpenPort(iface *net.Interface) (p *Port, err error) {
	p = &Port{iface: iface}
	if p.out, err = packet.Listen(iface, packet.Raw, 0, nil); err != nil {
		return nil, fmt.Errorf("cannot open a packet socket: %w", err)
	}
	wire.Prefer(p.out, unix.SOL_PACKET, unix.PACKET_VNET_HDR, 1)
	wire.Prefer(p.out, unix.SOL_SOCKET, unix.SO_SNDBUFFORCE, room)
	return p, nil
}

// Listen comes before Read.
func (p *Port) Listen() error { return p.listen(daemonMark) }

func (p *Port) listen(mark uint32) (err error) {
	filter, _ := bpf.Assemble([]bpf.Instruction{
		bpf.LoadExtension{Num: bpf.ExtMark}, bpf.JumpIf{Cond: bpf.JumpEqual, Val: mark ^ uint32(p.iface.Index), SkipFalse: 3},
		bpf.LoadExtension{Num: bpf.ExtType}, bpf.JumpIf{Cond: bpf.JumpEqual, Val: unix.PACKET_OUTGOING, SkipTrue: 1},
		bpf.RetConstant{Val: longest}, bpf.RetConstant{},
	})
	if p.in, err = packet.Listen(&net.Interface{Index: loopback}, packet.Raw, unix.ETH_P_ALL, &packet.Config{Filter: filter}); err != nil {
		return fmt.Errorf("cannot open a packet socket: %w", err)
	}
	wire.Prefer(p.in, unix.SOL_PACKET, unix.PACKET_VNET_HDR, 1)
	wire.Prefer(p.in, unix.SOL_PACKET, unix.PACKET_IGNORE_OUTGOING, 1)
	wire.Prefer(p.in, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, room)
	return nil
}

// StopReading ends Read.
func (p *Port) StopReading() {
	if p.in != nil {
		_ = p.in.Close()
	}
}

// Close closes the sockets.
func (p *Port) Close() {
	p.StopReading()
	_ = p.out.Close()
}

// Read passes on each frame, for the caller to keep. One for a group is a copy of an originator message, and any other has been held.
func (p *Port) Read(handle func(layer2.Frame)) error {
	buffer := make([]byte, offloadHeader+longest)
	for {
		n, _, err := p.in.ReadFrom(buffer)
		if errors.Is(err, unix.ENETDOWN) || errors.Is(err, unix.EINVAL) || (err == nil && n < offloadHeader+ethernetHeader) {
			continue // the second is for a kind of segments that the kernel cannot describe
		}
		if err != nil {
			return err
		}
		frame := buffer[offloadHeader:n]
		f := layer2.Frame{
			To: mesh.Link{Interface: p.iface.Index, MAC: mesh.MAC(frame)}, From: mesh.MAC(frame[6:]), EtherType: binary.BigEndian.Uint16(frame[12:]),
			Data: bytes.Clone(frame[ethernetHeader:]), Offload: [offloadHeader]byte(buffer),
		}
		own := mesh.MAC(p.iface.HardwareAddr)
		f.Arriving = f.To.MAC == own || (!f.To.MAC.IsUnicast() && f.From != own)
		handle(f)
	}
}

// Send never waits.
func (p *Port) Send(f layer2.Frame) error {
	mark := uint32(mesh.PassMark)
	if f.Arriving {
		mark = returnMark
	}
	p.set(unix.SO_MARK, &p.mark, mark)
	p.set(unix.SO_PRIORITY, &p.priority, f.Priority)
	from := cmp.Or(f.From, mesh.MAC(p.iface.HardwareAddr))
	frame := slices.Concat(f.Offload[:], f.To.MAC[:], from[:], binary.BigEndian.AppendUint16(nil, f.EtherType), f.Data)
	return wire.SendNow(p.out, frame, nil, &unix.SockaddrLinklayer{Ifindex: p.iface.Index, Protocol: wire.NetworkOrder(f.EtherType)})
}

func (p *Port) set(option int, has *uint32, value uint32) {
	if *has != value {
		*has = value
		wire.Prefer(p.out, unix.SOL_SOCKET, option, int(value))
	}
}
