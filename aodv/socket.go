package aodv

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"

	"github.com/mdlayher/socket"
	"golang.org/x/sys/unix"

	"github.com/ulfra/ulfra/internal/ippacket"
	"github.com/ulfra/ulfra/internal/nowait"
	"github.com/ulfra/ulfra/plugin"
)

// udp is port 654, on all interfaces.
type udp struct{ *socket.Conn }

func listenUDP() (udp, error) {
	conn, err := socket.Socket(unix.AF_INET, unix.SOCK_DGRAM, 0, "aodv", nil)
	if err != nil {
		return udp{}, err
	}
	err = errors.Join(
		conn.SetsockoptInt(unix.SOL_SOCKET, unix.SO_BROADCAST, 1),
		// Every message is for a neighbour, whatever the routing table says.
		conn.SetsockoptInt(unix.SOL_SOCKET, unix.SO_DONTROUTE, 1),
		conn.SetsockoptInt(unix.SOL_SOCKET, unix.SO_MARK, plugin.PassMark),
		// Network control, which a radio sends ahead of data.
		conn.SetsockoptInt(unix.IPPROTO_IP, unix.IP_TOS, ippacket.NetworkControl),
		conn.SetsockoptInt(unix.IPPROTO_IP, unix.IP_PKTINFO, 1),
		conn.SetsockoptInt(unix.IPPROTO_IP, unix.IP_RECVTTL, 1),
		conn.Bind(&unix.SockaddrInet4{Port: Port}))
	if err != nil {
		_ = conn.Close()
		return udp{}, fmt.Errorf("cannot listen for AODV on UDP port %d: %w", Port, err)
	}
	return udp{conn}, nil
}

func (u udp) send(from netip.Addr, to Neighbour, ttl int, data []byte) error {
	address := &unix.SockaddrInet4{Port: Port, Addr: [4]byte{255, 255, 255, 255}}
	if to.Address.IsValid() {
		address.Addr = to.Address.As4()
	}
	if err := u.SetsockoptInt(unix.IPPROTO_IP, unix.IP_TTL, ttl); err != nil {
		return err
	}
	return nowait.Send(u, data, unix.PktInfo4(&unix.Inet4Pktinfo{Ifindex: int32(to.Interface), Spec_dst: from.As4()}), address)
}

// read passes on each datagram until the context ends, with the subnet's broadcast address if it came to that.
func (u udp) read(ctx context.Context, handle func(d Datagram, subnet netip.Addr)) error {
	data, control := make([]byte, maxMessage+1), make([]byte, 128)
	for {
		n, controlLen, _, from, err := u.Recvmsg(ctx, data, control, 0)
		if err != nil {
			return err
		}
		source, isIPv4 := from.(*unix.SockaddrInet4)
		messages, err := unix.ParseSocketControlMessage(control[:controlLen])
		if err != nil || !isIPv4 {
			continue
		}
		d := Datagram{From: Neighbour{Address: netip.AddrFrom4(source.Addr)}, Data: append([]byte(nil), data[:n]...)}
		var subnet netip.Addr
		for _, m := range messages {
			if len(m.Data) < 4 {
				continue
			}
			switch value := int(binary.NativeEndian.Uint32(m.Data)); m.Header.Type {
			case unix.IP_PKTINFO:
				d.From.Interface, subnet = value, subnetBroadcast(m.Data)
			case unix.IP_TTL:
				d.TTL = value
			}
		}
		handle(d, subnet)
	}
}

// subnetBroadcast reads an in_pktinfo, whose two addresses are equal for a unicast packet.
func subnetBroadcast(info []byte) netip.Addr {
	if len(info) < unix.SizeofInet4Pktinfo {
		return netip.Addr{}
	}
	local, to := netip.AddrFrom4([4]byte(info[4:])), netip.AddrFrom4([4]byte(info[8:]))
	if to == local || !to.IsGlobalUnicast() {
		return netip.Addr{}
	}
	return to
}
