package kernel

import (
	"errors"
	"fmt"
	"net/netip"

	"github.com/mdlayher/socket"
	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"

	"github.com/ulfra/ulfra/internal/linux/wire"
)

// sendRoom is what a raw socket may have waiting: its packets stay charged to it while they wait for ARP, or for the radio.
const sendRoom = 3 << 20

// RawSockets send whole packets, and ICMP errors.
type RawSockets struct{ packets, icmp rawPair }

// OpenRawSockets opens them.
func OpenRawSockets() (*RawSockets, error) {
	r := &RawSockets{}
	if err := errors.Join(r.packets.open(unix.IPPROTO_RAW, unix.IPPROTO_RAW),
		r.icmp.open(unix.IPPROTO_ICMP, unix.IPPROTO_ICMPV6)); err != nil {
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

// Copy is a packet that ulfrad sends itself.
type Copy struct {
	Data []byte
	To   netip.Addr // whose route it takes
	Out  int        // if set, the route must lead out of this interface
	Mark uint32
	// Translated is set if it has been through NAT, and so must not be tracked again.
	Translated bool
}

// Send sends a copy as it is. It never waits, and our rules do not hold it again.
func (r *RawSockets) Send(c Copy) error {
	if c.Translated {
		return r.packets.send(c, tagResent)
	}
	return r.packets.send(c, tagReleased)
}

// SendICMP sends a message from this node.
func (r *RawSockets) SendICMP(to netip.Addr, message []byte) error {
	return r.icmp.send(Copy{Data: message, To: to}, 0)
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

func (r *rawPair) send(c Copy, t tag) error {
	conn := r.v6
	address := unix.Sockaddr(&unix.SockaddrInet6{Addr: c.To.As16()})
	out := unix.PktInfo6(&unix.Inet6Pktinfo{Ifindex: uint32(c.Out)})
	if c.To.Is4() {
		conn, address, out = r.v4, &unix.SockaddrInet4{Addr: c.To.As4()}, unix.PktInfo4(&unix.Inet4Pktinfo{Ifindex: int32(c.Out)})
	}
	if conn == nil {
		return unix.EAFNOSUPPORT
	}
	if err := errors.Join(conn.SetsockoptInt(unix.SOL_SOCKET, unix.SO_MARK, int(c.Mark)),
		conn.SetsockoptInt(unix.SOL_SOCKET, unix.SO_PRIORITY, int(t))); err != nil {
		return err
	}
	return wire.SendNow(conn, c.Data, out, address)
}
