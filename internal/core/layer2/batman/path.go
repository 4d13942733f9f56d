package batman

import (
	"cmp"
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/core/detour"
	"github.com/ulfra/ulfra/internal/core/layer2"
	"github.com/ulfra/ulfra/internal/core/receipt"
	"github.com/ulfra/ulfra/veto"
)

// path is an originator whose frames have met trouble.
type path struct {
	layer2.Path
	vias     []mesh.Link // all that the kernel has sent them by, the last at the end
	held     time.Time   // when it last did
	used     time.Time
	detour   detour.Machine[mesh.Link]
	leastTTL uint8     // with which a frame may take the detour
	taken    mesh.Link // the link that they last had
}

func (p *path) link() mesh.Link { return cmp.Or(p.detour.Via(), p.Via) }

func (p *path) isDetoured() bool { return p.detour.Stage() != detour.Off }

// follow returns nil if there is no room for another path.
func (s *Steerer) follow(now time.Time, to layer2.Path) *path {
	if !s.Follow(to) {
		return nil
	}
	p := s.paths[to.Destination]
	if p == nil {
		p = &path{taken: to.Via}
		s.paths[to.Destination] = p
	}
	if p.Path != to {
		p.vias = slices.DeleteFunc(p.vias, func(via mesh.Link) bool { return via == to.Via })
		p.vias = append(p.vias[max(len(p.vias)+1-maxVias, 0):], to.Via)
		if s.state(to.Via) != up {
			s.want(to.Via) // it may have come back while nothing used it
		}
	}
	p.Path, p.held, p.used = to, now, now
	return p
}

// movedTo returns the link that the kernel has changed to since it last sent a frame by the path's, or zero.
func (p *path) movedTo(s *Steerer) mesh.Link {
	if best := linkOf(s.table.best(p.Destination)); s.table.read.After(p.held) && best != p.Via {
		return best
	}
	return mesh.Link{}
}

func (p *path) whyUnused(s *Steerer) detour.Ending {
	if p.movedTo(s) != (mesh.Link{}) {
		return detour.Moved
	}
	return detour.Idle
}

// choose returns an alternate whose link is up, or zero. It keeps to the one in use. It has the others probed if it finds
// none, or if they are nearer: they may have come back while nothing used them, and a frame that has had a detour can take no other.
func (s *Steerer) choose(p *path) Alternate {
	all := slices.DeleteFunc(s.alternates(p.Destination, p.Via), func(a Alternate) bool { return a.isWeak && s.state(p.Via) != veto.Down })
	if link := p.movedTo(s); link.MAC.IsUnicast() && s.fits(link, p.Via) {
		all = slices.Insert(all, 0, Alternate{Link: link, leastTTL: nearer})
	} else if i := slices.IndexFunc(all, func(a Alternate) bool { return a.Link == p.detour.Via() }); i >= 0 &&
		all[i].leastTTL <= all[0].leastTTL {
		all[0], all[i] = all[i], all[0]
	}
	slices.SortStableFunc(all, func(a, b Alternate) int { return s.poorness(a.Link) - s.poorness(b.Link) })
	if i := slices.IndexFunc(all, func(a Alternate) bool { return s.state(a.Link) == up }); i >= 0 {
		for _, a := range all[:i] {
			if a.leastTTL < all[i].leastTTL {
				s.want(a.Link)
			}
		}
		return all[i]
	}
	for _, a := range all {
		s.want(a.Link)
	}
	s.want(p.Via)
	return Alternate{}
}

// poorness is zero for any link that is good enough, and otherwise its cost.
func (s *Steerer) poorness(link mesh.Link) int {
	if o := s.outlook(link); o.IsLeft() || o.Cost >= mesh.HighCost {
		return o.Cost
	}
	return 0
}

// chooseBetter is for a path whose link still works. It returns zero unless that recedes, and an alternate is better.
func (s *Steerer) chooseBetter(p *path) Alternate {
	own := s.outlook(p.Via)
	if !own.IsLeft() {
		return Alternate{}
	}
	chosen := s.choose(p)
	toll := mesh.Toll(s.outlook(chosen.Link).Cost)
	if chosen.Link == p.detour.Via() {
		toll = s.outlook(chosen.Link).Cost
	}
	if toll >= own.Cost {
		return Alternate{}
	}
	return chosen
}

// steer begins, changes or ends a path's detour, and reports whether its frames have a way.
// The detour does not linger: the kernel's filter steers only the frames for a link that is in trouble, or recedes.
func (s *Steerer) steer(now time.Time, p *path) (open bool) {
	var chosen Alternate
	if s.state(p.Via) != up {
		chosen = s.choose(p)
	} else if chosen = s.chooseBetter(p); chosen == (Alternate{}) {
		s.endDetour(now, p, detour.Back)
		return true
	}
	if chosen.Link != p.detour.Via() {
		why := detour.Blocked
		if s.state(p.detour.Via()) == up && chosen != (Alternate{}) {
			why = detour.Moved
		}
		s.endDetour(now, p, why)
		if chosen != (Alternate{}) {
			s.begun++
			s.work.Moves = append(s.work.Moves, layer2.Move{Path: p.Path, Change: p.detour.Begin(now, chosen.Link)})
		}
	}
	p.leastTTL = chosen.leastTTL
	return chosen != Alternate{}
}

func (s *Steerer) endDetour(now time.Time, p *path, why detour.Ending) {
	if p.isDetoured() {
		s.work.Moves = append(s.work.Moves, layer2.Move{Path: p.Path, Change: p.detour.End(now, why)})
	}
}

// Moving returns the destinations whose frames the next Step will send by another link than their last.
func (s *Steerer) Moving(now time.Time) (destinations []mesh.MAC) {
	for _, kept := range s.Paths() {
		if p := s.paths[kept.Destination]; s.steer(now, p) && p.link() != p.taken {
			p.taken, destinations = p.link(), append(destinations, p.Destination)
		}
	}
	return destinations
}

// Way implements layer2.Paths.
func (s *Steerer) Way(now time.Time, path layer2.Path) layer2.Way {
	p := s.paths[path.Destination]
	if !s.steer(now, p) {
		s.table.want(now, tablePoll)
		return layer2.Way{}
	}
	s.table.want(now, tableLife)
	return layer2.Way{Open: true, Link: p.link(), Stands: p.isDetoured() && p.movedTo(s) == mesh.Link{} && now.Sub(p.used) < useFor}
}

// WayOn says where this node would send the frames for an originator.
func (s *Steerer) WayOn(now time.Time, destination mesh.MAC) (receipt.Way, mesh.Link) {
	p := s.paths[destination]
	switch {
	case destination == s.table.own:
		return receipt.Here, mesh.Link{}
	case p != nil:
		return receipt.Onward, p.link()
	case !s.table.want(now, 2*tableLife):
		return receipt.Unknown, mesh.Link{}
	}
	best := s.table.best(destination)
	if !best.Best {
		return receipt.Out, mesh.Link{}
	}
	p = &path{Path: layer2.Path{Destination: destination, Via: linkOf(best)}, held: now}
	if s.state(p.Via) != up {
		s.want(p.Via)
		return receipt.Onward, cmp.Or(s.choose(p).Link, p.Via)
	}
	return receipt.Onward, p.link()
}
