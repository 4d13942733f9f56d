package salvage

import (
	"time"

	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/core/fib"
	"github.com/ulfra/ulfra/internal/core/receipt"
	"github.com/ulfra/ulfra/salvage/backlog"
)

// searchKeeps is how many packets outlast their age while a flow's first route is sought, as they would while ARP asks.
const searchKeeps = 3

// Aged are packets of one flow that have waited long, and are about to be released to a hop.
type Aged struct {
	fib.Selector
	Via     mesh.Hop
	Packets []receipt.Held
}

// SetLFN gives the timeout that the neighbours are taken to have.
func (m *Manager) SetLFN(lfn time.Duration) { m.cache.SetLFN(lfn) }

// SetMaxAge replaces the limits on the age of the packets that are taken from now on.
func (m *Manager) SetMaxAge(limits backlog.MaxAge) {
	m.cache.MaxAge, m.defaultLifetime = limits, max(backlog.DefaultLifetime, limits.Longest())
}

func (m *Manager) dropLate(now time.Time, q *queue) {
	spared := searchKeeps
	if q.established {
		spared, m.established[q.Destination] = 0, now
	}
	q.DropLate(now, spared, m.cache.dropper(q, backlog.Late))
}

// announceAges names all of a queue's packets at once, when the next to leave is so old that a later hold must count that.
func (m *Manager) announceAges(now time.Time, q *queue, hop mesh.Hop) {
	if next := q.First(); next.announced || next.MaxAge == 0 || now.Sub(next.Since()) < backlog.Slack(next.MaxAge) {
		return
	}
	aged := Aged{Selector: q.Selector, Via: hop}
	q.Update(func(p *held) {
		if p.MaxAge > 0 && !p.announced {
			p.announced, aged.Packets = true, append(aged.Packets, receipt.Held{Data: p.Data, Since: p.Since()})
		}
	})
	m.work.Aged = append(m.work.Aged, aged)
}
