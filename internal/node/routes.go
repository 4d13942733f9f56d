package node

import (
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/fib"
	"github.com/ulfra/ulfra/plugin"
)

func (n *Node) addRoute(now time.Time, r fib.Route, replaces bool) {
	if replaces {
		old := n.table.RouteTo(r.Prefix)
		n.table.Replace(r)
		n.bypasses.Changed(now, old)
	} else {
		n.table.Add(r)
	}
	if hop, ok := r.NextHop(); ok {
		n.links.Routed(now, hop)
	}
}

func (n *Node) deleteRoute(now time.Time, r fib.Route) {
	old := n.table.RouteTo(r.Prefix)
	n.table.Delete(r)
	n.bypasses.Changed(now, old)
}

func (n *Node) setRoutes(now time.Time, routes []fib.Route) {
	old := n.table.MeshRoutes()
	n.table.SetRoutes(nil)
	for _, r := range routes {
		n.addRoute(now, r, false)
	}
	for _, r := range old {
		n.bypasses.Changed(now, r)
	}
	n.knowsRoutes = true
}

// routeRefused gives up an override that packets would wrongly be released to.
func (n *Node) routeRefused(now time.Time, o fib.Override) {
	switch o.Kind {
	case fib.Detour:
		_ = n.paths.SetAlternates(now, plugin.Alternates{Prefix: o.Prefix}) // ending them cannot fail
	case fib.Bypass:
		n.bypasses.Refused(now, o.Prefix.Addr())
	default:
	}
}

// stateOverrides puts what the planner and the finder of bypasses have decided into the state.
func (n *Node) stateOverrides() {
	routes, duplicates := n.table.Overrides(), n.paths.Duplicates()
	if !slices.Equal(routes, n.state.Routes) || !slices.Equal(duplicates, n.state.Filter.Duplicates) {
		n.state.Routes, n.state.Filter.Duplicates, n.restate = routes, duplicates, true
	}
}
