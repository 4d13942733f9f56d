package aodv

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"time"

	"github.com/mdlayher/socket"
	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/linux/wire"
	"github.com/ulfra/ulfra/internal/proto/ippacket"
	"github.com/ulfra/ulfra/plugin"
)

// udp is port 654, on all interfaces: a socket for each shard. The first sends too.
type udp []*socket.Conn

func listenUDP() (udp, error) {
	var u udp
	if err := u.open(); err != nil {
		_ = u.Close()
		return nil, fmt.Errorf("cannot listen for AODV on UDP port %d: %w", Port, err)
	}
	return u, nil
}

func (u *udp) open() error {
	for shard := range uint32(shards) {
		conn, err := socket.Socket(unix.AF_INET, unix.SOCK_DGRAM, 0, "aodv", nil)
		if err != nil {
			return err
		}
		*u = append(*u, conn)
		if err := errors.Join(conn.SetsockoptInt(unix.IPPROTO_IP, unix.IP_PKTINFO, 1),
			conn.SetsockoptInt(unix.IPPROTO_IP, unix.IP_RECVTTL, 1), bindShard(conn, shard)); err != nil {
			return err
		}
	}
	sender := (*u)[0]
	return errors.Join(
		steer(sender),
		sender.SetsockoptInt(unix.SOL_SOCKET, unix.SO_BROADCAST, 1),
		// Every message is for a neighbour, whatever the routing table says.
		sender.SetsockoptInt(unix.SOL_SOCKET, unix.SO_DONTROUTE, 1),
		sender.SetsockoptInt(unix.SOL_SOCKET, unix.SO_MARK, plugin.PassMark),
		// Network control, which a radio sends ahead of data.
		sender.SetsockoptInt(unix.IPPROTO_IP, unix.IP_TOS, ippacket.NetworkControl))
}

func (u udp) Close() (err error) {
	for _, conn := range u {
		err = errors.Join(err, conn.Close())
	}
	return err
}

func (u udp) send(from netip.Addr, to mesh.Hop, ttl int, data []byte) error {
	address := &unix.SockaddrInet4{Port: Port, Addr: [4]byte{255, 255, 255, 255}}
	if to.Address.IsValid() {
		address.Addr = to.Address.As4()
	}
	if err := u[0].SetsockoptInt(unix.IPPROTO_IP, unix.IP_TTL, ttl); err != nil {
		return err
	}
	return wire.SendNow(u[0], data, unix.PktInfo4(&unix.Inet4Pktinfo{Ifindex: int32(to.Interface), Spec_dst: from.As4()}), address)
}

// read passes on each datagram until the context ends, with the subnet's broadcast address if it came to that.
// Each shard calls handle from a goroutine of its own.
func (u udp) read(ctx context.Context, handle func(d Datagram, subnet netip.Addr)) error {
	readers, reading := errgroup.WithContext(ctx)
	for _, conn := range u {
		readers.Go(func() error { return readShard(reading, conn, handle) })
	}
	return readers.Wait()
}

func readShard(ctx context.Context, conn *socket.Conn, handle func(d Datagram, subnet netip.Addr)) error {
	// Given the context, the library would start a goroutine for each datagram.
	defer context.AfterFunc(ctx, func() { _ = conn.SetReadDeadline(time.Now()) })()
	data, control := make([]byte, maxMessage+1), make([]byte, 128)
	for {
		n, controlLen, _, from, err := conn.Recvmsg(context.Background(), data, control, 0)
		if err != nil {
			return cmp.Or(ctx.Err(), err)
		}
		source, isIPv4 := from.(*unix.SockaddrInet4)
		messages, err := unix.ParseSocketControlMessage(control[:controlLen])
		if err != nil || !isIPv4 {
			continue
		}
		d := Datagram{From: mesh.Hop{Address: netip.AddrFrom4(source.Addr)}, Data: append([]byte(nil), data[:n]...)}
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
