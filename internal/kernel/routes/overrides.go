package routes

import (
	"errors"
	"fmt"
	"math"
	"slices"

	"github.com/vishvananda/netlink"

	"github.com/ulfra/ulfra/internal/fib"
)

// Bypasses are routes in a table of their own, which only packets with BypassMark can
// reach. Our nftables rules stop marking them by themselves, so a bypass cannot outlive its time.
const (
	BypassTable    = 654
	BypassMark     = 0x02000000
	bypassPriority = 654 // of the rule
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
}

// OpenOverrides changes nothing yet.
func OpenOverrides() (*Overrides, error) {
	handle, err := openHandle()
	return &Overrides{handle: handle}, err
}

// Close removes the routes, and the rules that lead to the bypasses.
func (w *Overrides) Close() error {
	w.handle.Close()
	return sweepOverrides()
}

func sweepOverrides() error {
	for _, family := range []int{netlink.FAMILY_V4, netlink.FAMILY_V6} {
		_ = netlink.RuleDel(bypassRule(family)) // there may be none
	}
	return sweep(DetourProtocol, NeighbourProtocol, BypassProtocol)
}

func bypassRule(family int) *netlink.Rule {
	rule := netlink.NewRule()
	rule.Family, rule.Priority, rule.Table, rule.Mark, rule.Mask = family, bypassPriority, BypassTable, BypassMark, new(uint32(BypassMark))
	return rule
}

// IsBypassRule reports whether a routing rule is ours.
func IsBypassRule(r netlink.Rule) bool {
	return r.Priority == bypassPriority && r.Table == BypassTable && r.Mark == BypassMark
}

// EnableBypasses adds the rules that lead to their table.
func (w *Overrides) EnableBypasses() error {
	if err := w.handle.RuleAdd(bypassRule(netlink.FAMILY_V4)); err != nil {
		return fmt.Errorf("cannot add a routing rule: %w", err)
	}
	_ = w.handle.RuleAdd(bypassRule(netlink.FAMILY_V6)) // the kernel may have no IPv6
	return nil
}

// identify returns what names an override's route to the kernel.
func identify(o fib.Override) *netlink.Route {
	switch o.Kind {
	case fib.NeighbourRoute:
		return newRoute(NeighbourProtocol, o.Prefix, neighbourMetric)
	case fib.Detour:
		return newRoute(DetourProtocol, o.Prefix, int(o.Metric))
	case fib.Withdrawn:
		return newRoute(BypassProtocol, o.Prefix, placeholderMetric)
	default:
		route := newRoute(BypassProtocol, o.Prefix, routeMetric)
		route.Table = BypassTable
		return route
	}
}

func sameRoute(a, b fib.Override) bool {
	return a.SameAs(b) && a.Via == b.Via && a.Metric == b.Metric && a.Source == b.Source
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
	if o.Kind == fib.Detour || o.Kind == fib.Bypass {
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
