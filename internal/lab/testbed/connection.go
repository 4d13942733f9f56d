package testbed

import (
	"context"
	"io"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ulfra/ulfra/internal/lab/judge"
)

// runTCP sends the flow's packets as records of one connection. A record that waits in the sender's buffer grows late there.
func (s Stream) runTCP(ctx context.Context, j *judge.Judge, start time.Time, duration time.Duration) error {
	accepted := make(chan net.Conn, 1+len(s.Also))
	to, err := s.listen(func(address netip.AddrPort) (net.Addr, error) {
		listener, err := net.ListenTCP("tcp", net.TCPAddrFromAddrPort(address))
		if err != nil {
			return nil, err
		}
		context.AfterFunc(ctx, func() { _ = listener.Close() })
		go func() {
			if conn, err := listener.AcceptTCP(); err == nil {
				abortWith(ctx, conn)
				accepted <- conn
			}
		}()
		return listener.Addr(), nil
	})
	if err != nil {
		return err
	}
	Sleep(ctx, time.Until(start))
	var client, server net.Conn
	err = s.From.Do(func() (err error) {
		client, err = (&net.Dialer{LocalAddr: &net.TCPAddr{IP: s.Source.AsSlice()}}).DialContext(ctx, "tcp", to.String())
		return err
	})
	if err == nil {
		abortWith(ctx, client.(*net.TCPConn))
		select {
		case server = <-accepted:
		case <-ctx.Done():
		}
	}
	sender, receiver := client, server
	if s.Download {
		sender, receiver = server, client
	}
	if server == nil || !s.transfer(ctx, j, sender, receiver, start, duration) {
		j.Break()
	}
	<-ctx.Done()
	return nil
}

// abortWith leaves no socket behind that would go on sending.
func abortWith(ctx context.Context, conn *net.TCPConn) {
	context.AfterFunc(ctx, func() { _, _ = conn.SetLinger(0), conn.Close() })
}

// transfer reports false if either end has had an error before the end.
func (s Stream) transfer(ctx context.Context, j *judge.Judge, sender, receiver net.Conn, start time.Time, duration time.Duration) bool {
	var ends sync.WaitGroup
	var broken atomic.Bool
	succeeded := func(err error) bool {
		if err != nil && ctx.Err() == nil {
			broken.Store(true)
		}
		return err == nil
	}
	ends.Go(func() {
		s.pace(ctx, start, duration, func(number int) bool {
			_, err := sender.Write(judge.Payload(number, time.Duration(number)*s.Interval(), s.Size))
			return succeeded(err)
		})
	})
	for record := make([]byte, max(s.Size, judge.MinSize)); ; j.Receive(time.Since(start), record) {
		if _, err := io.ReadFull(receiver, record); !succeeded(err) {
			break
		}
	}
	ends.Wait()
	return !broken.Load()
}
