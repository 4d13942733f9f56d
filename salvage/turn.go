package salvage

import (
	"time"

	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/core/fib"
	"github.com/ulfra/ulfra/salvage/backlog"
	"github.com/ulfra/ulfra/veto"
)

// A packet is never handed back to the neighbour that it came from. That node's connection tracking has seen it
// once, and its NAT would take it for a new connection. The neighbour is told instead, and sends it again from its log.

// turnLinger is for how long a flow whose route has turned back stays held, for the packets that the
// neighbour had already given to its radio.
const turnLinger = 500 * time.Millisecond

// turning is what a queue knows of the way that its flow has taken through this node.
type turning struct {
	from, former mesh.Link // the links that it came and left by
	formerHop    mesh.Hop
	lingers      time.Time // zero unless it has turned back
	retraced     bool      // it has been reported as Stranded
}

// noteFormer takes the hop that a queue's flow is routed to while it waits.
func (m *Manager) noteFormer(q *queue, hop mesh.Hop) {
	if q.former == (mesh.Link{}) {
		q.former, q.formerHop = m.table.Link(hop), hop
	}
}

// Stranded is a flow whose route has turned back to a neighbour that cannot send its packets again, while its former hop is up.
// Unless it is given a bypass to that hop before the next Step, its packets are dropped.
type Stranded struct {
	fib.Selector
	Former mesh.Hop
}

// SetResending names the function that reports whether a neighbour sends again the packets that are turned back.
func (m *Manager) SetResending(resends func(mesh.Link) bool) { m.resends = resends }

// leadsBack is false of a flow that has always left by the link that it came by, as after a port forward.
func (q *queue) leadsBack(link mesh.Link) bool {
	return link != (mesh.Link{}) && link == q.from && q.former != link && q.former != (mesh.Link{})
}

// strand reports whether a queue is to wait a step for its former hop.
func (m *Manager) strand(q *queue, hop mesh.Hop) bool {
	if q.retraced || m.flushing || !q.leadsBack(m.table.Link(hop)) || m.resends(q.from) || m.table.LinkState(q.formerHop) != veto.Up {
		return false
	}
	q.retraced, m.work.Stranded = true, append(m.work.Stranded, Stranded{q.Selector, q.formerHop})
	return true
}

// turnBack takes out the packets that a hop would lead back.
func (m *Manager) turnBack(now time.Time, q *queue, hop mesh.Hop) {
	link := m.table.Link(hop)
	if !q.leadsBack(link) {
		return
	}
	if q.lingers.IsZero() {
		q.lingers = now.Add(turnLinger)
	}
	m.cache.dropIf(q, backlog.TurnedBack, func(p held) bool { return p.From == link })
}

// Abandon turns back the packets of a bypass that has ended at this relay. Its own route for them may lead to another gateway or LAN.
func (m *Manager) Abandon(flow mesh.Flow) {
	for _, q := range m.cache.byDestination[flow.Destination] {
		if q.Source == flow.Source {
			m.cache.dropIf(q, backlog.TurnedBack, func(held) bool { return true })
		}
	}
}
