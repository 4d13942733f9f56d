package wire

import (
	"context"
	"encoding/binary"
	"errors"
	"math/rand/v2"
	"net/netip"

	"github.com/mdlayher/socket"
	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"

	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/proto/ippacket"
)

// Pinger sends ICMP echoes of one version of IP out of one interface. Their answers may come back by any.
type Pinger struct {
	conn      *socket.Conn
	iface     int
	id        uint16
	request   byte
	isVersion func(netip.Addr) bool
}

// OpenPinger opens one, whose packets are never held.
func OpenPinger(iface int, ipv6 bool) (*Pinger, error) {
	const request4, reply4, request6, reply6 = 8, 0, 128, 129
	p := &Pinger{iface: iface, id: uint16(rand.Uint32()), request: request4, isVersion: netip.Addr.Is4}
	family, protocol, level, hops, class, reply := unix.AF_INET, unix.IPPROTO_ICMP, unix.IPPROTO_IP, unix.IP_TTL, unix.IP_TOS, reply4
	var skipHeader bpf.Instruction = bpf.LoadMemShift{}
	if ipv6 {
		p.request, p.isVersion, skipHeader = request6, netip.Addr.Is6, bpf.LoadConstant{Dst: bpf.RegX}
		family, protocol, level, hops, class, reply = unix.AF_INET6, unix.IPPROTO_ICMPV6, unix.IPPROTO_IPV6, unix.IPV6_UNICAST_HOPS, unix.IPV6_TCLASS, reply6
	}
	var err error
	if p.conn, err = socket.Socket(family, unix.SOCK_RAW, protocol, "ping", nil); err != nil {
		return nil, err
	}
	ownReplies, _ := bpf.Assemble([]bpf.Instruction{
		skipHeader, bpf.LoadIndirect{Off: 0, Size: 1}, bpf.JumpIf{Cond: bpf.JumpEqual, Val: uint32(reply), SkipFalse: 3},
		bpf.LoadIndirect{Off: 4, Size: 2}, bpf.JumpIf{Cond: bpf.JumpEqual, Val: uint32(p.id), SkipFalse: 1},
		bpf.RetConstant{Val: 1}, bpf.RetConstant{},
	})
	err = errors.Join(p.conn.SetBPF(ownReplies), p.conn.SetsockoptInt(unix.SOL_SOCKET, unix.SO_MARK, mesh.PassMark),
		p.conn.SetsockoptInt(level, hops, 255), p.conn.SetsockoptInt(level, class, ippacket.NetworkControl))
	if err != nil {
		return nil, errors.Join(err, p.Close())
	}
	return p, nil
}

// Close closes the socket.
func (p *Pinger) Close() error { return p.conn.Close() }

// Reaches reports whether an address is of the pinger's version.
func (p *Pinger) Reaches(address netip.Addr) bool { return p.isVersion(address) }

// Ping never waits. The kernel fills in the checksum of ICMPv6.
func (p *Pinger) Ping(to netip.Addr) error {
	b := binary.BigEndian.AppendUint32([]byte{p.request, 0, 0, 0}, uint32(p.id)<<16)
	if to.Is6() {
		control := unix.PktInfo6(&unix.Inet6Pktinfo{Ifindex: uint32(p.iface)})
		return SendNow(p.conn, b, control, &unix.SockaddrInet6{Addr: to.As16(), ZoneId: uint32(p.iface)})
	}
	binary.BigEndian.PutUint16(b[2:], ippacket.Checksum(b))
	return SendNow(p.conn, b, unix.PktInfo4(&unix.Inet4Pktinfo{Ifindex: int32(p.iface)}), &unix.SockaddrInet4{Addr: to.As4()})
}

// Listen calls answered for each answer, until the socket is closed.
func (p *Pinger) Listen(answered func()) error {
	for b := make([]byte, 1); ; answered() {
		if _, _, err := p.conn.Recvfrom(context.Background(), b, 0); err != nil {
			return err
		}
	}
}
