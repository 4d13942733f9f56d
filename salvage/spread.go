package salvage

import (
	"net/netip"
	"slices"
	"unique"

	"github.com/ulfra/ulfra/veto"
)

// MaxSpread is how many next hops of one route are followed.
const MaxSpread = 8

// Over returns the route with several next hops of equal cost, all in the mesh.
func (r Route) Over(hops ...Hop) Route {
	var spread [MaxSpread]Hop
	copy(spread[:], hops)
	r.Kind, r.Interface, r.Gateway, r.spread = Mesh, hops[0].Interface, hops[0].Address, unique.Make(spread)
	return r
}

func (r Route) isSpread() bool { return r.spread != Route{}.spread }

// Hops returns all the neighbours that a mesh route leads to.
func (r Route) Hops() []Hop {
	if r.isSpread() {
		spread := r.spread.Value()
		return slices.DeleteFunc(spread[:], func(hop Hop) bool { return hop == Hop{} })
	}
	if hop, ok := r.NextHop(); ok {
		return []Hop{hop}
	}
	return nil
}

// choose names the hop that a destination's packets are believed to take. The
// kernel picks it by a hash, which only a failed frame gives away. Until one
// comes, a troubled hop must not hold up flows that may never cross it.
func (m *Manager) choose(destination netip.Addr, r Route) Route {
	if !r.isSpread() {
		return r
	}
	hops := r.Hops()
	i := max(0, slices.IndexFunc(hops, func(hop Hop) bool { return m.troubled[hop] == veto.Up }))
	if q := m.cache.byDestination[destination]; q != nil && slices.Contains(hops, q.blamed) {
		i = slices.Index(hops, q.blamed)
	}
	r.Interface, r.Gateway = hops[i].Interface, hops[i].Address
	return r
}

func (m *Manager) blame(destination netip.Addr, p Packet) {
	q := m.cache.byDestination[destination]
	if q == nil || len(p.Neighbour) == 0 {
		return
	}
	for _, hop := range m.RouteFor(destination).Hops() {
		if hop.Interface == p.Interface && slices.Contains(p.Neighbour, hop.Address) {
			q.blamed = hop
		}
	}
}
