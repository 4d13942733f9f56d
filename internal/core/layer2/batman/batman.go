// Package batman is the back end of package layer2 for batman-adv, which cannot be told of a failure. Its frames are steered
// instead: those for a neighbour in trouble are held, or given another neighbour's address, until batman-adv has caught up.
// It reads no clock and opens no socket: feed it, call Step, and carry out the Work.
package batman

import (
	"bytes"
	"maps"
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/core/trend"

	"github.com/ulfra/ulfra/internal/base/deadline"
	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/core/layer2"
	"github.com/ulfra/ulfra/internal/core/receipt"
	"github.com/ulfra/ulfra/internal/proto/batadv"
	"github.com/ulfra/ulfra/monitor"
	"github.com/ulfra/ulfra/veto"
)

const (
	// useFor is how long after its last frame a link or a path is in use.
	useFor = 3 * time.Second
	// recallFor is how long after that a down link is probed when its neighbour is heard. Later ones would break an idle mesh's silence.
	recallFor = 30 * time.Second
	// maxVias is how many links of one destination are followed. Bonding and a second interface each add one.
	maxVias = 4
	// maxHolds is how many links are held at once.
	maxHolds = 64
)

const up = veto.Up

// Config describes a node.
type Config struct {
	MTUs    map[int]int // of the hard interfaces that are watched
	Detours bool        // without them frames are only held
	State   func(mesh.Link) veto.State
	Outlook func(mesh.Link) trend.Outlook
	Judge   layer2.Judge
	// IsExpedited reports whether a destination has frames stuck in the radio, which its detour is to get past.
	IsExpedited func(destination mesh.MAC) bool
}

// Work is what the steerer wants done.
type Work struct {
	layer2.Work
	Moves []layer2.Move
	// Wanted are links that are not up, and that frames could use.
	Wanted []mesh.Link
	Table  bool // the kernel's is to be read
}

// hold stops all the unicast frames of a link, and so shows which destinations the kernel sends by it.
type hold struct {
	link  mesh.Link
	until time.Time // for a link that is down
}

// Steerer serves one batman-adv device. One goroutine must own it.
type Steerer struct {
	*layer2.Keeper
	mtus        map[int]int
	detours     bool
	state       func(mesh.Link) veto.State
	outlook     func(mesh.Link) trend.Outlook
	isExpedited func(mesh.MAC) bool

	table   table
	paths   map[mesh.MAC]*path // for each of the keeper's
	holds   []hold
	carried map[mesh.Link]time.Time
	work    Work
	begun   uint64
}

// New returns a steerer that knows no originator.
func New(c Config) *Steerer {
	s := &Steerer{
		mtus: c.MTUs, detours: c.Detours, state: c.State, outlook: c.Outlook, isExpedited: c.IsExpedited,
		table: table{originators: map[mesh.MAC]*originator{}}, paths: map[mesh.MAC]*path{}, carried: map[mesh.Link]time.Time{},
	}
	s.Keeper = layer2.NewKeeper(s, c.Judge)
	return s
}

// Detours counts those that have begun.
func (s *Steerer) Detours() uint64 { return s.begun }

// Sent notes that a link has been given a frame for a destination, and reports whether the frame took the video queue on a detour.
func (s *Steerer) Sent(at time.Time, link mesh.Link, destination mesh.MAC) (expedited bool) {
	p := s.paths[destination]
	if p == nil && s.detours && s.outlook(link).IsLeft() {
		p = s.follow(at, layer2.Path{Destination: destination, Via: link})
	}
	if p == nil {
		return false
	}
	p.used = deadline.Latest(p.used, at)
	return p.detour.Via() == link && s.isExpedited(destination)
}

// Carried notes that a link is in use.
func (s *Steerer) Carried(now time.Time, link mesh.Link) {
	s.table.want(now, tableLife)
	if _, known := s.carried[link]; !known {
		maps.DeleteFunc(s.carried, func(_ mesh.Link, at time.Time) bool { return now.Sub(at) >= recallFor })
		if len(s.carried) >= monitor.MaxLinks {
			return
		}
	}
	s.carried[link] = now
}

// IsInUse reports whether a link is. Failures on any other are of batman-adv's own probes.
func (s *Steerer) IsInUse(now time.Time, link mesh.Link) bool {
	return now.Sub(s.carried[link]) < useFor
}

// IsLeaving reports whether a link in use recedes. Sent must then be told for which destinations it is used.
func (s *Steerer) IsLeaving(now time.Time) bool {
	for link := range s.carried {
		if s.detours && s.IsInUse(now, link) && s.outlook(link).IsLeft() {
			return true
		}
	}
	return false
}

// Trouble has a link's frames held, until it is up again.
func (s *Steerer) Trouble(now time.Time, link mesh.Link) {
	if i := slices.IndexFunc(s.holds, func(h hold) bool { return h.link == link }); i >= 0 {
		s.holds[i].until = now.Add(useFor)
	} else if len(s.holds) < maxHolds {
		s.holds = append(s.holds, hold{link, now.Add(useFor)})
	}
}

