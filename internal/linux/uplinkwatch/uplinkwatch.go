// Package uplinkwatch samples the packets of a node's uplink, for package uplink to judge. Its sockets have room for only a few
// packets, and the kernel drops the rest unseen. The one for outgoing packets is open only while nothing comes in.
package uplinkwatch

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"slices"
	"time"

	"github.com/mdlayher/packet"
	"github.com/vishvananda/netlink"
	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"

	"github.com/ulfra/ulfra/internal/core/uplink"
	"github.com/ulfra/ulfra/internal/linux/wire"
	"github.com/ulfra/ulfra/internal/proto/dot11"
)

const (
	// lookInterval is the pause between two looks at the routes, and between two reports of an uplink that stays dead.
	lookInterval = 5 * time.Second
	// A socket keeps headerBytes of each packet, and has socketRoom for them.
	headerBytes, socketRoom = 80, 32 << 10
	maxPackets              = 256
)

// anyPublic is an address by which the default route is looked up. Nothing is sent to it.
var anyPublic = net.IPv4(8, 0, 0, 1)

// Config describes a watch.
type Config struct {
	// Mesh are the interfaces that are no uplink.
	Mesh []int
	// Probes are the hosts that may be pinged.
	Probes []netip.Addr
	// Tell is called when an uplink has died, when it works again or is no longer the uplink, and now and then in between.
	Tell func(iface *net.Interface, dead bool)
}

// Run watches until the context ends.
func Run(ctx context.Context, c Config) {
	for ctx.Err() == nil {
		if iface := c.find(); iface != nil {
			c.watch(ctx, iface)
		}
		sleep(ctx, lookInterval)
	}
}

func sleep(ctx context.Context, d time.Duration) {
	select {
	case <-ctx.Done():
	case <-time.After(d):
	}
}

// find returns nil if the node has no uplink.
func (c Config) find() *net.Interface {
	routes, err := netlink.RouteGet(anyPublic)
	if err != nil || len(routes) == 0 || routes[0].Type != unix.RTN_UNICAST || slices.Contains(c.Mesh, routes[0].LinkIndex) {
		return nil
	}
	iface, _ := net.InterfaceByIndex(routes[0].LinkIndex) // it may just have gone
	return iface
}

// watch ends when the interface is no longer the uplink, or cannot be read.
func (c Config) watch(ctx context.Context, iface *net.Interface) {
	in, err := listen(iface, unix.PACKET_HOST)
	if err != nil {
		return
	}
	defer in.close()
	pinger, err := wire.OpenPinger(iface.Index, false)
	if err != nil {
		return
	}
	defer func() { _ = pinger.Close() }()
	var out *sampler
	defer func() { out.close() }()
	judge, told := uplink.Judge{Probes: len(c.Probes) > 0}, false
	defer func() {
		if told && ctx.Err() == nil {
			c.Tell(iface, false)
		}
	}()
	for looked := time.Now(); ctx.Err() == nil; sleep(ctx, uplink.Interval) {
		incoming, outgoing := in.read(), out.read()
		if len(incoming)+len(outgoing) == 0 && out != nil && !judge.IsInDoubt() {
			out.await(ctx) // an idle uplink costs no wake
			incoming, outgoing = in.read(), out.read()
		}
		judge.Take(time.Now(), incoming, outgoing)
		if len(incoming) > 0 {
			out.close()
			out = nil
		} else if out == nil {
			out, _ = listen(iface, unix.PACKET_OUTGOING) // the next reading tries again
		}
		for i := 0; judge.IsInDoubt() && i < len(c.Probes); i++ {
			_ = pinger.Ping(c.Probes[i]) // one that cannot be sent gets no answer
		}
		isLookDue := time.Since(looked) >= lookInterval
		if isLookDue {
			if now := c.find(); now == nil || now.Index != iface.Index {
				return
			}
			looked, in.local = time.Now(), privateSubnets(iface)
		}
		if judge.IsDead() != told || (told && isLookDue) {
			told = judge.IsDead()
			c.Tell(iface, told)
		}
	}
}

// sampler reads the packets of one direction. A nil one has none.
type sampler struct {
	*packet.Conn
	isIncoming bool
	local      []netip.Prefix // whose hosts, such as the modem, answer whether the Internet does or not
	receiver   *wire.Receiver
}

func listen(iface *net.Interface, direction uint32) (*sampler, error) {
	filter, _ := bpf.Assemble([]bpf.Instruction{
		bpf.LoadExtension{Num: bpf.ExtType}, bpf.JumpIf{Cond: bpf.JumpEqual, Val: direction, SkipFalse: 3},
		bpf.LoadExtension{Num: bpf.ExtProto}, bpf.JumpIf{Cond: bpf.JumpEqual, Val: dot11.IPv4, SkipFalse: 1},
		bpf.RetConstant{Val: headerBytes}, bpf.RetConstant{},
	})
	etherType := unix.ETH_P_IP
	if direction == unix.PACKET_OUTGOING {
		etherType = unix.ETH_P_ALL // no other socket is shown them
	}
	conn, err := packet.Listen(iface, packet.Datagram, etherType, &packet.Config{Filter: filter})
	if err != nil {
		return nil, err
	}
	wire.Prefer(conn, unix.SOL_SOCKET, unix.SO_RCVBUF, socketRoom)
	return &sampler{conn, direction == unix.PACKET_HOST, privateSubnets(iface), wire.NewReceiver(headerBytes, 0)}, nil
}

func privateSubnets(iface *net.Interface) (subnets []netip.Prefix) {
	assigned, _ := iface.Addrs() // with none, no host is local
	for _, a := range assigned {
		if p, err := netip.ParsePrefix(a.String()); err == nil && p.Addr().IsPrivate() {
			subnets = append(subnets, p)
		}
	}
	return subnets
}

func (s *sampler) close() {
	if s != nil {
		_ = s.Close()
	}
}

func (s *sampler) read() (packets []uplink.Packet) {
	if s == nil {
		return nil
	}
	raw, _ := s.SyscallConn() // it is open
	_ = raw.Control(func(fd uintptr) {
		for range maxPackets {
			start, _, err := s.receiver.Receive(fd, 0)
			if err != nil {
				return
			}
			p, counts := uplink.Read(start, s.isIncoming)
			if counts && !slices.ContainsFunc(s.local, func(l netip.Prefix) bool { return l.Contains(p.Remote.Addr()) }) {
				packets = append(packets, p)
			}
		}
	})
	return packets
}

// await returns once a packet waits, or the routes are to be looked at.
func (s *sampler) await(ctx context.Context) {
	_ = s.SetReadDeadline(time.Now().Add(lookInterval))
	defer context.AfterFunc(ctx, func() { _ = s.SetReadDeadline(time.Now()) })()
	raw, _ := s.SyscallConn() // it is open
	_ = raw.Read(func(fd uintptr) bool {
		_, _, err := s.receiver.Receive(fd, unix.MSG_PEEK)
		return !errors.Is(err, unix.EAGAIN)
	})
}
