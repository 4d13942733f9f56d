package testbed

import (
	"cmp"
	"context"
	"errors"
	"net"
	"net/netip"
	"sync"
	"time"

	"golang.org/x/net/ipv4"

	"github.com/ulfra/ulfra/internal/lab/judge"
	"github.com/ulfra/ulfra/internal/lab/netns"
	"github.com/ulfra/ulfra/internal/lab/scene"
)

// ListenUDP opens a socket in a namespace.
func ListenUDP(ns *netns.Namespace, address netip.Addr) (conn *net.UDPConn, err error) {
	err = ns.Do(func() (err error) {
		conn, err = net.ListenUDP("udp", net.UDPAddrFromAddrPort(netip.AddrPortFrom(address, 0)))
		return err
	})
	return conn, err
}

// Stream is a flow between two namespaces.
type Stream struct {
	From, To            *netns.Namespace
	Also                []*netns.Namespace // further hosts that have the destination's address
	Source, Destination netip.Addr
	scene.Flow
	Failures []time.Duration // whose gaps are to be measured
	Lingers  time.Duration   // the receiver does, past the judge's grace
}

// Stream returns the stream of a flow.
func (m *Mesh) Stream(f scene.Flow) Stream {
	s := Stream{
		From: cmp.Or(m.Node(f.From).Host, m.Node(f.From).Namespace), Source: scene.Address(f.From),
		Destination: f.Destination(), Flow: f, Failures: m.Scene.FailureTimes(),
	}
	if f.FromLAN {
		s.From, s.Source = m.Node(f.From).Client, ClientAddress
	} else if f.IPv6 {
		s.Source = scene.Address6(f.From)
	}
	switch f.To {
	case scene.Internet:
		s.To = m.Internet
	case scene.Server:
		for _, server := range m.Scene.Servers {
			s.Also = append(s.Also, m.Node(server).Server)
		}
		s.To, s.Also = s.Also[0], s.Also[1:]
	default:
		s.To = cmp.Or(m.Node(f.To).Host, m.Node(f.To).Namespace)
	}
	return s
}

// listen opens a socket on one port in each host that has the destination's address, and returns the port.
func (s Stream) listen(open func(address netip.AddrPort) (net.Addr, error)) (address netip.AddrPort, err error) {
	address = netip.AddrPortFrom(s.Destination, 0)
	for _, host := range append([]*netns.Namespace{s.To}, s.Also...) {
		err = errors.Join(err, host.Do(func() error {
			local, err := open(address)
			if err == nil {
				address, err = netip.ParseAddrPort(local.String())
			}
			return err
		}))
	}
	return address, err
}

// Run sends from start for the duration, and returns what the receiver saw.
func (s Stream) Run(ctx context.Context, start time.Time, duration time.Duration) (judge.Score, error) {
	j := judge.New(int(duration/s.Interval()), s.Failures)
	running, stop := context.WithDeadline(ctx, start.Add(duration+judge.Grace+s.Lingers))
	defer stop()
	if s.TCP {
		err := s.runTCP(running, j, start, duration)
		return j.ScoreConnection(duration), cmp.Or(err, ctx.Err())
	}
	err := s.runUDP(running, j, start, duration)
	return j.Score(duration), cmp.Or(err, ctx.Err())
}

// pace calls send with each packet's number when it is due, until that returns false.
func (s Stream) pace(ctx context.Context, start time.Time, duration time.Duration, send func(number int) bool) {
	for number := range int(duration / s.Interval()) {
		if !Sleep(ctx, time.Until(start.Add(time.Duration(number)*s.Interval()))) || !send(number) {
			return
		}
	}
}

func (s Stream) runUDP(ctx context.Context, j *judge.Judge, start time.Time, duration time.Duration) error {
	var receivers []*net.UDPConn
	var reading sync.WaitGroup
	defer func() {
		for _, r := range receivers {
			_ = r.Close()
		}
		reading.Wait()
	}()
	to, err := s.listen(func(address netip.AddrPort) (net.Addr, error) {
		r, err := net.ListenUDP("udp", net.UDPAddrFromAddrPort(address))
		if err != nil {
			return nil, err
		}
		receivers = append(receivers, r)
		return r.LocalAddr(), r.SetReadBuffer(4 << 20)
	})
	if err != nil {
		return err
	}
	sender, err := ListenUDP(s.From, s.Source)
	if err != nil {
		return err
	}
	defer func() { _ = sender.Close() }()
	if err := ipv4.NewConn(sender).SetTOS(s.Class << 2); err != nil {
		return err
	}
	var turn sync.Mutex
	for host, r := range receivers {
		reading.Go(func() {
			for buffer := make([]byte, 1<<16); ; {
				n, peer, err := r.ReadFromUDPAddrPort(buffer)
				if err != nil {
					return
				}
				turn.Lock()
				j.Locate(judge.Origin{Host: host, Peer: peer})
				j.Receive(time.Since(start), judge.Unrepeated(s.Repeat, buffer[:n]))
				turn.Unlock()
			}
		})
	}
	_ = sender.SetWriteDeadline(start.Add(duration + judge.Grace))
	s.pace(ctx, start, duration, func(number int) bool {
		// A packet that the kernel refuses is lost, and the judge will say so.
		_, _ = sender.WriteToUDPAddrPort(judge.Repeated(s.Repeat, number, time.Since(start), s.Size), to)
		return true
	})
	<-ctx.Done()
	return nil
}

// Sleep reports false if the context ended first.
func Sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-ctx.Done():
		return false
	case <-time.After(d):
		return true
	}
}
