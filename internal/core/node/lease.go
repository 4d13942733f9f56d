package node

import (
	"time"

	"github.com/ulfra/ulfra/internal/base/deadline"
	"github.com/ulfra/ulfra/internal/core/fib"
	"github.com/ulfra/ulfra/salvage"
)

// The kernel queues packets only while a lease lasts, so a daemon that hangs stops no traffic for long.

const (
	// renewal is how often the lease is renewed while packets are held. Otherwise each poll of the usage does it.
	renewal = 100 * time.Millisecond
	// The slack is by how much a lease outlasts its next renewal. At the first of a hold, the flow's rate is not yet known.
	leastSlack, firstSlack, mostSlack = 50 * time.Millisecond, 150 * time.Millisecond, 2 * time.Second
)

// SocketRoom is about what a socket may have waiting before it blocks, towards every destination.
const SocketRoom = 200 << 10

// Charge is about what the kernel counts against that room for a packet in its queue.
func Charge(packet []byte) int { return len(packet) + 900 }

type lease struct {
	next    time.Time     // zero unless packets are held
	charged int           // for the local packets since the last renewal
	slack   time.Duration // of the last renewal, while packets are held
}

func (n *Node) takeQueued(now time.Time, p salvage.Packet) {
	if p.Origin == salvage.Local {
		n.lease.charged += Charge(p.Data)
	}
	if !n.guard(now, p) {
		p.HeldBefore = n.receipts.HeldSince(now, p.Data)
		n.salvage.Take(now, p)
	}
}

// renewLease keeps the lease short under a fast local flow. Packets that a hung daemon has in
// its queue stay there, and must not be enough to block their socket.
func (n *Node) renewLease(now time.Time, holdsChanged bool) {
	filter, holding := &n.state.Filter, n.salvage.Held(fib.DefaultIPv4)+n.salvage.Held(fib.DefaultIPv6) > 0
	if filter.IsEmpty() && len(filter.Unrouted) == 0 {
		n.lease = lease{}
		return
	}
	due := deadline.Due(n.lease.next, now) || holding == n.lease.next.IsZero()
	due = due || n.out.Queries.Usage || (holdsChanged && n.lease.next.IsZero())
	if !due {
		return
	}
	slack, next := mostSlack, n.nextUsagePoll()
	if holding && n.lease.next.IsZero() {
		slack = firstSlack
	} else if n.lease.charged > 0 && !n.lease.next.IsZero() {
		untilBlocked := max(now.Sub(filter.Lease.Renewed), renewal) * (SocketRoom / 2) / time.Duration(n.lease.charged)
		slack = min(max(untilBlocked-renewal, leastSlack), mostSlack)
	}
	if holding && n.lease.slack > 0 {
		slack = min(slack, 2*n.lease.slack) // a flow that has paused for one renewal may go on in the next
	}
	n.lease = lease{}
	if holding {
		next = now.Add(renewal)
		n.lease = lease{next: next, slack: slack}
	}
	filter.Lease, n.restate = fib.Lease{Renewed: now, For: max(next.Sub(now), 0) + slack}, true
}
