package follow

import (
	"bytes"
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"net/netip"
	"slices"
	"time"

	"github.com/mdlayher/socket"
	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"

	"github.com/ulfra/ulfra/internal/linux/wire"
	"github.com/ulfra/ulfra/internal/proto/ippacket"
	"github.com/ulfra/ulfra/plugin"
)

// Datagram is a packet's payload, and where it went. The ports are set for UDP.
type Datagram struct {
	From, To  netip.AddrPort
	Interface int
	TTL       int
	Data      []byte
}

// Hop returns the sender.
func (d Datagram) Hop() plugin.Hop { return plugin.Hop{Interface: d.Interface, Address: d.From.Addr()} }

// Family is a version of IP.
type Family int

// The families.
const (
	IPv4 Family = unix.AF_INET
	IPv6 Family = unix.AF_INET6
)

// FamilyOf returns that of an address.
func FamilyOf(a netip.Addr) Family {
	if a.Is4() {
		return IPv4
	}
	return IPv6
}

// Socket is a UDP or raw socket of one family.
type Socket struct {
	conn   *socket.Conn
	family Family
	raw    int // its protocol, if it is raw
}

type option struct{ level, name, value int }

func ip4(name, value int) option { return option{unix.IPPROTO_IP, name, value} }
func ip6(name, value int) option { return option{unix.IPPROTO_IPV6, name, value} }

var (
	receiving = map[Family][]option{
		IPv4: {ip4(unix.IP_PKTINFO, 1), ip4(unix.IP_RECVTTL, 1)},
		IPv6: {ip6(unix.IPV6_RECVPKTINFO, 1), ip6(unix.IPV6_RECVHOPLIMIT, 1)},
	}
	sending = map[Family][]option{
		IPv4: {ip4(unix.IP_TTL, 255), ip4(unix.IP_TOS, ippacket.NetworkControl)},
		IPv6: {ip6(unix.IPV6_V6ONLY, 1), ip6(unix.IPV6_UNICAST_HOPS, 255), ip6(unix.IPV6_TCLASS, ippacket.NetworkControl)},
	}
	// With a hop limit of zero a multicast is looped back, and never reaches the air.
	injecting = map[Family][]option{
		IPv4: {ip4(unix.IP_TRANSPARENT, 1)},
		IPv6: {ip6(unix.IPV6_TRANSPARENT, 1), ip6(unix.IPV6_MULTICAST_HOPS, 0)},
	}
)

func open(family Family, kind, protocol int, options []option, prepare func(*socket.Conn) error) (*Socket, error) {
	conn, err := socket.Socket(int(family), kind, protocol, "adapter", nil)
	if err != nil {
		return nil, err
	}
	for _, o := range options {
		err = errors.Join(err, conn.SetsockoptInt(o.level, o.name, o.value))
	}
	if err = errors.Join(err, prepare(conn)); err != nil {
		return nil, errors.Join(err, conn.Close())
	}
	return &Socket{conn, family, protocol}, nil
}

// Tap opens a socket that gets a copy of what this node receives: the packets of
// a protocol, or for UDP those to a port. It takes nothing from their real receiver.
func Tap(family Family, protocol int, port uint16) (*Socket, error) {
	return open(family, unix.SOCK_RAW, protocol, receiving[family], func(conn *socket.Conn) error {
		if protocol != unix.IPPROTO_UDP {
			return nil
		}
		var skipHeader bpf.Instruction = bpf.LoadConstant{Dst: bpf.RegX}
		if family == IPv4 {
			skipHeader = bpf.LoadMemShift{}
		}
		program, err := bpf.Assemble([]bpf.Instruction{
			skipHeader, bpf.LoadIndirect{Off: 2, Size: 2},
			bpf.JumpIf{Cond: bpf.JumpEqual, Val: uint32(port), SkipFalse: 1}, bpf.RetConstant{Val: 1 << 16}, bpf.RetConstant{},
		})
		return errors.Join(err, conn.SetBPF(program))
	})
}

// Listen opens a UDP socket on a port.
func Listen(family Family, port uint16) (*Socket, error) {
	return open(family, unix.SOCK_DGRAM, 0, slices.Concat(receiving[family], sending[family]), func(conn *socket.Conn) error {
		return conn.Bind(sockaddr(netip.AddrPortFrom(unspecified(family), port), 0))
	})
}

// Injector opens a UDP socket that may send to this node from any address.
func Injector(family Family) (*Socket, error) {
	return open(family, unix.SOCK_DGRAM, 0, slices.Concat(sending[family], injecting[family]), prepareInjector)
}

// PortInjector opens one for IPv6 that may also send from any port, though another program has it.
func PortInjector() (*Socket, error) {
	const checksumAt = 6
	options := []option{ip6(unix.IPV6_CHECKSUM, checksumAt), ip6(unix.IPV6_TCLASS, ippacket.NetworkControl)}
	return open(IPv6, unix.SOCK_RAW, unix.IPPROTO_UDP, append(options, injecting[IPv6]...), prepareInjector)
}

func prepareInjector(conn *socket.Conn) error {
	nothing, err := bpf.Assemble([]bpf.Instruction{bpf.RetConstant{}})
	return errors.Join(err, conn.SetBPF(nothing), conn.SetsockoptInt(unix.SOL_SOCKET, unix.SO_MARK, plugin.PassMark))
}

func unspecified(family Family) netip.Addr {
	if family == IPv4 {
		return netip.IPv4Unspecified()
	}
	return netip.IPv6Unspecified()
}

