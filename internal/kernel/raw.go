package kernel

import (
	"errors"
	"fmt"
	"net/netip"

	"github.com/mdlayher/socket"
	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"

	"github.com/ulfra/ulfra/internal/nowait"
)

// sendRoom is what a raw socket may have waiting: its packets stay charged to it while they wait for ARP, or for the radio.
const sendRoom = 3 << 20

// RawSockets send whole packets, and ICMP errors.
type RawSockets struct{ packets, icmp rawPair }

// OpenRawSockets opens them.
func OpenRawSockets() (*RawSockets, error) {
	r := &RawSockets{}
	if err := errors.Join(r.packets.open(unix.IPPROTO_RAW, unix.IPPROTO_RAW), r.icmp.open(unix.IPPROTO_ICMP, unix.IPPROTO_ICMPV6)); err != nil {
		r.Close()
		return nil, fmt.Errorf("cannot open a raw socket: %w", err)
	}
	return r, nil
}

// Close closes them.
func (r *RawSockets) Close() {
	r.packets.close()
	r.icmp.close()
}

// Send sends an IP packet as it is, by the route to an address. It never waits.
func (r *RawSockets) Send(to netip.Addr, packet []byte, mark uint32) error {
	return r.packets.send(to, packet, mark)
}

// SendICMP sends a message from this node.
func (r *RawSockets) SendICMP(to netip.Addr, message []byte) error {
	return r.icmp.send(to, message, 0)
}

// rawPair is a raw socket for each version of IP, that receives nothing.
type rawPair struct{ v4, v6 *socket.Conn }

func (r *rawPair) open(protocol4, protocol6 int) (err error) {
	if r.v4, err = openRaw(unix.AF_INET, protocol4); err != nil {
		return err
	}
	if r.v6, err = openRaw(unix.AF_INET6, protocol6); errors.Is(err, unix.EAFNOSUPPORT) {
		return nil
	}
	return err
}

func openRaw(family, protocol int) (*socket.Conn, error) {
	conn, err := socket.Socket(family, unix.SOCK_RAW, protocol, "raw", nil)
	if err != nil {
		return nil, err
	}
	nothing, _ := bpf.Assemble([]bpf.Instruction{bpf.RetConstant{}})
	if err := errors.Join(conn.SetBPF(nothing), conn.SetWriteBuffer(sendRoom)); err != nil {
		return nil, errors.Join(err, conn.Close())
	}
	return conn, nil
}

func (r *rawPair) close() {
	for _, conn := range []*socket.Conn{r.v4, r.v6} {
		if conn != nil {
			_ = conn.Close()
		}
	}
}

func (r *rawPair) send(to netip.Addr, data []byte, mark uint32) error {
	conn, address := r.v6, unix.Sockaddr(&unix.SockaddrInet6{Addr: to.As16()})
	if to.Is4() {
		conn, address = r.v4, &unix.SockaddrInet4{Addr: to.As4()}
	}
	if conn == nil {
		return unix.EAFNOSUPPORT
	}
	if err := conn.SetsockoptInt(unix.SOL_SOCKET, unix.SO_MARK, int(mark)); err != nil {
		return err
	}
	return nowait.Send(conn, data, nil, address)
}
