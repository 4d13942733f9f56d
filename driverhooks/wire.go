package driverhooks

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net"

	"github.com/mdlayher/packet"
	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"

	"github.com/ulfra/ulfra/internal/nowait"
)

// voicePriority puts a frame in the radio's most urgent queue: cfg80211 takes
// a priority of 256 and up as an 802.1D class.
const voicePriority = 256 + 6

// wire is a packet socket for one EtherType on one interface.
type wire struct {
	*packet.Conn
	iface     int
	etherType uint16
}

// openWire opens a socket that sends frames of the type and, if listening, receives them.
func openWire(iface *net.Interface, etherType uint16, listening bool) (*wire, error) {
	var config packet.Config
	if !listening {
		config.Filter, _ = bpf.Assemble([]bpf.Instruction{bpf.RetConstant{}})
	}
	conn, err := packet.Listen(iface, packet.Datagram, int(etherType), &config)
	if err != nil {
		return nil, fmt.Errorf("cannot open a packet socket: %w", err)
	}
	prefer(conn, unix.SOL_SOCKET, unix.SO_PRIORITY, voicePriority)
	return &wire{conn, iface.Index, etherType}, nil
}

// prefer sets an option that the socket can do without.
func prefer(conn *packet.Conn, level, option, value int) {
	if raw, err := conn.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) { _ = unix.SetsockoptInt(int(fd), level, option, value) })
	}
}

func networkOrder(n uint16) uint16 {
	return binary.NativeEndian.Uint16(binary.BigEndian.AppendUint16(nil, n))
}

func (w *wire) send(to MAC, payload []byte) error {
	address := unix.SockaddrLinklayer{Ifindex: w.iface, Halen: uint8(len(to)), Protocol: networkOrder(w.etherType)}
	copy(address.Addr[:], to[:])
	return nowait.Send(w, payload, nil, &address)
}

// readFrames passes each frame to handle, until the socket is closed.
func readFrames(conn *packet.Conn, size int, handle func(from MAC, frame []byte)) error {
	buffer := make([]byte, size)
	for {
		n, address, err := conn.ReadFrom(buffer)
		if errors.Is(err, unix.ENETDOWN) {
			continue // reported once; the socket works again when the interface is up
		}
		if err != nil {
			return err
		}
		var from MAC
		if a, ok := address.(*packet.Addr); ok {
			copy(from[:], a.HardwareAddr)
		}
		handle(from, buffer[:n])
	}
}
