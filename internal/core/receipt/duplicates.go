package receipt

import (
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/base/mesh"
)

// Nothing can take a frame back from a radio, and it arrives after all if its link has only faded. So where
// such packets are sent again by another way, their last node lets just the first copy of each pass.

const (
	// MaxFilters is how many flows a node filters at once.
	MaxFilters = 16
	// A filtered flow passes through the daemon.
	// So its duplicate filter ends early, after so many packets, and is refused for the rest of its time.
	filteredPackets = 1024
	maxAwaited      = 2 * MaxDigests
)

type duplicateFilter struct {
	mesh.Flow
	until   time.Time
	renewed time.Time // when packets last began to be counted
	packets int
	awaited map[uint32]watched // by the sum of their digest
}

// mostCopies allows for a packet that is sent again at several hops. Any more are new packets that are alike.
const mostCopies = 3

type watched struct {
	copies int // that have been stopped
	until  time.Time
	passed bool
}

func (g *duplicateFilter) isSpent() bool { return g.packets >= filteredPackets }

func (b *Book) filterOf(flow mesh.Flow) *duplicateFilter {
	if i := slices.IndexFunc(b.filters, func(g *duplicateFilter) bool { return g.Flow == flow }); i >= 0 {
		return b.filters[i]
	}
	return nil
}

// SetFiltering says whether the daemon has the time for filters. If it has not, those that it has end.
func (b *Book) SetFiltering(able bool) {
	if b.refusesFilters = !able; !able {
		b.filters = nil
	}
}

// openFilter reports whether it has made one. What the flow brings is not all seen until the next reading of the logs.
func (b *Book) openFilter(now time.Time, flow mesh.Flow) bool {
	if b.refusesFilters || b.filterOf(flow) != nil || len(b.filters) >= MaxFilters {
		return false
	}
	b.filters = append(b.filters, &duplicateFilter{Flow: flow, until: now.Add(filterFor), renewed: now, awaited: map[uint32]watched{}})
	return true
}

// await has a flow's duplicate filter watch for a trace's unheard packets, and reports whether it can.
func (b *Book) await(now time.Time, m Message) bool {
	g := b.filterOf(mesh.Flow{Source: m.Source, Destination: m.Destination})
	if g == nil || g.isSpent() {
		return false
	}
	for sum, a := range g.awaited {
		if !now.Before(a.until) {
			delete(g.awaited, sum)
		}
	}
	g.until = now.Add(filterFor)
	for i, d := range m.Digests {
		if m.Heard[i] {
			continue
		}
		if len(g.awaited) >= maxAwaited {
			return false
		}
		g.awaited[d.Sum] = watched{until: g.until, passed: g.awaited[d.Sum].passed}
	}
	return true
}

// Filtered returns the flows whose packets are to be shown to Admit as they arrive.
func (b *Book) Filtered() (flows []mesh.Flow) {
	for _, g := range b.filters {
		if !g.isSpent() {
			flows = append(flows, g.Flow)
		}
	}
	return flows
}

// Admit reports whether a packet is of a filtered flow, and if so whether a copy of it has passed already.
func (b *Book) Admit(now time.Time, packet []byte) (filtered, repeated bool) {
	g := b.filterOf(EndsOf(packet))
	if g == nil {
		return false, false
	}
	if !g.isSpent() && now.Sub(g.renewed) >= filterFor {
		g.renewed, g.packets = now, 0
	}
	g.packets++
	d, _ := DigestOf(packet)
	a := g.awaited[d.Sum]
	if !now.Before(a.until) {
		return true, false
	}
	if a.passed {
		b.counts.Repeated++
		a.copies++
		g.awaited[d.Sum] = a
		if a.copies == mostCopies {
			delete(g.awaited, d.Sum)
		}
	} else if !g.isSpent() {
		g.until = now.Add(filterFor) // its copy is as slow as the queues on the way
		g.awaited[d.Sum] = watched{until: g.until, passed: true}
	}
	return true, a.passed
}
