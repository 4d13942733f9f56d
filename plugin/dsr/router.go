package main

import (
	"math/rand/v2"
	"net/netip"
	"slices"
	"time"
)

// The RFC's constants (§9), and limits.
const (
	requestPeriod    = 500 * time.Millisecond
	maxRequestPeriod = 10 * time.Second
	sendBufferTime   = 30 * time.Second
	maxSalvages      = 15
	maxBuffered      = 64
	maxSeen          = 256
)

// transmission is a packet for a neighbour, or for everyone.
type transmission struct {
	to netip.Addr
	packet
}

type buffered struct {
	packet
	since time.Time
}

type discovery struct {
	next  time.Time
	pause time.Duration
}

type requestKey struct {
	initiator netip.Addr
	id        uint16
}

// router is DSR. It reads no clock and opens no socket: empty sends and deliveries after each call.
type router struct {
	self        netip.Addr
	cache       cache
	down        map[netip.Addr]bool // neighbours, by ulfrad's word
	buffer      []buffered
	discoveries map[netip.Addr]discovery
	seen        []requestKey
	lastID      uint16

	sends      []transmission
	deliveries [][]byte
}

func newRouter(self netip.Addr) *router {
	return &router{
		self: self, cache: cache{}, down: map[netip.Addr]bool{}, discoveries: map[netip.Addr]discovery{}, lastID: uint16(rand.Uint32()),
	}
}

// originate takes a packet of this node's (§8.1.1).
func (r *router) originate(now time.Time, p packet) {
	r.buffer = append(r.buffer[max(0, len(r.buffer)+1-maxBuffered):], buffered{p, now})
	r.step(now)
}

func (r *router) sendAlong(path []netip.Addr, p packet) {
	p.route, p.left, p.salvages = path[1:len(path)-1], len(path)-2, 0
	r.sends = append(r.sends, transmission{path[1], p})
}

// step sends what has a route, and asks for the rest (§8.2.1).
func (r *router) step(now time.Time) {
	r.cache.expire(now)
	wanted := map[netip.Addr]discovery{}
	r.buffer = slices.DeleteFunc(r.buffer, func(b buffered) bool {
		path := r.cache.route(r.self, b.destination(), r.down)
		if path != nil {
			r.sendAlong(path, b.packet)
		} else {
			wanted[b.destination()] = r.discoveries[b.destination()]
		}
		return path != nil || now.Sub(b.since) > sendBufferTime
	})
	r.discoveries = wanted
	for target, d := range wanted {
		if now.Before(d.next) {
			continue
		}
		d.pause = min(max(2*d.pause, requestPeriod), maxRequestPeriod)
		r.discoveries[target], r.lastID = discovery{now.Add(d.pause), d.pause}, r.lastID+1
		p := newControl(r.self, everyone)
		p.request = &request{id: r.lastID, target: target}
		r.sends = append(r.sends, transmission{everyone, p})
	}
}

// receive takes a neighbour's packet (§8.1.4).
func (r *router) receive(now time.Time, p packet) {
	defer r.step(now)
	if p.request != nil {
		r.requested(now, p)
		return
	}
	path, here := p.path()
	if path[here] != r.self {
		return
	}
	r.cache.learn(now, path[:here+1])
	if p.reply != nil {
		r.cache.learn(now, append([]netip.Addr{p.destination()}, p.reply...))
	}
	if p.broken != nil {
		delete(r.cache, between(p.broken.from, p.broken.unreachable))
	}
	switch {
	case p.left == 0 && p.header[9] != noNextHeader:
		r.deliveries = append(r.deliveries, p.plain())
	case p.left > 0 && p.header[8] > 1:
		p.left, p.header[8] = p.left-1, p.header[8]-1
		r.sends = append(r.sends, transmission{path[here+1], p})
	}
}

// requested answers every copy at the target, which gives the caches their second routes (§8.2.2).
func (r *router) requested(now time.Time, p packet) {
	path := append([]netip.Addr{p.source()}, p.request.record...)
	if slices.Contains(path, r.self) {
		return
	}
	path = append(path, r.self)
	r.cache.learn(now, path)
	switch key := (requestKey{p.source(), p.request.id}); {
	case p.request.target == r.self:
		reply := newControl(r.self, p.source())
		reply.reply = slices.Clone(path[1:])
		slices.Reverse(path)
		r.sendAlong(path, reply)
	case !slices.Contains(r.seen, key) && len(path) <= maxRoute:
		r.seen, p.request.record = append(r.seen[max(0, len(r.seen)+1-maxSeen):], key), path[1:]
		r.sends = append(r.sends, transmission{everyone, p})
	}
}

// failed takes a packet that did not reach its next hop. It tells the sender
// (§8.3.4), and returns the packet on another route if the cache has one (§8.3.6).
func (r *router) failed(now time.Time, p packet) (transmission, bool) {
	path, next := p.path()
	delete(r.cache, between(r.self, path[next]))
	if back := slices.Clone(path[:next]); len(back) > 1 && p.broken == nil {
		slices.Reverse(back)
		report := newControl(r.self, path[0])
		report.broken = &routeError{r.self, path[next]}
		r.sendAlong(back, report)
	}
	other := r.cache.route(r.self, p.destination(), r.down)
	switch own := p.source() == r.self; {
	case other == nil && own:
		r.originate(now, p)
	case other == nil || p.salvages >= maxSalvages:
	case own:
		p.route, p.left, p.salvages = other[1:len(other)-1], len(other)-2, 0
		return transmission{other[1], p}, true
	default:
		p.route, p.left, p.salvages = other[:len(other)-1], len(other)-2, p.salvages+1
		return transmission{other[1], p}, true
	}
	return transmission{}, false
}
