package node

import (
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/core/control"
	"github.com/ulfra/ulfra/internal/core/flight"
	"github.com/ulfra/ulfra/internal/core/layer2/hwmp"
	"github.com/ulfra/ulfra/salvage/backlog"
)

// The methods of this file change nothing. Each gives the node's part of an answer to ulfractl.

// answer is one that a plane adds to. Only the part that has been asked for is set.
type answer struct {
	now    time.Time
	status *control.Status
	stats  *control.Stats
	routes *[]control.Route
	// paths are those of a mesh at layer 2. readTables returns the kernel's, for a mesh point.
	paths      *control.MeshPaths
	readTables func(iface int) hwmp.Tables
}

// IsReady reports whether the node knows the routes, and routing has claimed the prefixes.
func (n *Node) IsReady(claims []netip.Prefix) bool {
	have := n.Status().Prefixes
	isUnclaimed := func(p netip.Prefix) bool { return !slices.Contains(have, p.Masked()) }
	return n.watch.knowsRoutes && !slices.ContainsFunc(claims, isUnclaimed)
}

// LFN returns the timeout.
func (n *Node) LFN() *control.LFN { return control.DescribeLFN(n.watch.links.LFN()) }

// Recording returns what the link monitor has lately been told.
func (n *Node) Recording() []flight.Stretch { return n.watch.links.Stretches() }

// Status has a row for each interface of the profile, in its order.
func (n *Node) Status() *control.Status {
	w, p := n.watch, n.watch.profile
	s := &control.Status{
		LFN: *n.LFN(), Prefixes: []netip.Prefix{}, Lacks: p.Lacks, LogsRest: w.sensing.Log.Resting,
		Observing: p.Observes, Salvage: p.Salvage, Upstream: p.Upstream, Multipath: string(p.Multipath),
		Faults: w.history.Faults(), HasUplink: w.table.HasUplink(),
	}
	links := map[int]int{}
	for _, l := range w.links.Rows() {
		links[l.Interface]++
	}
	for _, i := range p.Interfaces {
		s.Interfaces = append(s.Interfaces, control.Interface{Name: i.Name, Running: w.running[i.Index], Links: links[i.Index]})
	}
	n.plane.describe(answer{status: s})
	return s
}

// Stats returns the node's counters. The host, the bus and routing have others.
func (n *Node) Stats() *control.Stats {
	w := n.watch
	s := &control.Stats{
		Verdicts:        control.Verdicts(w.links.Counts()),
		LinksRefused:    w.links.Refused(),
		RoutesIgnored:   w.table.Ignored(),
		MalformedFrames: w.malformed,
		FaultsFound:     maps.Clone(w.faults.found),
		Receipts:        control.ReceiptStats{LogRests: w.budget.rests},
	}
	setAccounts(s, backlog.NoAccounts())
	n.plane.describe(answer{stats: s})
	return s
}

func setAccounts(s *control.Stats, a backlog.Accounts) {
	s.Taken, s.Released, s.FailedFrames = a.Taken, a.Released, a.FailedFrames
	s.Held, s.HeldBytes = a.Held, a.HeldBytes
	s.DroppedBy = map[string]uint64{}
	for why, count := range a.Dropped {
		if !why.IsLoss() {
			s.Taken, s.Unneeded, count = s.Taken-count, s.Unneeded+count, 0
		}
		s.Dropped += count
		s.DroppedBy[why.String()] = count
	}
}

// Links returns the link table. The account of each link is the history's.
func (n *Node) Links(now time.Time) []control.Link {
	w, links := n.watch, []control.Link{}
	for _, l := range w.links.Rows() {
		row := control.Link{
			Neighbour: w.describeRow(l), State: l.State.String(), For: control.InMilliseconds(now.Sub(l.Since)),
			Marginal: l.Marginal, Packets: w.sentPackets[l.Link],
		}
		row.Signal, row.Receding = w.trends.Signal(now, l.Link), w.trends.Of(l.Link).Receding
		row.Finding = w.history.FindingOf(l.Link)
		links = append(links, row)
	}
	return links
}

// Routes returns the bypasses, and then the routes that lead through a neighbour.
func (n *Node) Routes(now time.Time) []control.Route {
	routes := []control.Route{}
	for _, r := range n.watch.table.MeshRoutes() {
		hop, _ := r.NextHop()
		routes = append(routes, n.watch.describeRoute(r.Prefix, hop))
	}
	n.plane.describe(answer{now: now, routes: &routes})
	return routes
}

func (w *watch) describeRoute(prefix netip.Prefix, via mesh.Hop) control.Route {
	row := control.Route{Destination: prefix, NextHop: via.Address, Interface: w.profile.Name(via.Interface), Link: "unknown"}
	if state, known := w.links.StateOf(via); known {
		row.Link = state.String()
	}
	return row
}

// Paths returns those of a mesh at layer 2. read returns the kernel's tables for a mesh point.
func (n *Node) Paths(read func(iface int) hwmp.Tables) *control.MeshPaths {
	paths := &control.MeshPaths{Peers: []control.Peer{}, Paths: []control.MeshPath{}}
	n.plane.describe(answer{paths: paths, readTables: read})
	return paths
}
