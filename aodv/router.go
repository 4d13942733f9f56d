// Package aodv is Ad hoc On-Demand Distance Vector routing (RFC 3561, whose
// sections the comments cite).
//
// Router is the protocol as a value: messages and time go in, and Work comes
// out. Runner gives it a UDP socket, the kernel's routing table and the plugin
// bus, from which alone it learns of failed links.
package aodv

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/base/deadline"
	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/plugin"
)

// ErrForeign marks a message that names an address outside the mesh's prefixes.
var ErrForeign = errors.New("AODV message from outside the mesh")

// Config describes a node.
type Config struct {
	// Addresses are the node's own. Requests are sent in the name of the first.
	Addresses []netip.Addr
	// Sources are the addresses by which neighbours know it, by interface, where that is not the first.
	Sources map[int]netip.Addr
	// Prefixes hold every address that may be routed to.
	Prefixes []netip.Prefix
	// Subnets are the LANs behind the node. They lie inside the Prefixes, and hold no node's address.
	Subnets  []netip.Prefix
	Internet Internet
	// Multipath keeps alternates for the routes in use, and gives them to the bus.
	Multipath bool
	// FarQueries passes a query on for all the hops that it has left, and not just once.
	// That takes more broadcasts, and finds paths that rejoin the route only far ahead.
	FarQueries bool
	// LongerAlternates lets an alternate have up to two hops more than its route, where none is as short.
	// It needs FarQueries of the nodes on the way.
	LongerAlternates bool
	// RefusesTransit has the node answer only for itself and its subnets, and pass no request on.
	RefusesTransit bool
	// Costs are those of the interfaces, from 1 to 20. If it has any, it must have all.
	Costs  map[int]int
	Memory Memory
	// Seed sets the request IDs and the jitter.
	Seed uint64
}

// Send is one datagram. With no address in To, it is a broadcast on
// the interface, or with none on all.
type Send struct {
	To   mesh.Hop
	TTL  int
	Data []byte
}

// Work is what the router wants done.
type Work struct {
	Sends []Send
	// Routes are to be installed if valid, and otherwise removed.
	Routes []Route
	// Unreachable are destinations that a search did not find.
	Unreachable []netip.Addr

	orders []plugin.Order
}

// Messages counts by type.
type Messages struct{ RREQ, RREP, RERR uint64 }

// Stats are the router's counters.
type Stats struct {
	Sent, Received                 Messages
	Discoveries, FailedDiscoveries uint64
	Malformed                      uint64
	Foreign                        uint64
	InternetRefused                uint64 // requests for a gateway, of which this node knows nothing
	Overflowed                     uint64 // refused by a full table
	Throttled                      uint64 // requests that came too fast
	// Unauthentic and Replayed are counted by a Seal, before the router.
	Unauthentic, Replayed uint64
}

func (c *Messages) add(m message) {
	switch m.(type) {
	case rreq:
		c.RREQ++
	case rrep:
		c.RREP++
	case rerr:
		c.RERR++
	}
}

// Router is one node's protocol state. One goroutine must own it.
type Router struct {
	addresses        []netip.Addr
	sources          map[int]netip.Addr
	prefixes         []netip.Prefix
	internet         Internet
	uplink           bool
	deadUplink       deadUplink
	multipath        bool
	farQueries       bool
	longerAlternates bool
	refusesTransit   bool
	outside          []netip.Prefix
	random           *rand.Rand
	seq              sequence
	requestID        uint32
	wait             wait

	routes                map[netip.Prefix]*route
	subnets               [32]int // rows of each prefix length
	neighbours            map[mesh.Hop]*neighbour
	marginal              []mesh.Hop // as the monitor has reported
	outlooks              map[mesh.Hop]outlook
	unevenUntil           time.Time // until when a link is remembered to have been weak, or to recede
	costs                 map[int]int
	nextExpiry, nextPrune time.Time
	discoveries           []*discovery
	requests              requests
	delayed               []delayedRequest
	errors                []pendingError
	awaited               []awaitedAck
	hellos                []helloDuty
	askers                []asker

	rreqLimit, returnLimit, searchLimit, queryLimit, rerrLimit limiter
	work                                                       Work
	stats                                                      Stats
}

