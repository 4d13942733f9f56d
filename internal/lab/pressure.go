package lab

import (
	"context"
	"encoding/binary"
	"net/netip"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/ulfra/ulfra/aodv"
	"github.com/ulfra/ulfra/internal/lab/netns"
	"github.com/ulfra/ulfra/internal/lab/scene"
	"github.com/ulfra/ulfra/internal/lab/testbed"
	"github.com/ulfra/ulfra/plugin"
)

// pressureRate is how many datagrams a second a faulty neighbour or program sends.
const pressureRate = 10_000

// pour sends numbered datagrams at a rate. Those that the kernel refuses are not sent again.
func pour(ctx context.Context, ns *netns.Namespace, from netip.Addr, mark, rate,
	count int, next func(i int) ([]byte, netip.AddrPort)) error {
	conn, err := testbed.ListenUDP(ns, from)
	if err != nil {
		return err
	}
	defer func() { _ = conn.Close() }()
	raw, err := conn.SyscallConn()
	if err != nil {
		return err
	}
	start := time.Now()
	return raw.Control(func(fd uintptr) {
		_ = unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_MARK, mark)
		for i := 0; i < count && (i%50 != 0 || testbed.Sleep(ctx, time.Until(start.Add(time.Duration(i)*time.Second/time.Duration(rate))))); i++ {
			data, to := next(i)
			_ = unix.Sendto(int(fd), data, unix.MSG_DONTWAIT, &unix.SockaddrInet4{Addr: to.Addr().As4(), Port: int(to.Port())})
		}
	})
}

// stranger returns one of the many addresses of the lab's prefix that no node has.
func stranger(i int) netip.Addr {
	return scene.Address(scene.MaxNodes + 1 + i%(1<<16-scene.MaxNodes-2))
}

func word(n int) []byte { return binary.BigEndian.AppendUint32(nil, uint32(n)) }

// FloodRequests is a neighbour that sends route requests as if from every address.
func FloodRequests(ctx context.Context, ns *netns.Namespace, from, to netip.Addr, d time.Duration) error {
	return pour(ctx, ns, from, plugin.PassMark, pressureRate, int(d.Seconds()*pressureRate), func(i int) ([]byte, netip.AddrPort) {
		const rreq, unknown = 1, 0x08
		return slices.Concat([]byte{rreq, unknown, 0, 0}, word(i), stranger(i+7).AsSlice(),
			word(0), stranger(i).AsSlice(), word(i)), netip.AddrPortFrom(to, aodv.Port)
	})
}

// Scan is a local program that sends to every address of the lab's /16 that no node has.
func Scan(ctx context.Context, ns *netns.Namespace, from netip.Addr, d time.Duration) error {
	return pour(ctx, ns, from, 0, pressureRate, int(d.Seconds()*pressureRate), func(i int) ([]byte, netip.AddrPort) {
		return make([]byte, 32), netip.AddrPortFrom(stranger(i), 9)
	})
}

// offerRoutes is a neighbour that tells of so many destinations behind it, each for 11 seconds.
func offerRoutes(ctx context.Context, ns *netns.Namespace, from, to netip.Addr, routes int) error {
	return pour(ctx, ns, from, plugin.PassMark, pressureRate/4, routes, func(i int) ([]byte, netip.AddrPort) {
		const rrep = 2
		return slices.Concat([]byte{rrep, 0, 0, 1}, stranger(i).AsSlice(), word(1), to.AsSlice(), word(11_000)), netip.AddrPortFrom(to, aodv.Port)
	})
}
