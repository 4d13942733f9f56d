package kernel

import (
	"net/netip"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/core/fib"
	"github.com/ulfra/ulfra/internal/linux/routes"
)

// Lookups ask the kernel how it would route a flow. One goroutine must own them.
type Lookups struct {
	*routes.Reader
	interfaces []int
}

// OpenLookups takes the mesh's interfaces.
func OpenLookups(interfaces []int) (Lookups, error) {
	reader, err := routes.OpenReader()
	return Lookups{reader, interfaces}, err
}

// Route returns the zero Route if the kernel would refuse the flow, or has only a placeholder of ours for it.
func (l Lookups) Route(q fib.Question) fib.Route {
	e, err := l.Lookup(q)
	if err != nil && q.In == 0 && q.Source.Is4() && !l.isOwn(q.Source) {
		// The kernel will not pretend to send from another's address.
		q.Source = netip.Addr{}
		e, err = l.Lookup(q)
	}
	if err != nil || !e.Prefix.IsValid() || (e.Protocol == routes.BypassProtocol && e.Table != routes.BypassTable) {
		return fib.Route{}
	}
	return convert(e, l.interfaces)
}

func (l Lookups) isOwn(address netip.Addr) bool {
	e, err := l.Lookup(fib.Question{Selector: fib.Selector{Destination: address}})
	return err == nil && e.Type == unix.RTN_LOCAL
}

func convert(e routes.Entry, interfaces []int) fib.Route {
	route := fib.Route{Prefix: e.Prefix, Kind: fib.Elsewhere, Metric: e.Metric, Source: e.Source, Scope: e.Scope}
	if len(e.Hops) == 1 {
		route.Interface, route.Gateway = e.Hops[0].Interface, e.Hops[0].Address
	}
	switch e.Type {
	case unix.RTN_UNICAST:
		inMesh := slices.DeleteFunc(e.Hops,
			func(hop mesh.Hop) bool { return !slices.Contains(interfaces, hop.Interface) || !hop.Address.IsValid() })
		if slices.Contains(interfaces, route.Interface) {
			route.Kind = fib.Mesh
		} else if len(inMesh) > 0 {
			route = route.Over(inMesh...)
		}
	case unix.RTN_UNREACHABLE, unix.RTN_PROHIBIT, unix.RTN_BLACKHOLE, unix.RTN_THROW:
		route.Kind = fib.Reject
	default:
		route.Kind = fib.Own
	}
	return route
}