// NewRouter returns a router with no routes. The config needs at least one address.
func NewRouter(now time.Time, c Config) *Router {
	random := rand.New(rand.NewPCG(c.Seed, 0))
	r := &Router{
		addresses: c.Addresses, sources: c.Sources, prefixes: c.Prefixes, internet: c.Internet, random: random, requestID: random.Uint32(),
		routes: map[netip.Prefix]*route{}, neighbours: map[mesh.Hop]*neighbour{}, requests: requests{seen: map[requestKey]struct{}{}},
		rreqLimit: newLimiter(rreqRateLimit), returnLimit: newLimiter(rreqRateLimit),
		searchLimit: newLimiter(searchRateLimit), rerrLimit: newLimiter(rerrRateLimit),
		multipath: c.Multipath, farQueries: c.FarQueries, longerAlternates: c.LongerAlternates,
		refusesTransit: c.RefusesTransit, costs: c.Costs, outlooks: map[mesh.Hop]outlook{}, queryLimit: newLimiter(queryRateLimit),
	}
	r.restore(now, c.Memory)
	for _, subnet := range c.Subnets {
		r.announce(now, subnet)
	}
	return r
}

// Stats returns the counters.
func (r *Router) Stats() Stats { return r.stats }

// Receive takes a datagram, and the TTL that it came with. One that gives an
// error has been counted, and has changed nothing else.
func (r *Router) Receive(now time.Time, from mesh.Hop, ttl int, data []byte) error {
	if r.isOwn(from.Address) {
		return nil // the kernel loops our broadcasts back
	}
	m, err := parse(data)
	if err == nil {
		err = r.check(from, m)
	}
	switch {
	case errors.Is(err, ErrForeign):
		r.stats.Foreign++
		if request, isRequest := m.(rreq); isRequest && request.destination == anywhere && r.inMesh(from.Address) {
			r.stats.InternetRefused++
		}
		return err
	case err != nil:
		r.stats.Malformed++
		return err
	}
	r.stats.Received.add(m)
	switch m := m.(type) {
	case rreq:
		r.request(now, from, ttl, m)
	case rrep:
		r.reply(now, from, m)
	case rerr:
		r.routeError(now, from, m)
	case rrepAck:
		r.acknowledged(from)
	}
	return nil
}

func (r *Router) check(from mesh.Hop, m message) error {
	known, hops := r.inMesh(from.Address), uint8(0)
	switch m := m.(type) {
	case rreq:
		known, hops = known && r.inMesh(m.originator) && r.isName(m.destination), m.hops
	case rrep:
		known, hops = known && r.isName(m.originator) && r.isName(m.destination) && r.mayRoute(prefixOf(m.destination, m.bits)), m.hops
	}
	switch {
	case hops == 255:
		return fmt.Errorf("%w: hop count 255", ErrMalformed)
	case !known:
		return fmt.Errorf("%w: from %v", ErrForeign, from.Address)
	}
	return nil
}

// Step runs the timers that are due, and returns all work since the last Step.
func (r *Router) Step(now time.Time) Work {
	r.expire(now)
	r.runWait(now)
	r.retake(now)
	r.missAcks(now)
	r.sendHellos(now)
	r.search(now)
	r.forwardDelayed(now)
	r.sendErrors(now)
	work := r.work
	r.work = Work{}
	return work
}

// Deadline returns when Step is next due, or zero.
func (r *Router) Deadline() time.Time {
	at := deadline.Earliest(r.nextExpiry, r.wait.deadline())
	for _, a := range r.awaited {
		at = deadline.Earliest(at, a.due)
	}
	for _, h := range r.hellos {
		at = deadline.Earliest(at, h.due)
	}
	for _, d := range r.discoveries {
		at = deadline.Earliest(at, d.due)
	}
	for _, d := range r.delayed {
		at = deadline.Earliest(at, d.due)
	}
	if len(r.errors) > 0 {
		at = deadline.Earliest(at, r.rerrLimit.freeAt())
	}
	return at
}

func (r *Router) isOwn(addr netip.Addr) bool { return slices.Contains(r.addresses, addr) }

func (r *Router) send(to mesh.Hop, ttl int, m message) {
	r.stats.Sent.add(m)
	r.work.Sends = append(r.work.Sends, Send{to, ttl, m.marshal()})
}
