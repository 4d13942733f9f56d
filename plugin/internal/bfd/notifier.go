package bfd

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"net/netip"
	"time"

	"golang.org/x/sys/unix"

	"github.com/ulfra/ulfra/plugin"
	"github.com/ulfra/ulfra/plugin/internal/follow"
)

// forgetAfter outlasts the detection time of any session on a mesh.
const forgetAfter = time.Minute

var protocol = &follow.Protocol{Number: unix.IPPROTO_UDP, Port: Port, Authenticated: func(b []byte) (yes, ok bool) {
	p, ok := Parse(b)
	return p.Flags&Authenticated != 0, ok
}}

// sighting is the last packet of a neighbour's session that is Up.
type sighting struct {
	Packet
	to netip.Addr
	at time.Time
}

// Notifier implements follow.Notifier for a daemon that runs BFD itself. When a link
// goes down, it hands the daemon a Down in the neighbour's name. The two bring the session back by themselves.
type Notifier struct {
	host            *follow.Host
	taps, injectors follow.Pair
	ospf            *follow.Socket
	sessions        map[plugin.Hop]sighting
}

// OpenNotifier opens its sockets.
func OpenNotifier(host *follow.Host) (*Notifier, error) {
	t := &Notifier{host: host, sessions: map[plugin.Hop]sighting{}}
	var failures [3]error
	t.taps, failures[0] = follow.OpenPair(func(f follow.Family) (*follow.Socket, error) { return follow.Tap(f, unix.IPPROTO_UDP, Port) })
	t.injectors, failures[1] = follow.OpenPair(follow.Injector)
	t.ospf, failures[2] = follow.TapOSPF()
	if err := cmp.Or(failures[:]...); err != nil {
		t.Close()
		return nil, fmt.Errorf("cannot listen to BFD: %w", err)
	}
	return t, nil
}

// Close closes them.
func (t *Notifier) Close() {
	t.taps.Close()
	t.injectors.Close()
	t.ospf.Close()
}

// Readers implements follow.Notifier.
func (t *Notifier) Readers() []func(context.Context) error {
	return append(t.taps.Readers(t.host, t.take), t.ospf.Reader(t.host, t.host.SeeOSPF))
}

// Step implements follow.Notifier. It has no timers.
func (*Notifier) Step(time.Time) time.Time { return time.Time{} }

func (t *Notifier) take(now time.Time, d follow.Datagram) {
	hop := d.Hop()
	p, ok := Parse(d.Data)
	if !ok || d.TTL != 255 || !t.host.Has(d.Interface) {
		return
	}
	t.host.Compare(now, protocol, d.Interface, p.Flags&Authenticated != 0)
	if t.host.Authenticates(protocol, d.Interface) {
		t.host.SetProblem("BFD's authentication is on, so the daemon cannot be told of failures; packets are still held through fades")
	}
	if p.Flags&Authenticated != 0 {
		return
	}
	t.host.Heard(now, hop)
	delete(t.sessions, hop)
	if len(t.sessions) >= follow.MaxNeighbours {
		maps.DeleteFunc(t.sessions, func(_ plugin.Hop, s sighting) bool { return now.Sub(s.at) > forgetAfter })
	}
	if p.State > Down && len(t.sessions) < follow.MaxNeighbours {
		t.sessions[hop] = sighting{p, d.To.Addr(), now}
	}
}

// Link implements follow.Notifier.
func (t *Notifier) Link(now time.Time, hop plugin.Hop, down bool) {
	s, known := t.sessions[hop]
	if !down || !known || now.Sub(s.at) > forgetAfter {
		return
	}
	s.State, s.Diagnostic, s.Flags = Down, PathDown, s.Flags&Independent
	t.host.Told(t.injectors.Send(follow.Datagram{
		From: netip.AddrPortFrom(hop.Address, 0), To: netip.AddrPortFrom(s.to, Port), Interface: hop.Interface, Data: s.Marshal(),
	}))
}

// HasAnotherWay implements follow.Notifier. BFD knows no routes, and a session that is ended takes seconds to come back.
func (*Notifier) HasAnotherWay(time.Time, plugin.Hop, []netip.Addr) bool { return false }