func sockaddr(a netip.AddrPort, iface int) unix.Sockaddr {
	if a.Addr().Is4() {
		return &unix.SockaddrInet4{Addr: a.Addr().As4(), Port: int(a.Port())}
	}
	return &unix.SockaddrInet6{Addr: a.Addr().As16(), Port: int(a.Port()), ZoneId: uint32(iface)}
}

// Close closes the socket, if there is one.
func (s *Socket) Close() {
	if s != nil {
		_ = s.conn.Close()
	}
}

// KeepOnLink has IPv4 packets go straight to their destination, whatever its route is.
func (s *Socket) KeepOnLink() error {
	return s.conn.SetsockoptInt(unix.SOL_SOCKET, unix.SO_DONTROUTE, 1)
}

// Send never waits. The kernel chooses the source and the interface where they are not set.
func (s *Socket) Send(d Datagram) error {
	if s == nil {
		return unix.EAFNOSUPPORT
	}
	source := cmp.Or(d.From.Addr(), unspecified(s.family))
	control := unix.PktInfo6(&unix.Inet6Pktinfo{Addr: source.As16(), Ifindex: uint32(d.Interface)})
	if s.family == IPv4 {
		control = unix.PktInfo4(&unix.Inet4Pktinfo{Spec_dst: source.As4(), Ifindex: int32(d.Interface)})
	}
	if s.raw == unix.IPPROTO_UDP {
		be := binary.BigEndian
		header := be.AppendUint16(be.AppendUint16(be.AppendUint16(nil, d.From.Port()), d.To.Port()), uint16(8+len(d.Data)))
		d.Data, d.To = slices.Concat(header, []byte{0, 0}, d.Data), netip.AddrPortFrom(d.To.Addr(), 0)
	}
	return wire.SendNow(s.conn, d.Data, control, sockaddr(d.To, d.Interface))
}

// Reader returns a task that has the host's loop take each datagram.
func (s *Socket) Reader(h *Host, take func(now time.Time, d Datagram)) func(context.Context) error {
	return func(ctx context.Context) error {
		data, control := make([]byte, 2048), make([]byte, 128)
		for s != nil {
			n, controlLen, _, from, err := s.conn.Recvmsg(ctx, data, control, 0)
			if err != nil {
				return err
			}
			if d, ok := s.datagram(from, bytes.Clone(data[:n]), control[:controlLen]); ok {
				h.Post(ctx, func(now time.Time) { take(now, d) })
			}
		}
		return nil
	}
}

func (s *Socket) datagram(sender unix.Sockaddr, data, control []byte) (d Datagram, ok bool) {
	var to netip.Addr
	switch a := sender.(type) {
	case *unix.SockaddrInet4:
		d.From = netip.AddrPortFrom(netip.AddrFrom4(a.Addr), uint16(a.Port))
	case *unix.SockaddrInet6:
		d.From = netip.AddrPortFrom(netip.AddrFrom16(a.Addr), uint16(a.Port))
	}
	messages, _ := unix.ParseSocketControlMessage(control)
	for _, m := range messages {
		switch kind, native := (option{level: int(m.Header.Level), name: int(m.Header.Type)}), binary.NativeEndian; kind {
		case ip4(unix.IP_PKTINFO, 0):
			d.Interface, to = int(native.Uint32(m.Data)), netip.AddrFrom4([4]byte(m.Data[8:]))
		case ip6(unix.IPV6_PKTINFO, 0):
			d.Interface, to = int(native.Uint32(m.Data[16:])), netip.AddrFrom16([16]byte(m.Data))
		case ip4(unix.IP_TTL, 0), ip6(unix.IPV6_HOPLIMIT, 0):
			d.TTL = int(native.Uint32(m.Data))
		}
	}
	if s.raw != 0 && s.family == IPv4 && len(data) > 0 {
		data = data[min(int(data[0]&0xf)*4, len(data)):]
	}
	d.To, d.Data = netip.AddrPortFrom(to, 0), data
	if s.raw != unix.IPPROTO_UDP {
		return d, true
	}
	if len(data) < 8 {
		return d, false
	}
	d.From, d.To = netip.AddrPortFrom(d.From.Addr(), binary.BigEndian.Uint16(data)), netip.AddrPortFrom(to, binary.BigEndian.Uint16(data[2:]))
	d.Data = data[8:]
	return d, true
}

// Pair is a socket for each family. It has none for IPv6 on a kernel without it.
type Pair map[Family]*Socket

// OpenPair opens one for each family.
func OpenPair(open func(Family) (*Socket, error)) (Pair, error) {
	v4, err := open(IPv4)
	if err != nil {
		return nil, err
	}
	v6, err := open(IPv6)
	if err != nil && !errors.Is(err, unix.EAFNOSUPPORT) {
		v4.Close()
		return nil, err
	}
	return Pair{IPv4: v4, IPv6: v6}, nil
}

// Send sends by the socket of the destination's family.
func (p Pair) Send(d Datagram) error { return p[FamilyOf(d.To.Addr())].Send(d) }

// Readers returns the Reader of each.
func (p Pair) Readers(h *Host, take func(now time.Time, d Datagram)) []func(context.Context) error {
	return []func(context.Context) error{p[IPv4].Reader(h, take), p[IPv6].Reader(h, take)}
}

// Close closes them.
func (p Pair) Close() {
	for _, s := range p {
		s.Close()
	}
}
