package node

import (
	"time"

	"github.com/ulfra/ulfra/internal/base/deadline"
	"github.com/ulfra/ulfra/internal/core/fib"
)

// The kernel queues packets only while a lease lasts, so a daemon that hangs stops no traffic for long.

// SocketRoom is about what a socket may have waiting before it blocks, towards every destination.
const SocketRoom = 200 << 10

// Charge is about what the kernel counts against that room for a packet in its queue.
func Charge(packet []byte) int { return len(packet) + 900 }

type lease struct {
	next    time.Time     // zero unless packets are held
	charged int           // for the local packets since the last renewal
	slack   time.Duration // of the last renewal, while packets are held
}

// renewLease keeps the lease short under a fast local flow. Packets that a hung daemon has in
// its queue stay there, and must not be enough to block their socket.
func (p *ipPlane) renewLease(now time.Time, holdsChanged bool) {
	filter, holding := &p.wanted.Filter, p.salvage.Held(fib.DefaultIPv4)+p.salvage.Held(fib.DefaultIPv6) > 0
	if filter.IsEmpty() && len(filter.Unrouted) == 0 {
		p.lease = lease{}
		return
	}
	due := deadline.Due(p.lease.next, now) || holding == p.lease.next.IsZero()
	due = due || p.readings.Usage || (holdsChanged && p.lease.next.IsZero())
	if !due {
		return
	}
	slack, next := mostSlack, p.nextUsagePoll()
	if holding && p.lease.next.IsZero() {
		slack = firstSlack
	} else if p.lease.charged > 0 && !p.lease.next.IsZero() {
		untilBlocked := max(now.Sub(filter.Lease.Renewed), renewal) * (SocketRoom / 2) / time.Duration(p.lease.charged)
		slack = min(max(untilBlocked-renewal, leastSlack), mostSlack)
	}
	if holding && p.lease.slack > 0 {
		slack = min(slack, 2*p.lease.slack) // a flow that has paused for one renewal may go on in the next
	}
	p.lease = lease{}
	if holding {
		next = now.Add(renewal)
		p.lease = lease{next: next, slack: slack}
	}
	filter.Lease, p.restate = fib.Lease{Renewed: now, For: max(next.Sub(now), 0) + slack}, true
}
