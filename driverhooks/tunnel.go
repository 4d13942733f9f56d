package driverhooks

import (
	"bytes"
	"errors"
	"net/netip"
	"slices"
	"sync/atomic"
	"time"

	"github.com/ulfra/ulfra/driverhooks/feedback"
	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/base/rate"
	"github.com/ulfra/ulfra/internal/linux/wire"
)

// A tunnel has no ARP, so its echo is a ping. The far end routes its answer as any packet, and may for a moment have no way back.
// So a ping that follows an unanswered one has a frame beside it, which a neighbour's ulfrad answers through the tunnel itself.
// That counts only once a ping has been answered: otherwise a tunnel would go down whenever that ulfrad stopped.

var tunnelEcho, tunnelAnswer = []byte("ulfr\x04"), []byte("ulfr\x05")

var tunnelAnswers = rate.PerSecond(50)

type pinger struct {
	sockets         []*wire.Pinger
	awaits, hasEver atomic.Bool
	answers         rate.Bucket // of the goroutine that reads frames
}

// openPinger has no socket for IPv6 on a kernel without it.
func (d *Device) openPinger() error {
	d.pinger = &pinger{}
	for _, ipv6 := range []bool{false, true} {
		socket, err := wire.OpenPinger(d.iface.Index, ipv6)
		if err == nil {
			d.pinger.sockets, d.readers = append(d.pinger.sockets, socket), append(d.readers, socket)
		} else if !ipv6 {
			return err
		}
	}
	return nil
}

// ping asks all the addresses, unless one is link-local. Where a device has several peers, an answer of any keeps it up.
func (d *Device) ping(addresses []netip.Addr) (err error) {
	if d.pinger.awaits.Swap(true) && d.pinger.hasEver.Load() {
		err = d.frames.Send(mesh.TunnelEnd, tunnelEcho)
	}
	if i := slices.IndexFunc(addresses, netip.Addr.IsLinkLocalUnicast); i >= 0 && addresses[i].Is6() {
		addresses = addresses[i : i+1]
	}
	for _, address := range addresses {
		for _, socket := range d.pinger.sockets {
			if socket.Reaches(address) {
				err = errors.Join(err, socket.Ping(address))
			}
		}
	}
	return err
}

func (d *Device) readPings(socket *wire.Pinger, emit func(feedback.Event)) error {
	return socket.Listen(func() {
		d.pinger.awaits.Store(false)
		d.pinger.hasEver.Store(true)
		emit(feedback.Event{Neighbour: mesh.TunnelEnd, Kind: feedback.Answered})
	})
}

// takeTunnelEcho reports false for any other frame.
func (d *Device) takeTunnelEcho(frame []byte, emit func(feedback.Event)) bool {
	switch {
	case bytes.Equal(frame, tunnelAnswer) && d.pinger.hasEver.Load():
		emit(feedback.Event{Neighbour: mesh.TunnelEnd, Kind: feedback.Answered})
	case bytes.Equal(frame, tunnelEcho) && d.pinger.answers.Allow(time.Now(), tunnelAnswers):
		_ = d.frames.Send(mesh.TunnelEnd, tunnelAnswer) // another echo follows
	}
	return bytes.Equal(frame, tunnelAnswer) || bytes.Equal(frame, tunnelEcho)
}
