// Package fibtest stands in for the kernel in the tests of the cores, by answering a table's questions.
package fibtest

import (
	"net/netip"
	"time"

	"github.com/ulfra/ulfra/internal/core/fib"
)

// Route returns what a kernel with just the table's main routes, and its detours, would say of a destination.
func Route(t *fib.Table, destination netip.Addr) fib.Route {
	route := t.RouteFor(destination)
	if route.Kind == fib.Reject {
		return fib.Route{}
	}
	for _, o := range t.Overrides() {
		if o.Kind == fib.Detour && o.Prefix == route.Prefix {
			route.Interface, route.Gateway = o.Via.Interface, o.Via.Address
		}
	}
	return route
}

// Answer answers the table's questions so, and reports whether it had any.
func Answer(now time.Time, t *fib.Table) bool {
	questions := t.Questions(now)
	for _, q := range questions {
		t.Answered(now, fib.Answer{Selector: q.Selector, Route: Route(t, q.Destination)})
	}
	return len(questions) > 0
}
