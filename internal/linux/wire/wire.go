// Package wire sends and receives on raw sockets without ever blocking, and wakes a loop at the least cost.
// A loop that serves many links must not wait for one full socket, as Go's own sends would.
package wire

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"net/netip"

	"github.com/mdlayher/packet"
	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"

	"github.com/ulfra/ulfra/internal/proto/dot11"
)

// voicePriority puts a frame in the radio's most urgent queue: cfg80211 takes
// a priority of 256 and up as an 802.1D class.
const voicePriority = 256 + 6

// Wire is a packet socket for the frames of one EtherType on one interface.
type Wire struct {
	*packet.Conn
	Interface int
	etherType uint16
	source    netip.Addr // on a tunnel, that of the packets which carry the frames
}

// Open opens a socket that sends urgent frames of the type and, if listening, receives them.
func Open(iface *net.Interface, etherType uint16, listening bool) (*Wire, error) {
	if IsTunnel(iface) {
		conn, err := openOnTunnel(iface, etherType, listening)
		return &Wire{conn, iface.Index, etherType, tunnelSource(iface)}, err
	}
	var config packet.Config
	if !listening {
		config.Filter, _ = bpf.Assemble([]bpf.Instruction{bpf.RetConstant{}})
	}
	conn, err := packet.Listen(iface, packet.Datagram, int(etherType), &config)
	if err != nil {
		return nil, fmt.Errorf("cannot open a packet socket: %w", err)
	}
	Prefer(conn, unix.SOL_SOCKET, unix.SO_PRIORITY, voicePriority)
	return &Wire{Conn: conn, Interface: iface.Index, etherType: etherType}, nil
}

// OpenSender opens a socket that sends ordinary frames of the type. The kernel never shows it one.
func OpenSender(iface *net.Interface, etherType uint16) (*Wire, error) {
	if IsTunnel(iface) {
		return Open(iface, etherType, false)
	}
	conn, err := packet.Listen(iface, packet.Datagram, 0, nil)
	if err != nil {
		return nil, fmt.Errorf("cannot open a packet socket: %w", err)
	}
	return &Wire{Conn: conn, Interface: iface.Index, etherType: etherType}, nil
}

// Prefer sets an option that the socket can do without.
func Prefer(conn *packet.Conn, level, option, value int) {
	if raw, err := conn.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) { _ = unix.SetsockoptInt(int(fd), level, option, value) })
	}
}

// NetworkOrder returns an EtherType as a packet socket takes it.
func NetworkOrder(n uint16) uint16 {
	return binary.NativeEndian.Uint16(binary.BigEndian.AppendUint16(nil, n))
}

// Send never waits.
func (w *Wire) Send(to [6]byte, payload []byte) error { return w.SendAs(w.etherType, to, payload) }

// SendAs sends a frame of another type.
func (w *Wire) SendAs(etherType uint16, to [6]byte, payload []byte) error {
	if w.source.IsValid() && etherType != dot11.IPv4 && etherType != dot11.IPv6 {
		etherType, payload = w.wrap(etherType, payload)
	}
	address := unix.RawSockaddrLinklayer{
		Family: unix.AF_PACKET, Ifindex: int32(w.Interface), Halen: uint8(len(to)), Protocol: NetworkOrder(etherType),
	}
	copy(address.Addr[:], to[:])
	raw, err := w.SyscallConn()
	if err != nil {
		return err
	}
	return SendFrame(raw, payload, &address)
}

// Read passes each frame to handle, until the socket is closed.
func Read[MAC ~[6]byte](conn *packet.Conn, size int, handle func(from MAC, frame []byte)) error {
	raw, err := conn.SyscallConn()
	if err != nil {
		return err
	}
	r := NewReceiver(size, 0)
	var failure error
	closed := raw.Read(func(fd uintptr) bool {
		for {
			frame, _, err := r.Receive(fd, 0)
			switch {
			case err == nil:
				handle(MAC(r.From.Addr[:6]), frame)
			case errors.Is(err, unix.EFAULT): // mac80211 shows a monitor an A-MSDU whose subframes it has already freed
			case errors.Is(err, unix.EAGAIN):
				return false
			default:
				failure = err
				return true
			}
		}
	})
	return cmp.Or(closed, failure)
}
