package sim

import (
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/balance"
	"github.com/ulfra/ulfra/internal/ippacket"
	"github.com/ulfra/ulfra/internal/lab/medium"
	"github.com/ulfra/ulfra/internal/lab/scene"
	"github.com/ulfra/ulfra/monitor"
)

// This file stands in for the kernel's rules for balancing, and the daemon's meter.

const meterInterval = 200 * time.Millisecond

// flows is what they would keep.
type flows struct {
	plan   balance.Plan
	bytes  map[balance.Flow]int
	queued map[uint32]func()
	lastID uint32
}

func flowOf(packet []byte) (_ balance.Flow, isTCP bool) {
	h, _ := ippacket.Parse(packet)
	return balance.Flow{Source: h.Source, Destination: h.Destination}, h.Protocol == ippacket.TCP
}

// divert calls pass at once, or when the balancer lets the packet go on.
func (h *host) divert(from int, packet []byte, leaving bool, pass func()) {
	flow, isTCP := flowOf(packet)
	queued := h.flows.plan.Arriving
	if leaving && isTCP && h.flows.bytes != nil {
		h.flows.bytes[flow] += len(packet)
		queued = h.flows.plan.Leaving
	}
	if !isTCP || !slices.Contains(queued, flow) {
		pass()
		return
	}
	p := balance.Packet{Data: packet, ID: h.flows.lastID + 1, Leaving: leaving, Arriving: !leaving}
	if from != medium.Nobody {
		p.From = monitor.Key{Interface: radio, MAC: scene.MAC(from)}
	}
	h.flows.lastID, h.flows.queued[p.ID] = p.ID, pass
	h.node.Balance.Take(h.clock(), p)
	h.post(h.now, h.step)
}

func (h *host) spread(work balance.Work) {
	for _, s := range work.Sends {
		h.transmit(scene.NodeOf(s.To.MAC), ip, s.Data)
	}
	for _, id := range work.Passed {
		h.flows.queued[id]()
	}
	for _, id := range slices.Concat(work.Passed, work.Taken) {
		delete(h.flows.queued, id)
	}
	if work.PlanChanged {
		h.flows.plan = work.Plan
	}
	for _, m := range work.Messages {
		h.transmit(scene.NodeOf(m.To.MAC), talk, m.Marshal())
	}
	for _, hop := range work.Unknown {
		h.resolve(scene.NodeAt(hop.Address))
	}
}

func (h *host) meter() {
	var uses []balance.Use
	for flow, bytes := range h.flows.bytes {
		uses = append(uses, balance.Use{Flow: flow, Rate: float64(bytes) / meterInterval.Seconds()})
	}
	clear(h.flows.bytes)
	h.node.Balance.Meter(h.clock(), uses)
	h.step()
}
