package lab

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"slices"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/ulfra/ulfra/internal/lab/scene"
	"github.com/ulfra/ulfra/internal/lab/testbed"
	"github.com/ulfra/ulfra/internal/proto/ippacket"
)

// flood makes ready frames leave the sender in batches, and the sink drop them
// unread. Both cost as little as they can, so that the router's share shows.
type flood struct {
	relay
	fd    int
	drain *net.UDPConn
	batch [64]mmsghdr
}

type mmsghdr struct {
	unix.Msghdr
	_ uint32
}

func newFlood(r relay, payload int) (*flood, error) {
	from, err := r.sender.Netlink.LinkByName(testbed.Interface)
	if err != nil {
		return nil, err
	}
	to, err := r.router.Netlink.LinkByName(r.in)
	if err != nil {
		return nil, err
	}
	f := &flood{relay: r, fd: -1}
	if f.drain, err = testbed.ListenUDP(r.sink, scene.Address(3)); err != nil {
		return nil, err
	}
	packet := ippacket.NewUDP(netip.AddrPortFrom(scene.Address(1), 9),
		f.drain.LocalAddr().(*net.UDPAddr).AddrPort(), 64, make([]byte, payload))
	frame := slices.Concat([]byte(to.Attrs().HardwareAddr), from.Attrs().HardwareAddr, r.header, []byte{8, 0}, packet)
	vector := &unix.Iovec{Base: &frame[0]}
	vector.SetLen(len(frame))
	for i := range f.batch {
		f.batch[i].Iov = vector
		f.batch[i].SetIovlen(1)
	}
	err = r.sender.Do(func() (err error) {
		if f.fd, err = unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_CLOEXEC, 0); err != nil {
			return err
		}
		return errors.Join(
			unix.SetsockoptTimeval(f.fd, unix.SOL_SOCKET, unix.SO_SNDTIMEO, &unix.Timeval{Sec: 1}),
			unix.Bind(f.fd, &unix.SockaddrLinklayer{Ifindex: from.Attrs().Index}))
	})
	if err != nil {
		f.close()
		return nil, err
	}
	return f, nil
}

func (f *flood) close() {
	_, _ = f.drain.Close(), unix.Close(f.fd)
}

func (f *flood) send(ctx context.Context, d time.Duration) {
	for end := time.Now().Add(d); time.Now().Before(end) && ctx.Err() == nil; {
		f.sendBatch()
	}
}

// sendBatch reports no error: what fails to be sent is not counted at the sink.
func (f *flood) sendBatch() {
	_, _, _ = unix.Syscall6(unix.SYS_SENDMMSG, uintptr(f.fd), uintptr(unsafe.Pointer(&f.batch)), uintptr(len(f.batch)), 0, 0, 0)
}

// pace sends at a rate, and returns how many.
func (f *flood) pace(ctx context.Context, rate int, d time.Duration) (sent int) {
	for start := time.Now(); sent < int(d.Seconds()*float64(rate)) &&
		testbed.Sleep(ctx, time.Until(start.Add(time.Duration(sent)*time.Second/time.Duration(rate)))); sent += len(f.batch) {
		f.sendBatch()
	}
	return sent
}

func (f *flood) received() (uint64, error) {
	link, err := f.sink.Netlink.LinkByName(testbed.Interface)
	if err != nil {
		return 0, err
	}
	return link.Attrs().Statistics.RxPackets, nil
}

// rate returns the packets a second that reach the sink, after a warm-up.
func (f *flood) rate(ctx context.Context, d time.Duration) (float64, error) {
	f.send(ctx, d/5)
	start := time.Now()
	before, err := f.received()
	f.send(ctx, d)
	after, err2 := f.received()
	return float64(after-before) / time.Since(start).Seconds(), errors.Join(ctx.Err(), err, err2)
}