// MayHaveComeBack reports whether a held frame has had a detour, which may have been this node's. The kernel gives it no other.
func MayHaveComeBack(f layer2.Frame) bool { return f.Data[batadv.TTLOffset] < sideways }

// Take takes a frame that a rule has held. If it has come back to this node, the alternate that it took is given up.
func (s *Steerer) Take(now time.Time, f layer2.Frame, cameBack bool) {
	u, _ := batadv.ParseUnicast(f.Data) // the node has
	s.Carried(now, f.To)
	if p := s.follow(now, layer2.Path{Destination: u.Destination, Via: f.To}); p != nil && cameBack {
		if o := s.table.originators[u.Destination]; o != nil {
			o.forget(p.detour.Via())
		}
	}
	s.Hold(now, u.Destination, withPriority(f), u.TTL < batadv.FirstTTL)
}

// Lost takes a frame that a link has lost, or may have.
func (s *Steerer) Lost(now time.Time, lost receipt.Packet) {
	u, _ := batadv.ParseUnicast(lost.Data) // the log has no other kind
	if s.paths[u.Destination] == nil {
		s.follow(now, layer2.Path{Destination: u.Destination, Via: lost.Link})
	}
	s.Resend(now, u.Destination, withPriority(layer2.Frame{To: lost.Link, EtherType: batadv.EtherType, Data: lost.Data}),
		lost.Sent, lost.Unsure)
}

// withPriority does what batman-adv did for the original. mac80211 cannot see into the frame.
func withPriority(f layer2.Frame) layer2.Frame {
	f.From, f.Priority = mesh.MAC{}, mesh.ClassPriority+uint32(batadv.Class(f.Data))
	return f
}

// Address implements layer2.Paths.
func (s *Steerer) Address(path layer2.Path, f layer2.Frame) (layer2.Frame, bool) {
	p := s.paths[path.Destination]
	switch {
	case !p.isDetoured() || p.link() == f.To:
		if s.fits(p.link(), f.To) {
			f.To = p.link()
		}
		return f, true
	case f.Data[batadv.TTLOffset] < p.leastTTL:
		return f, false
	}
	f.To, f.Data = p.link(), bytes.Clone(f.Data)
	f.Data[batadv.TTLOffset] -= layer2.DetourCost
	if s.isExpedited(path.Destination) && f.Priority < mesh.LeastVideoPriority {
		f.Priority = mesh.VideoPriority
	}
	return f, true
}

// Rules implements layer2.Paths.
func (s *Steerer) Rules(now time.Time, path layer2.Path, waits bool) (rules []layer2.Rule) {
	p := s.paths[path.Destination]
	for _, via := range p.vias {
		rule := layer2.Rule{Match: layer2.Match{Link: via, Originator: path.Destination}}
		troubled := s.state(via) != up
		if troubled {
			s.Trouble(now, via)
		}
		switch {
		case waits && (troubled || via == path.Via):
			rules = append(rules, rule)
		case (troubled || via == path.Via) && p.isDetoured() && s.fits(p.detour.Via(), via):
			rule.Detour, rule.LeastTTL, rule.Video = p.detour.Via(), sideways, s.isExpedited(path.Destination)
			rules = append(rules, rule)
		}
	}
	// With no way, the kernel's next route shows by its first frame, which so cannot overtake those that wait.
	routes := s.table.routes[path.Destination]
	for i := 0; i < min(len(routes), MaxOffers) && s.state(path.Via) != up && !p.isDetoured(); i++ {
		if link := linkOf(routes[i]); !slices.Contains(p.vias, link) && s.fits(link, path.Via) {
			rules = append(rules, layer2.Rule{Match: layer2.Match{Link: link, Originator: path.Destination}})
		}
	}
	return rules
}

func (s *Steerer) want(link mesh.Link) {
	if !slices.Contains(s.work.Wanted, link) {
		s.work.Wanted = append(s.work.Wanted, link)
	}
}

// Step does what is due, and returns all work since the last Step.
func (s *Steerer) Step(now time.Time) Work {
	kept := s.Keeper.Step(now)
	for _, o := range kept.Outcomes {
		if o.Ended {
			s.endDetour(now, s.paths[o.Destination], s.paths[o.Destination].whyUnused(s))
			delete(s.paths, o.Destination)
		}
	}
	s.holds = slices.DeleteFunc(s.holds, func(h hold) bool {
		return s.state(h.link) == up || (s.state(h.link) == veto.Down && !now.Before(h.until))
	})
	for _, h := range s.holds {
		kept.Rules = append(kept.Rules, layer2.Rule{Match: layer2.Match{Link: h.link}})
	}
	work := s.work
	work.Work, work.Table = kept, s.table.wanted
	s.work, s.table.wanted = Work{}, false
	return work
}

// Deadline returns when Step is next due, or zero. While there are rules, it is due at each renewal of their lease too.
func (s *Steerer) Deadline() time.Time {
	at := s.Keeper.Deadline()
	if s.table.wanted {
		at = deadline.Earliest(at, s.table.asked)
	}
	return at
}
