package testbed

import (
	"cmp"
	"context"
	"net"
	"net/netip"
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
	Source, Destination netip.Addr
	scene.Flow
	Failures []time.Duration // whose gaps are to be measured
	Lingers  time.Duration   // the receiver does, past the judge's grace
}

// Stream returns the stream of a flow.
func (m *Mesh) Stream(f scene.Flow) Stream {
	s := Stream{cmp.Or(m.Node(f.From).Host, m.Node(f.From).Namespace), m.Internet, scene.Address(f.From), f.Destination(), f, m.Scene.FailureTimes(), 0}
	if f.FromLAN {
		s.From, s.Source = m.Node(f.From).Client, ClientAddress
	}
	if f.To != scene.Internet {
		s.To = cmp.Or(m.Node(f.To).Host, m.Node(f.To).Namespace)
	}
	return s
}

// Run sends from start for the duration, and returns what the receiver saw.
func (s Stream) Run(ctx context.Context, start time.Time, duration time.Duration) (judge.Score, error) {
	receiver, err := ListenUDP(s.To, s.Destination)
	if err != nil {
		return judge.Score{}, err
	}
	defer func() { _ = receiver.Close() }()
	_ = receiver.SetReadBuffer(4 << 20)
	sender, err := ListenUDP(s.From, s.Source)
	if err != nil {
		return judge.Score{}, err
	}
	defer func() { _ = sender.Close() }()

	if err := ipv4.NewConn(sender).SetTOS(s.Class << 2); err != nil {
		return judge.Score{}, err
	}

	packets := int(duration / s.Interval())
	j, heard := judge.New(packets, s.Failures), make(chan struct{})
	go func() {
		defer close(heard)
		buffer := make([]byte, 1<<16)
		for {
			n, err := receiver.Read(buffer)
			if err != nil {
				return
			}
			j.Receive(time.Since(start), buffer[:n])
		}
	}()
	_ = sender.SetWriteDeadline(start.Add(duration + judge.Grace))
	for number := range packets {
		if !Sleep(ctx, time.Until(start.Add(time.Duration(number)*s.Interval()))) {
			break
		}
		// A packet that the kernel refuses is lost, and the judge will say so.
		_, _ = sender.WriteTo(judge.Payload(number, time.Since(start), s.Size), receiver.LocalAddr())
	}
	Sleep(ctx, time.Until(start.Add(duration+judge.Grace+s.Lingers)))
	_ = receiver.Close()
	<-heard
	return j.Score(duration), ctx.Err()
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
