package routes

import (
	"errors"
	"math"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink"

	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/core/fib"
)

const (
	neighbourMetric = 1
	// placeholderMetric is worse than any daemon's, and better than babeld's retraction.
	placeholderMetric = math.MaxInt32 - 1
)

// Overrides keeps the kernel's routes the same as a node's overrides.
type Overrides struct {
	handle  handle
	written []fib.Override
	rules   []policy
}

// OpenOverrides changes nothing yet.
func OpenOverrides() (*Overrides, error) {
	handle, err := openHandle()
	return &Overrides{handle: handle}, err
}

// Close removes the routes, and the rules that lead to the bypasses.
func (w *Overrides) Close() error {
	w.handle.Close()
	return SweepOverrides()
}

// SweepOverrides removes those of any run of the daemon, with their rules.
func SweepOverrides() error {
	sweepRules()
	return sweep(DetourProtocol, NeighbourProtocol, BypassProtocol)
}

// identify returns what names an override's route to the kernel.
func identify(o fib.Override) *netlink.Route {
	switch o.Kind {
	case fib.NeighbourRoute:
		return newRoute(NeighbourProtocol, o.Prefix, neighbourMetric)
	case fib.Detour:
		return newRoute(DetourProtocol, o.Prefix, int(o.Metric))
	case fib.Withdrawn:
		route := newRoute(BypassProtocol, o.Prefix, placeholderMetric)
		route.Table = placeholderTable
		if o.Rejected {
			route.Table = int(o.Gone.Scope.Table)
		}
		return route
	default:
		route := newRoute(BypassProtocol, o.Prefix, routeMetric)
		route.Table = BypassTable
		return route
	}
}

func sameRoute(a, b fib.Override) bool {
	return a.SameAs(b) && a.Via == b.Via && a.Metric == b.Metric && a.Source == b.Source && a.Rejected == b.Rejected
}

// Add writes the wanted routes that the kernel lacks, and passes each that it will not have to refused.
func (w *Overrides) Add(wanted []fib.Override, refused func(fib.Override, error)) {
	for _, o := range wanted {
		i := slices.IndexFunc(w.written, o.SameAs)
		if i >= 0 && sameRoute(w.written[i], o) {
			continue
		}
		// In the main table, replacing could take the place of another's route with the same metric.
		write := w.handle.RouteReplace
		if o.Kind != fib.Bypass {
			write = w.handle.RouteAdd
			if i >= 0 {
				_ = w.delete(w.written[i]) // if that fails, so does adding
				w.written, i = slices.Delete(w.written, i, i+1), -1
			}
		}
		if o.Kind == fib.Withdrawn {
			_ = w.need(placeholderRule) // on a kernel with no rules, such packets are refused as they would be without us
		}
		switch err := write(describe(o)); {
		case err != nil:
			refused(o, err)
		case i >= 0:
			w.written[i] = o
		default:
			w.written = append(w.written, o)
		}
	}
}

func describe(o fib.Override) *netlink.Route {
	route := identify(o)
	route.LinkIndex, route.Src = o.Via.Interface, o.Source.AsSlice()
	if o.Kind != fib.NeighbourRoute {
		return through(route, o.Prefix.Addr().Is4(), o.Via)
	}
	return route
}

// Prune removes the routes that are no longer wanted. One that cannot be removed is tried again next time.
func (w *Overrides) Prune(wanted []fib.Override) (failures error) {
	w.written = slices.DeleteFunc(w.written, func(o fib.Override) bool {
		if slices.ContainsFunc(wanted, o.SameAs) {
			return false
		}
		err := w.delete(o)
		failures = errors.Join(failures, err)
		return err == nil
	})
	return failures
}

func (w *Overrides) delete(o fib.Override) error {
	return ignoreGone(w.handle.RouteDel(anyScope(identify(o))))
}

// Mend writes again the rules and routes that someone has removed, and reports whether there were any.
func (w *Overrides) Mend() (mended bool) {
	for _, p := range w.rules {
		wasMissing, _ := w.addRule(p) // it is tried again next time
		mended = mended || wasMissing
	}
	for _, o := range w.written {
		mended = w.handle.RouteAdd(describe(o)) == nil || mended
	}
	return mended
}

// Force has the copies that send gives ForcedMark take a hop, whatever the kernel's own routes say.
func (w *Overrides) Force(destination netip.Addr, via mesh.Hop, send func() error) error {
	route := newRoute(BypassProtocol, fib.Host(destination), routeMetric)
	route.Table, route.LinkIndex = forcedTable, via.Interface
	if via.Address != destination {
		through(route, destination.Is4(), via)
	}
	if err := errors.Join(w.need(forcedRule), w.handle.RouteReplace(route)); err != nil {
		return err
	}
	return errors.Join(send(), w.handle.RouteDel(route))
}
