// Package babeld tells an unpatched babeld, or BIRD's Babel, of links. Neither has a command for one
// neighbour, so it is handed an IHU in the neighbour's name: with an infinite
// cost when the link goes down, and with the last real one when it comes back.
package babeld

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/ulfra/ulfra/plugin"
	"github.com/ulfra/ulfra/plugin/internal/follow"
)

const (
	// usualInterval is babeld's own, for a neighbour whose IHU has not been seen.
	usualInterval = 1200
	// forgetAfter outlasts babeld's memory of a silent neighbour.
	forgetAfter = 5 * time.Minute
	// lastResort is the cost of a faulty link. It is that of 32 good hops, and leaves room for a route's other links.
	lastResort = 8192
	// ownFor is for how long this node's addresses are believed.
	ownFor = 10 * time.Second
)

var protocol = &follow.Protocol{Number: unix.IPPROTO_UDP, Port: port, Routes: true, Authenticated: func(b []byte) (yes, ok bool) {
	p, ok := parse(b)
	return p.authenticated, ok
}}

type neighbour struct {
	heard         time.Time
	last          ihu // its real one, if the interval is set
	authenticated bool
}

type ownAddresses struct {
	list []netip.Addr
	read time.Time
}

// Notifier implements follow.Notifier.
type Notifier struct {
	host          *follow.Host
	tap, injector *follow.Socket
	neighbours    map[plugin.Hop]neighbour
	offers        offers
	own           map[int]ownAddresses
}

// Open opens its sockets.
func Open(host *follow.Host) (*Notifier, error) {
	t := &Notifier{host: host, neighbours: map[plugin.Hop]neighbour{}, own: map[int]ownAddresses{}}
	var err error
	if t.tap, err = follow.Tap(follow.IPv6, unix.IPPROTO_UDP, port); err == nil {
		t.injector, err = follow.PortInjector()
	}
	if err != nil {
		t.Close()
		return nil, fmt.Errorf("cannot listen to Babel, which needs IPv6: %w", err)
	}
	return t, nil
}

// Close closes them.
func (t *Notifier) Close() {
	t.tap.Close()
	t.injector.Close()
}

// Readers implements follow.Notifier.
func (t *Notifier) Readers() []func(context.Context) error {
	return []func(context.Context) error{t.tap.Reader(t.host, t.take)}
}

// Step implements follow.Notifier. It has no timers.
func (*Notifier) Step(time.Time) time.Time { return time.Time{} }

// take knows our own IHUs by their hop limit, with which no neighbour can send.
func (t *Notifier) take(now time.Time, d follow.Datagram) {
	hop := d.Hop()
	p, ok := parse(d.Data)
	if !ok || d.From.Port() != port || d.TTL == 0 || !hop.Address.IsLinkLocalUnicast() || t.isOwn(now, d.Interface, hop.Address) {
		return
	}
	for _, u := range p.updates {
		t.offers.take(now, hop, u)
	}
	if !t.host.Has(d.Interface) {
		return // its link is not watched, but it may be another way
	}
	n, known := t.neighbours[hop]
	if !known {
		maps.DeleteFunc(t.neighbours, func(_ plugin.Hop, n neighbour) bool { return now.Sub(n.heard) > forgetAfter })
	}
	if !known && len(t.neighbours) >= follow.MaxNeighbours {
		return
	}
	t.host.Compare(now, protocol, d.Interface, p.authenticated)
	if t.host.Authenticates(protocol, d.Interface) {
		t.host.SetProblem("Babel's authentication is on, so babeld cannot be told of failures; packets are still held through fades")
	}
	if p.authenticated == t.host.Authenticates(protocol, d.Interface) {
		t.host.Heard(now, hop)
	}
	n.heard, n.authenticated = now, p.authenticated
	mine := slices.IndexFunc(p.ihus, func(i ihu) bool { return !i.about.IsValid() || t.isOwn(now, d.Interface, i.about) })
	if mine >= 0 {
		n.last = p.ihus[mine]
	}
	// Broadcasts may cross a link that unicast does not, and this one has undone what we said.
	t.neighbours[hop] = n
	if mine >= 0 && t.host.IsDown(hop) {
		t.Link(now, hop, true)
	} else if mine >= 0 && t.host.IsFaulty(hop) {
		t.Avoid(hop)
	}
}

// Link implements follow.Notifier.
func (t *Notifier) Link(_ time.Time, hop plugin.Hop, down bool) {
	n, known := t.neighbours[hop]
	switch {
	case !known || n.authenticated:
	case down:
		t.host.Told(t.inject(hop, ihu{cost: infinity, interval: cmp.Or(n.last.interval, usualInterval)}))
	default:
		t.Avoid(hop)
	}
}

// Avoid implements follow.Avoider. It hands the daemon the last real IHU, at a higher cost while the link is faulty.
func (t *Notifier) Avoid(hop plugin.Hop) {
	n := t.neighbours[hop]
	if t.host.IsFaulty(hop) {
		n.last.cost = max(n.last.cost, lastResort)
	}
	if n.last.interval > 0 && !n.authenticated {
		_ = t.inject(hop, n.last) // the next real one brings another try
	}
}

// HasAnotherWay implements follow.Notifier.
func (t *Notifier) HasAnotherWay(now time.Time, hop plugin.Hop, destinations []netip.Addr) bool {
	isAlive := func(f offer) bool { return f.from != hop && !t.host.IsDown(f.from) && now.Sub(f.heard) <= offerLife }
	// A dearer way could make a node behind this one choose another gateway, and a bypass would not.
	// But no bypass can take an interface that is not watched. So a way over one counts at any price.
	isUsable := func(f, dead offer) bool {
		if f.from.Interface == hop.Interface || t.host.Has(f.from.Interface) {
			return isAlive(f) && f.metric <= dead.metric
		}
		return isAlive(f) && (t.host.IsWay == nil || t.host.IsWay(f.from.Interface))
	}
	lacksOne := func(destination netip.Addr) bool { return !t.offers.hasAnother(destination, hop, isUsable) }
	return !slices.ContainsFunc(destinations, lacksOne) && !t.offers.hasOtherExit(hop, isAlive)
}

func (t *Notifier) inject(hop plugin.Hop, i ihu) error {
	return t.injector.Send(follow.Datagram{
		From: netip.AddrPortFrom(hop.Address, port), To: netip.AddrPortFrom(group, port), Interface: hop.Interface, Data: i.marshal(),
	})
}

func (t *Notifier) isOwn(now time.Time, iface int, address netip.Addr) bool {
	own := t.own[iface]
	if now.Sub(own.read) > ownFor {
		own = ownAddresses{follow.OwnAddresses(iface), now}
		t.own[iface] = own
	}
	return slices.Contains(own.list, address)
}
