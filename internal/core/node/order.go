package node

import (
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/core/fib"
	"github.com/ulfra/ulfra/salvage"
)

// A flow keeps its order when a detour or a bypass begins or ends. What it has left on its former way is sent
// again ahead of its next packets, and its last node stops the copies.

// followMoves tells the receipts of each such change since the last step.
func (n *Node) followMoves(now time.Time) {
	before, after := n.state.Routes, n.table.Overrides()
	if !n.profile.Multipath.Detours() || slices.Equal(before, after) {
		return
	}
	for _, o := range slices.Concat(before, after) {
		if (o.Kind == fib.Detour || o.Kind == fib.Bypass) && slices.ContainsFunc(before, o.SameWay) != slices.ContainsFunc(after, o.SameWay) && !o.Relayed {
			n.receipts.Moved(now, o.Prefix)
			n.out.Queries.Logs = true
		}
	}
	n.collect(now)
}

// withGuards adds the flows whose copies this node is to stop.
func (n *Node) withGuards(holds fib.Holds) fib.Holds {
	guarded := n.receipts.Guarded()
	if len(guarded) == 0 || n.profile.Layer != IP {
		return holds
	}
	holds.Selectors = slices.Clone(holds.Selectors)
	for _, flow := range guarded {
		for _, iface := range n.profile.Interfaces {
			holds.Selectors = append(holds.Selectors, fib.Selector{Destination: flow.Destination, Source: flow.Source, In: iface.Index})
		}
	}
	slices.SortFunc(holds.Selectors, fib.Selector.Compare)
	holds.Selectors = slices.Compact(holds.Selectors)
	return holds
}

// guard reports whether it has dealt with a packet. Such a one leaves the mesh here, and so has nothing to wait for.
func (n *Node) guard(now time.Time, p salvage.Packet) bool {
	if p.Origin != salvage.Transit || p.Original.Routed {
		return false
	}
	guarded, repeated := n.receipts.Admit(now, p.Data)
	if repeated {
		n.out.Packets.Drops = append(n.out.Packets.Drops, salvage.Drop{Packet: p, Reason: salvage.Vetoed})
	} else if guarded {
		n.out.Packets.Releases = append(n.out.Packets.Releases, salvage.Release{Packet: p})
	}
	return guarded
}
