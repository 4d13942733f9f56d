package lab

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"hash"
	"io"
	"math/rand/v2"
	"net"
	"net/netip"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"github.com/ulfra/ulfra/internal/lab/netns"
)

// Download is a TCP connection that sends a random stream until it is ended.
type Download struct {
	Received         atomic.Int64
	sender, receiver net.Conn
	sent, got        hash.Hash
	ending           atomic.Bool
	ends             errgroup.Group
}

// StartDownload connects. With no congestion control named, it takes the system's.
func StartDownload(from, to *netns.Namespace, address netip.Addr, congestion string) (*Download, error) {
	const chunk = 16 << 10
	var listener net.Listener
	if err := to.Do(func() (err error) {
		listener, err = net.Listen("tcp", netip.AddrPortFrom(address, 0).String())
		return err
	}); err != nil {
		return nil, err
	}
	defer func() { _ = listener.Close() }()
	dialer := net.Dialer{Timeout: time.Minute, Control: func(_, _ string, c syscall.RawConn) error {
		var refused error
		err := c.Control(func(fd uintptr) {
			// With little unsent, the end comes soon.
			refused = unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_NOTSENT_LOWAT, 4*chunk)
			if refused == nil && congestion != "" {
				refused = unix.SetsockoptString(int(fd), unix.IPPROTO_TCP, unix.TCP_CONGESTION, congestion)
			}
		})
		return errors.Join(err, refused)
	}}
	d := &Download{sent: sha256.New(), got: sha256.New()}
	err := from.Do(func() (err error) { d.sender, err = dialer.Dial("tcp", listener.Addr().String()); return err })
	if err != nil {
		return nil, err
	}
	if d.receiver, err = listener.Accept(); err != nil {
		return nil, errors.Join(err, d.sender.Close())
	}
	d.ends.Go(func() (err error) {
		for stream := rand.NewChaCha8([32]byte{}); err == nil && !d.ending.Load(); {
			_, err = io.CopyN(io.MultiWriter(d.sender, d.sent), stream, chunk)
		}
		return errors.Join(err, d.sender.Close())
	})
	d.ends.Go(func() error {
		for buffer := make([]byte, chunk); ; {
			n, err := d.receiver.Read(buffer)
			d.got.Write(buffer[:n])
			d.Received.Add(int64(n))
			if errors.Is(err, io.EOF) {
				return nil
			} else if err != nil {
				return err
			}
		}
	})
	return d, nil
}

// RoundTrip returns the sender's smoothed one.
func (d *Download) RoundTrip() (rtt time.Duration, err error) {
	conn, isSocket := d.sender.(syscall.Conn)
	if !isSocket {
		return 0, errors.ErrUnsupported
	}
	raw, err := conn.SyscallConn()
	if err != nil {
		return 0, err
	}
	closed := raw.Control(func(fd uintptr) {
		var info *unix.TCPInfo
		if info, err = unix.GetsockoptTCPInfo(int(fd), unix.IPPROTO_TCP, unix.TCP_INFO); err == nil {
			rtt = time.Duration(info.Rtt) * time.Microsecond
		}
	})
	return rtt, errors.Join(closed, err)
}

// End waits for what has been sent, and reports whether it all came as it was.
func (d *Download) End() (intact bool, err error) {
	limit := time.Now().Add(time.Minute)
	_, _ = d.sender.SetDeadline(limit), d.receiver.SetDeadline(limit) // a closed one says so below
	d.ending.Store(true)
	err = d.ends.Wait()
	return bytes.Equal(d.sent.Sum(nil), d.got.Sum(nil)), err
}

// Close breaks it off.
func (d *Download) Close() { _, _ = d.sender.Close(), d.receiver.Close() }
