package aodv

import "time"

// The defaults of RFC 3561 §10.
const (
	activeRouteTimeout = 3 * time.Second
	myRouteTimeout     = 2 * activeRouteTimeout
	deletePeriod       = 5 * activeRouteTimeout
	nodeTraversalTime  = 40 * time.Millisecond
	netDiameter        = 35
	netTraversalTime   = 2 * nodeTraversalTime * netDiameter
	pathDiscoveryTime  = 2 * netTraversalTime
	helloInterval      = time.Second
	allowedHelloLoss   = 2
	blacklistTimeout   = rreqRetries * netTraversalTime
	rreqRetries        = 2
	rreqRateLimit      = 10
	rerrRateLimit      = 10
	timeoutBuffer      = 2
	ttlStart           = 1
	ttlIncrement       = 2
	ttlThreshold       = 7
)

// maxJitter delays a forwarded request, so that neighbours who heard it at the
// same instant do not collide (RFC 5148).
const maxJitter = 5 * time.Millisecond

// maxLifetime caps what a reply may promise, so that a neighbour cannot pin a route.
// With the time that the reply may travel, it is less than deletePeriod.
const maxLifetime = 2 * pathDiscoveryTime

const (
	// widestSearchTime is how long the whole network is searched: the sum of the RFC's two waits.
	widestSearchTime    = 3 * netTraversalTime
	shortestSearchPause = 400 * time.Millisecond
)

// holdTime is how long packets wait: the whole of a search, with a margin.
const holdTime = 12 * time.Second

// Limits of the router's tables. Past one, what is new is refused and counted.
const (
	MaxRoutes      = 16384
	MaxDiscoveries = 256  // and as many again that repair a route in use
	MaxRequests    = 8192 // remembered, to tell a duplicate
	MaxNeighbours  = 1024
	maxDelayed     = 256  // requests that wait out their jitter, or a link's cost
	maxPrecursors  = 8    // of one route; more than one gets a broadcast anyway
	reservedRoutes = 1024 // of MaxRoutes, for neighbours and for what this node seeks
)

// New requests that are taken in a second, after a burst of as many.
const (
	RequestsPerOriginator = 2 * rreqRateLimit
	RequestsPerNeighbour  = 100
	RequestsPerNode       = 400
)

// searchRateLimit is the part of rreqRateLimit for destinations that are not in
// use. The rest is kept for repairs.
const searchRateLimit = 7

func ringTraversalTime(ttl int) time.Duration {
	return 2 * nodeTraversalTime * time.Duration(ttl+timeoutBuffer)
}

// limiter allows a number of events in any one second.
type limiter struct {
	times []time.Time
	next  int
}

func newLimiter(perSecond int) limiter { return limiter{times: make([]time.Time, perSecond)} }

func (l *limiter) freeAt() time.Time { return l.times[l.next].Add(time.Second) }

func (l *limiter) allow(now time.Time) bool {
	if now.Before(l.freeAt()) {
		return false
	}
	l.times[l.next], l.next = now, (l.next+1)%len(l.times)
	return true
}
