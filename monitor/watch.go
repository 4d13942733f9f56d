package monitor

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/ulfra/ulfra/driverhooks/feedback"
	"github.com/ulfra/ulfra/internal/base/deadline"
	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/veto"
)

// MaxWatch is for how long a link may be watched on one order.
const MaxWatch = time.Minute

type watch struct {
	hop         mesh.Hop
	idle        bool
	next, until time.Time
}

func (m *Monitor) findWatch(hop mesh.Hop) int {
	return slices.IndexFunc(m.watches, func(w watch) bool { return w.hop == hop })
}

// IsWatched reports whether there is an order for one of a link's addresses.
func (m *Monitor) IsWatched(key mesh.Link) bool {
	return slices.ContainsFunc(m.watches, func(w watch) bool { return m.byHop[w.hop] != nil && m.byHop[w.hop].Link == key })
}

// Watch has a hop's link found, and probed while it is down; with idle, while it
// is up too. It replaces the last order for the hop.
func (m *Monitor) Watch(now time.Time, hop mesh.Hop, idle bool, lasts time.Duration) error {
	switch i := m.findWatch(hop); {
	case lasts > MaxWatch:
		return fmt.Errorf("%v may be watched for at most %v at a time", hop.Address, MaxWatch)
	case i >= 0:
		m.watches[i].idle, m.watches[i].until = idle, now.Add(lasts)
	case len(m.watches) >= MaxLinks:
		return fmt.Errorf("cannot watch %v: the limit is %d neighbours", hop.Address, MaxLinks)
	default:
		m.watches = append(m.watches, watch{hop: hop, idle: idle, until: now.Add(lasts)})
	}
	return nil
}

func (m *Monitor) runWatches(now time.Time) {
	m.watches = slices.DeleteFunc(m.watches, func(w watch) bool { return !now.Before(w.until) })
	for i := range m.watches {
		w, l := &m.watches[i], m.byHop[m.watches[i].hop]
		switch due := deadline.Due(w.next, now); {
		case l == nil && (due || w.next.IsZero()):
			w.next, m.work.Unknown = now.Add(lookupInterval), append(m.work.Unknown, w.hop)
		case l == nil:
		case l.State == veto.Down:
			pause := min(max(now.Sub(l.Since)/8, leastDownPause), mostDownPause)
			w.next = l.lastProbe.Add(pause)
			if !w.next.After(now) {
				w.next, l.touched = now.Add(pause), now
				l.nextProbe = deadline.Earliest(l.nextProbe, cmp.Or(l.turn, now)) // it may be waiting for the budget
			}
		case !w.idle:
			w.next = time.Time{}
		case due || w.next.IsZero() || w.next.Sub(now) > idleInterval:
			w.next = now.Add(idleInterval)
			// The other methods have their own ways to check a link that is in use.
			m.Active(now, w.hop)
			if l.radio.method == feedback.Trusted && l.State == veto.Up {
				m.work.Probes = append(m.work.Probes, Probe{l.Link, slices.Clone(l.Addresses), true})
			}
		}
	}
}
