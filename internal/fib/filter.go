package fib

import (
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/mesh"
)

// Filter is all that the kernel's packet filter is to do for ulfra.
type Filter struct {
	Hold    []Range // destinations whose packets are queued
	Tracked []Range // destinations whose use is noted
	// FastPath lets the destinations that have just had packets skip that note. It is
	// off for a moment after each poll of the usage, so that they show afresh whether they are in use.
	FastPath   bool
	Duplicates []mesh.Duplicate
	Flows      FlowRules
}

// FlowLease is how long the kernel queues a balanced flow's packets unless the rules
// are renewed, so that a daemon that hangs stalls the flow no longer.
const FlowLease = time.Second

// FlowRules are the part of a filter that balances TCP.
type FlowRules struct {
	Metered           bool        // the bytes of each flow are counted
	Leaving, Arriving []mesh.Flow // whose packets are queued
	Renewed           time.Time
}

// Equal reports whether both are the same rules, with the same lease.
func (f FlowRules) Equal(o FlowRules) bool {
	return f.Metered == o.Metered && slices.Equal(f.Leaving, o.Leaving) && slices.Equal(f.Arriving, o.Arriving) && f.Renewed.Equal(o.Renewed)
}
