package batman

import (
	"bytes"
	"maps"
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/proto/batadv"
)

// The kernel does not announce its changes. Its table is read so often under traffic, and while frames have no way.
const (
	tableLife = time.Second
	tablePoll = 100 * time.Millisecond
)

// table is the kernel's routes, and what the originator messages add to them.
type table struct {
	algorithm   string
	own         mesh.MAC
	routes      map[mesh.MAC][]batadv.Route
	read        time.Time // when the routes were asked for
	asked       time.Time // when the next were
	wanted      bool
	originators map[mesh.MAC]*originator
	neighbours  map[mesh.Link]bool // through which any of the routes leads
}

// want asks for the routes if they are older than an age, and reports whether they are not.
func (t *table) want(now time.Time, age time.Duration) (fresh bool) {
	fresh = now.Sub(t.read) < age
	if !fresh && now.Sub(t.asked) >= age {
		t.wanted, t.asked = true, now
	}
	return fresh
}

// SetTable takes the kernel's routes, whose reading began at a time. It forgets the originators that the kernel lacks.
func (s *Steerer) SetTable(began time.Time, kernel batadv.Table) {
	t := &s.table
	t.algorithm = kernel.Algorithm
	t.own = kernel.Own
	t.read = began
	t.routes = map[mesh.MAC][]batadv.Route{}
	t.neighbours = map[mesh.Link]bool{}
	for _, r := range kernel.Routes {
		t.neighbours[linkOf(r)] = true
		t.routes[r.Originator] = append(t.routes[r.Originator], r)
	}
	if len(t.originators) >= MaxOriginators {
		maps.DeleteFunc(t.originators, func(address mesh.MAC, _ *originator) bool { return t.routes[address] == nil })
	}
}

// IsNeighbour reports whether batman-adv has a link's neighbour in its table. If not, the table is read again.
func (s *Steerer) IsNeighbour(now time.Time, link mesh.Link) bool {
	if !s.table.neighbours[link] {
		s.table.want(now, tableLife)
	}
	return s.table.neighbours[link]
}

// Heard takes the messages that a neighbour has passed on.
func (s *Steerer) Heard(now time.Time, from mesh.Link, messages []batadv.Message) {
	for _, m := range messages {
		if o := s.table.originator(now, m.Originator); o != nil {
			o.heard(from, m)
		}
	}
	if s.state(from) != up && now.Sub(s.carried[from]) < recallFor {
		s.want(from)
	}
}

// PassedOn takes those that this node has.
func (s *Steerer) PassedOn(now time.Time, messages []batadv.Message) {
	for _, m := range messages {
		if o := s.table.originator(now, m.Originator); o != nil {
			o.passedOn(m)
		}
	}
}

// originator returns nil if there is no room for another. The next reading of the routes may make some.
func (t *table) originator(now time.Time, address mesh.MAC) *originator {
	if t.originators[address] == nil {
		if len(t.originators) >= MaxOriginators {
			t.want(now, time.Minute)
			return nil
		}
		t.originators[address] = &originator{}
	}
	return t.originators[address]
}

// best returns the route in use, which is zero if there is none.
func (t *table) best(destination mesh.MAC) batadv.Route {
	if i := slices.IndexFunc(t.routes[destination], func(r batadv.Route) bool { return r.Best }); i >= 0 {
		return t.routes[destination][i]
	}
	return batadv.Route{}
}

// alternates leaves out those on an interface that is not watched, or that the frames for the failed link might not fit.
func (s *Steerer) alternates(destination mesh.MAC, failed mesh.Link) []Alternate {
	o := s.table.originators[destination]
	if o == nil || !s.detours {
		return nil
	}
	return slices.DeleteFunc(o.alternates(s.table.routes[destination], failed), func(a Alternate) bool { return !s.fits(a.Link, failed) })
}

func (s *Steerer) fits(link, failed mesh.Link) bool {
	mtu, watched := s.mtus[link.Interface]
	return watched && mtu >= s.mtus[failed.Interface]
}

// Originator is a row of the table.
type Originator struct {
	batadv.Route
	Alternates []Alternate
	Detour     mesh.Link
}

// Originators returns the routing algorithm, and the originators that the kernel had a route to when it was last asked.
func (s *Steerer) Originators() (algorithm string, rows []Originator) {
	for _, address := range slices.SortedFunc(maps.Keys(s.table.routes), func(a, b mesh.MAC) int { return bytes.Compare(a[:], b[:]) }) {
		if best := s.table.best(address); best.Best {
			row := Originator{Route: best, Alternates: s.alternates(address, linkOf(best))}
			if p := s.paths[address]; p != nil {
				row.Detour = p.detour.Via()
			}
			rows = append(rows, row)
		}
	}
	return s.table.algorithm, rows
}
