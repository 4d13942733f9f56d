package salvage

import (
	"time"

	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/core/receipt"
)

// cutOff is how long a node has no way before the one upstream may have given it up, and sent its last packets round it.
const cutOff = 400 * time.Millisecond

// Judge says whether an Unsure packet, which could now go by a hop, has arrived already.
type Judge func(now time.Time, via mesh.Hop, packet []byte) receipt.Fate

// settle drops the Unsure packets that have arrived. It reports false while the fate of any is pending: none behind it may leave.
func (m *Manager) settle(now time.Time, q *queue, via mesh.Hop) bool {
	if m.flushing {
		return true
	}
	if q.stranded && now.Sub(q.opened) > cutOff {
		m.setUnsure(q, true, func(p held) bool { return p.transit && p.Taken.Sub(q.opened) < cutOff })
	}
	q.stranded = false
	if q.unsure == 0 {
		return true
	}
	lost := map[uint64]bool{}
	m.cache.dropIf(q, Vetoed, func(p held) bool {
		if !p.Unsure {
			return false
		}
		fate := m.judgeOf(now, via, p.Data)
		lost[p.Order] = fate == receipt.Lost
		return fate == receipt.Arrived
	})
	m.setUnsure(q, false, func(p held) bool { return lost[p.Order] })
	return q.unsure == 0
}

func (m *Manager) setUnsure(q *queue, unsure bool, chosen func(held) bool) {
	q.Update(func(p *held) {
		if chosen(*p) {
			m.cache.count(q, *p, -1)
			p.Unsure = unsure
			m.cache.count(q, *p, 1)
		}
	})
}
