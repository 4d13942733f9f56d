package node

import (
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/core/fib"
	"github.com/ulfra/ulfra/salvage"
	"github.com/ulfra/ulfra/salvage/backlog"
)

// A flow keeps its order when a detour or a bypass begins or ends. What it has left on its former way is sent
// again ahead of its next packets, and its last node stops the copies.

// keepOrder tells the receipts of each such change since the last step.
func (p *ipPlane) keepOrder(now time.Time) {
	before, after := p.wanted.Routes, p.table.Overrides()
	if !p.profile.Multipath.Detours() || slices.Equal(before, after) {
		return
	}
	for _, o := range slices.Concat(before, after) {
		hasChanged := slices.ContainsFunc(before, o.SameWay) != slices.ContainsFunc(after, o.SameWay)
		if (o.Kind == fib.Detour || o.Kind == fib.Bypass) && hasChanged && !o.Relayed {
			p.receipts.Moved(now, o.Prefix)
			p.readings.Logs = true
		}
	}
	p.salvageLost(now)
}

// withFilteredFlows adds the flows whose copies this node is to stop.
func (p *ipPlane) withFilteredFlows(holds fib.Holds) fib.Holds {
	filtered := p.receipts.Filtered()
	if len(filtered) == 0 {
		return holds
	}
	holds.Selectors = slices.Clone(holds.Selectors)
	for _, flow := range filtered {
		for _, iface := range p.profile.Interfaces {
			holds.Selectors = append(holds.Selectors, fib.Selector{Destination: flow.Destination, Source: flow.Source, In: iface.Index})
		}
	}
	slices.SortFunc(holds.Selectors, fib.Selector.Compare)
	holds.Selectors = slices.Compact(holds.Selectors)
	return holds
}

// filterDuplicate reports whether it has passed or dropped a packet. Such a packet leaves the mesh here, and so has nothing to wait for.
func (p *ipPlane) filterDuplicate(now time.Time, packet salvage.Packet) bool {
	if packet.Origin != salvage.Transit || packet.Original.Routed {
		return false
	}
	filtered, repeated := p.receipts.Admit(now, packet.Data)
	if repeated {
		p.packets.Drops = append(p.packets.Drops, salvage.Drop{Packet: packet, Reason: backlog.Vetoed})
	} else if filtered {
		p.packets.Releases = append(p.packets.Releases, salvage.Release{Packet: packet})
	}
	return filtered
}
