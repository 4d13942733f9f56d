package driverhooks

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"net"
	"net/netip"
	"slices"
	"sync"

	"github.com/mdlayher/socket"
	"golang.org/x/sys/unix"

	"github.com/ulfra/ulfra/driverhooks/feedback"
	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/linux/wire"
	"github.com/ulfra/ulfra/internal/proto/dot11"
)

// maxSolicited bounds the IPv6 probes that await an answer.
const maxSolicited = 1024

const typeSolicit, typeAdvert = 135, 136

// echo asks a neighbour's kernel to answer, by ARP or neighbour discovery. It
// needs nothing of the driver, and no daemon on the other side.
type echo struct {
	arp  *wire.Wire
	icmp *socket.Conn // nil on a kernel without IPv6

	targets targets

	mu        sync.Mutex
	solicited map[netip.Addr]mesh.MAC
}

func openEcho(iface *net.Interface) (*echo, error) {
	arp, err := wire.Open(iface, dot11.ARP, true)
	if err != nil {
		return nil, err
	}
	e := &echo{arp: arp, solicited: map[netip.Addr]mesh.MAC{}}
	e.icmp, _ = listenForAdverts(iface)
	return e, nil
}

func listenForAdverts(iface *net.Interface) (*socket.Conn, error) {
	conn, err := socket.Socket(unix.AF_INET6, unix.SOCK_RAW, unix.IPPROTO_ICMPV6, "neighbour discovery", nil)
	if err != nil {
		return nil, err
	}
	// A set bit blocks its type.
	filter := bytes.Repeat([]byte{0xff}, unix.SizeofICMPv6Filter)
	binary.NativeEndian.PutUint32(filter[typeAdvert/32*4:], ^uint32(1<<(typeAdvert%32)))
	err = errors.Join(
		conn.SetsockoptString(unix.SOL_SOCKET, unix.SO_BINDTODEVICE, iface.Name),
		conn.SetsockoptInt(unix.SOL_SOCKET, unix.SO_MARK, mesh.PassMark),
		conn.SetsockoptInt(unix.IPPROTO_IPV6, unix.IPV6_UNICAST_HOPS, 255),
		conn.SetsockoptInt(unix.IPPROTO_IPV6, unix.IPV6_MULTICAST_HOPS, 255),
		conn.SetsockoptString(unix.IPPROTO_ICMPV6, unix.ICMPV6_FILTER, string(filter)))
	if err != nil {
		return nil, errors.Join(err, conn.Close())
	}
	return conn, nil
}

var errNoAddress = errors.New("the neighbour has no address to probe")

func (e *echo) send(own, to mesh.MAC, addresses []netip.Addr) error {
	if e.icmp == nil {
		addresses = slices.DeleteFunc(slices.Clone(addresses), netip.Addr.Is6)
	}
	if len(addresses) == 0 {
		return errNoAddress
	}
	target := e.targets.choose(to, addresses)
	if target.Is4() {
		// With no sender address this is RFC 5227's probe, which changes no cache
		// and passes any reverse-path filter.
		return e.arp.Send(to, arpRequest(own, netip.IPv4Unspecified(), target))
	}
	e.mu.Lock()
	if len(e.solicited) >= maxSolicited {
		clear(e.solicited)
	}
	e.solicited[target] = to
	e.mu.Unlock()
	return e.solicit(own, target, target)
}

func (e *echo) solicit(own mesh.MAC, target, to netip.Addr) error {
	solicitation := slices.Concat([]byte{typeSolicit, 0, 0, 0, 0, 0, 0, 0}, target.AsSlice(), []byte{1, 1}, own[:])
	return wire.SendNow(e.icmp, solicitation, nil, &unix.SockaddrInet6{Addr: to.As16(), ZoneId: uint32(e.arp.Interface)})
}

// Rediscover asks every station for an address, as the kernel does for one that it does not know.
// The kernel's entry takes the answer, and stays as it is if none comes.
func (d *Device) Rediscover(target netip.Addr) error {
	e := d.echo
	if e == nil {
		return nil
	}
	if target.Is6() && e.icmp != nil {
		group := netip.MustParseAddr("ff02::1:ff00:0").As16() // RFC 4291 §2.7.1
		copy(group[13:], target.AsSlice()[13:])
		return e.solicit(d.mac, target, netip.AddrFrom16(group))
	}
	assigned, err := (&net.Interface{Index: e.arp.Interface}).Addrs()
	for _, a := range assigned {
		if own, isNet := a.(*net.IPNet); isNet && own.IP.To4() != nil && target.Is4() {
			return e.arp.Send(mesh.Broadcast, arpRequest(d.mac, netip.AddrFrom4([4]byte(own.IP.To4())), target))
		}
	}
	return err
}

func arpRequest(own mesh.MAC, sender, target netip.Addr) []byte {
	return slices.Concat([]byte{0, 1, 8, 0, 6, 4, 0, 1}, own[:], sender.AsSlice(), make([]byte, len(own)), target.AsSlice())
}

func (d *Device) sendEcho(to mesh.MAC, addresses []netip.Addr) error {
	if d.pinger != nil {
		return d.ping(addresses)
	}
	return d.echo.send(d.mac, to, addresses)
}

// echoReaders returns the tasks that read the answers.
func (d *Device) echoReaders() (readers []func(emit func(feedback.Event)) error) {
	if d.pinger != nil {
		for _, socket := range d.pinger.sockets {
			readers = append(readers, func(emit func(feedback.Event)) error { return d.readPings(socket, emit) })
		}
		return readers
	}
	if d.echo.icmp != nil {
		readers = append(readers, d.echo.readAdverts)
	}
	return append(readers, func(emit func(feedback.Event)) error { return d.echo.readARP(d.mac, emit) })
}

func (e *echo) readARP(own mesh.MAC, emit func(feedback.Event)) error {
	return wire.Read(e.arp.Conn, 64, func(from mesh.MAC, b []byte) {
		// A neighbour may answer the kernel's ARP and yet not ours, which names no sender.
		if isReply := len(b) >= 28 && b[6] == 0 && b[7] == 2; isReply && mesh.MAC(b[18:]) == own && [4]byte(b[24:]) == [4]byte{} {
			e.targets.answered(from, netip.AddrFrom4([4]byte(b[14:])))
			emit(feedback.Event{Neighbour: from, Kind: feedback.Answered})
		}
	})
}

func (e *echo) readAdverts(emit func(feedback.Event)) error {
	buffer := make([]byte, 64)
	for {
		n, _, err := e.icmp.Recvfrom(context.Background(), buffer, 0)
		if err != nil {
			return err
		}
		if n < 24 {
			continue
		}
		target := netip.AddrFrom16([16]byte(buffer[8:]))
		e.mu.Lock()
		mac, asked := e.solicited[target]
		delete(e.solicited, target)
		e.mu.Unlock()
		if asked {
			e.targets.answered(mac, target)
			emit(feedback.Event{Neighbour: mac, Kind: feedback.Answered})
		}
	}
}
