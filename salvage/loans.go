package salvage

import (
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/core/fib"
	"github.com/ulfra/ulfra/internal/proto/ippacket"
	"github.com/ulfra/ulfra/salvage/backlog"
)

// Limits on the packets that a plugin has borrowed. They count as held.
const (
	MaxLoans    = 128
	MaxLoanSize = 4000 // bytes; a larger packet waits as if it were not claimed
	LoanTime    = time.Second
)

// Loan gives a packet to the plugin that has claimed it. The kernel's original,
// if there is one, is to be dropped: only a copy can come back.
type Loan struct {
	Packet
	ID          uint32
	Destination netip.Addr
	Hop         mesh.Hop // whose link is down
}

type loan struct {
	held
	id          uint32
	destination netip.Addr
	due         time.Time
}

type lending struct {
	prefixes []netip.Prefix
	loans    []loan // oldest first
	lastID   uint32
}

// ClaimPackets has the packets for the prefix lent out when their link is down.
func (m *Manager) ClaimPackets(prefix netip.Prefix) error {
	m.UnclaimPackets(prefix)
	if len(m.lending.prefixes) >= MaxClaims {
		return fmt.Errorf("cannot claim the packets for %v: the limit is %d prefixes", prefix, MaxClaims)
	}
	m.lending.prefixes = append(m.lending.prefixes, prefix.Masked())
	return nil
}

// UnclaimPackets undoes ClaimPackets. What is already lent may still come back.
func (m *Manager) UnclaimPackets(prefix netip.Prefix) {
	m.lending.prefixes = slices.DeleteFunc(m.lending.prefixes, func(p netip.Prefix) bool { return p == prefix.Masked() })
}

// lend keeps back forwarded packets that the firewall has yet to see: a copy would get past it.
func (m *Manager) lend(now time.Time, q *queue, hop mesh.Hop) {
	l := &m.lending
	if !slices.ContainsFunc(l.prefixes, func(p netip.Prefix) bool { return p.Contains(q.Destination) }) {
		return
	}
	q.RemoveIf(func(p held) bool {
		return len(l.loans) < MaxLoans && len(p.Data) <= MaxLoanSize &&
			(p.Origin == Failed || p.Origin == Local) && !p.Original.Pinned && !p.declined
	}, func(p held) {
		q.count(p, -1)
		l.lastID++
		m.work.Loans = append(m.work.Loans, Loan{p.Packet, l.lastID, q.Destination, hop})
		p.Origin = Failed
		p.Original = Original{}
		p.Neighbour = nil
		p.Unsure = false
		l.loans = append(l.loans, loan{p, l.lastID, q.Destination, now.Add(LoanTime)})
	})
}

// Return ends a loan. The packet, rewritten or not, waits for its route as a
// failed frame does. With no data it is dropped.
func (m *Manager) Return(now time.Time, id uint32, data []byte) error {
	i := slices.IndexFunc(m.lending.loans, func(l loan) bool { return l.id == id })
	if i < 0 {
		return fmt.Errorf("packet %d is not on loan: it came back already, or %v has passed", id, LoanTime)
	}
	l := m.lending.loans[i]
	m.lending.loans = slices.Delete(m.lending.loans, i, i+1)
	h, err := ippacket.Parse(data)
	// A packet with a route outside the main table is judged later, by the kernel's answer.
	way, route := m.pathTo(h.Destination)
	switch inMesh := (route.Found() && route.Kind == fib.Mesh) || way == nowhere; {
	case len(data) == 0:
		m.drop(l.held, backlog.Discarded)
	case err != nil:
		m.drop(l.held, backlog.Malformed)
		return fmt.Errorf("packet %d: %w", id, err)
	case !inMesh || !holdable(h.Destination):
		m.drop(l.held, backlog.Refused)
		return fmt.Errorf("packet %d: no route into the mesh leads to %v", id, h.Destination)
	case l.Salvages >= backlog.MaxSalvages:
		m.drop(l.held, backlog.Exhausted)
	default:
		l.Data, l.declined, l.Salvages = data[:h.Length], h.Destination == l.destination, l.Salvages+1
		m.cache.add(now, m.flowOf(h, l.Packet), l.held, true)
	}
	return nil
}

func (m *Manager) expireLoans(now time.Time) {
	m.lending.loans = slices.DeleteFunc(m.lending.loans, func(l loan) bool {
		if !now.Before(l.due) {
			m.drop(l.held, backlog.Unreturned)
		}
		return !now.Before(l.due)
	})
}
