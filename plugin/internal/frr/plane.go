// Package frr is the data plane of FRR's bfdd. bfdd hands it every session, and
// it runs them on the wire; one whose link is down ends at once.
package frr

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/ulfra/ulfra/internal/base/deadline"
	"github.com/ulfra/ulfra/plugin"
	"github.com/ulfra/ulfra/plugin/internal/bfd"
	"github.com/ulfra/ulfra/plugin/internal/follow"
)

// Source ports start here (RFC 5881 §4). A bfdd that has run without us has taken one for each of its sessions.
const firstPort, portTries = 49152, 4 * follow.MaxNeighbours

type session struct {
	*bfd.Session
	order          order
	isUp           bool // as bfdd was last told
	iface          int  // that its packets come by
	received, sent uint64
}

// Plane implements follow.Notifier.
type Plane struct {
	host          *follow.Host
	socket        string
	single, multi follow.Pair
	// A packet for one hop must not take the route to its neighbour, which leads round the link until the session is up.
	direct, routed follow.Pair
	ospf           *follow.Socket
	conn           net.Conn // nil while there is no bfdd
	sessions       map[uint32]*session
	connected      time.Time // when bfdd was
	nudgeAt        time.Time // zero unless counters have been asked for
}

// Open takes BFD's ports. bfdd may come later, at the socket's path.
func Open(host *follow.Host, socket string) (*Plane, error) {
	p := &Plane{host: host, socket: socket, sessions: map[uint32]*session{}}
	listen := func(port uint16) (follow.Pair, error) {
		return follow.OpenPair(func(f follow.Family) (*follow.Socket, error) { return follow.Listen(f, port) })
	}
	var failures [6]error
	p.single, failures[0] = listen(bfd.Port)
	p.multi, failures[1] = listen(bfd.MultihopPort)
	for i, sender := range []*follow.Pair{&p.direct, &p.routed} {
		for port := uint16(firstPort); port < firstPort+portTries && *sender == nil; port++ {
			*sender, failures[2+i] = listen(port)
		}
	}
	if p.direct != nil {
		failures[4] = p.direct[follow.IPv4].KeepOnLink()
	}
	p.ospf, failures[5] = follow.TapOSPF()
	err := cmp.Or(failures[:]...)
	if err == nil {
		return p, nil
	}
	p.Close()
	if errors.Is(cmp.Or(failures[0], failures[1]), unix.EADDRINUSE) {
		return nil, fmt.Errorf("another program has BFD's port; start bfdd with --dplaneaddr unix:%s, or use routing bfd", socket)
	}
	return nil, fmt.Errorf("cannot open BFD's ports: %w", err)
}

// Close tells the peers that the sessions end by choice, so that they keep their routes.
func (p *Plane) Close() {
	p.hangUp(time.Now())
	for _, pair := range []follow.Pair{p.single, p.multi, p.direct, p.routed} {
		pair.Close()
	}
	p.ospf.Close()
}

// Readers implements follow.Notifier.
func (p *Plane) Readers() []func(context.Context) error {
	return slices.Concat(
		p.single.Readers(p.host, func(now time.Time, d follow.Datagram) { p.take(now, d, false) }),
		p.multi.Readers(p.host, func(now time.Time, d follow.Datagram) { p.take(now, d, true) }),
		[]func(context.Context) error{p.ospf.Reader(p.host, p.host.SeeOSPF), p.keepConnected})
}

func (p *Plane) take(now time.Time, d follow.Datagram, multihop bool) {
	packet, ok := bfd.Parse(d.Data)
	if !ok {
		return
	}
	for discriminator, s := range p.sessions {
		o := s.order
		fits := o.multihop == multihop && o.peer.Address == d.From.Addr() && d.TTL >= o.leastTTL
		onPath := (multihop || o.peer.Interface == 0 || o.peer.Interface == d.Interface) && (!o.local.IsValid() || o.local == d.To.Addr())
		if !fits || (packet.Yours != discriminator && (packet.Yours != 0 || !onPath)) {
			continue
		}
		s.received, s.iface = s.received+1, d.Interface
		if !multihop {
			p.host.Heard(now, d.Hop())
		}
		s.Receive(now, packet)
		p.serve(now, s)
		return
	}
}

// Link implements follow.Notifier.
func (p *Plane) Link(now time.Time, hop plugin.Hop, down bool) {
	for _, s := range p.sessions {
		switch {
		case s.order.multihop || s.iface != hop.Interface || s.order.peer.Address != hop.Address:
		case down && s.isUp:
			s.Fail()
			p.serve(now, s)
			p.host.Told(nil)
		case !down:
			s.Expedite()
		}
	}
}

// HasAnotherWay implements follow.Notifier. BFD knows no routes, and a session that is ended takes seconds to come back.
func (*Plane) HasAnotherWay(time.Time, plugin.Hop, []netip.Addr) bool { return false }

// Step implements follow.Notifier.
func (p *Plane) Step(now time.Time) (next time.Time) {
	p.nudge(now)
	next = p.nudgeAt
	for _, s := range p.sessions {
		p.serve(now, s)
		next = deadline.Earliest(next, s.Deadline())
	}
	return next
}

// serve tells bfdd only of going up and of leaving it. Its clients take any other state for a failure.
func (p *Plane) serve(now time.Time, s *session) {
	p.send(now, s)
	if s.isUp == (s.State == bfd.Up) {
		return
	}
	state := s.State
	s.isUp = !s.isUp
	if s.Blameless() {
		state = bfd.AdminDown
	}
	_ = p.write(stateMessage(s.order.discriminator, state, s.Remote)) // after a failure all starts afresh
}

func (p *Plane) send(now time.Time, s *session) {
	packet, due := s.Step(now)
	if !due {
		return
	}
	sender, port := p.direct, uint16(bfd.Port)
	if s.order.multihop {
		sender, port = p.routed, bfd.MultihopPort
	}
	o := s.order
	if sender.Send(follow.Datagram{From: netip.AddrPortFrom(o.local, 0), To: netip.AddrPortFrom(o.peer.Address, port),
		Interface: o.peer.Interface, Data: packet.Marshal()}) == nil {
		s.sent++
	}
}

func (p *Plane) remove(now time.Time, s *session) {
	if s.State == bfd.Up {
		s.order.Shutdown = true
		s.Configure(s.order.Settings)
		p.send(now, s)
	}
	delete(p.sessions, s.order.discriminator)
}
