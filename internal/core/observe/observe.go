// Package observe estimates what links' silences have cost a node on which ulfrad only looks on, and how much of that it would have saved.
// It goes by the packets that were given to a silent link, and reads no clock.
package observe

import (
	"maps"
	"net/netip"
	"time"

	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/core/control"
	"github.com/ulfra/ulfra/monitor"
	"github.com/ulfra/ulfra/salvage/backlog"
	"github.com/ulfra/ulfra/veto"
)

// MaxFlows is how many destinations are followed at once.
const MaxFlows = 1024

const (
	// failTime is about how long a frame takes to fail, and so how long before its first failure a link has been losing packets.
	failTime = 30 * time.Millisecond
	// A flow with no packet for so long has ended.
	flowEnds = 30 * time.Second
	// recentPackets give a flow's rate.
	recentPackets = 8
)

// silence is one of a link.
type silence struct {
	link         mesh.Link
	began, ended time.Time
	wentDown     bool
	otherLinks   int // that were up
	record       *control.Failure
}

// flow is the packets for one destination.
type flow struct {
	link    mesh.Link
	relayed bool
	recent  [recentPackets]time.Time // the newest first

	caught   *silence
	interval time.Duration // between its packets until then
	// These count its packets in that silence, so far.
	sent, heard, lost, saved int
	lastHeard                time.Time
}

// Observer is owned by one goroutine.
type Observer struct {
	flows    map[netip.Addr]*flow
	silences map[mesh.Link]*silence
	unseen   map[mesh.Link]*unseen
	total    control.Estimate
	swept    time.Time
}

// New returns one that has seen nothing.
func New() *Observer {
	return &Observer{
		flows: map[netip.Addr]*flow{}, silences: map[mesh.Link]*silence{},
		unseen: map[mesh.Link]*unseen{},
	}
}

// Total returns the estimate for all links.
func (o *Observer) Total() control.Estimate { return o.total }

// IsCounting reports whether a silence is under way, or has caught a flow that has yet to find its way again.
func (o *Observer) IsCounting(now time.Time) bool {
	for _, f := range o.flows {
		if f.caught != nil && now.Sub(f.recent[0]) < flowEnds {
			return true
		}
	}
	for _, s := range o.silences {
		if now.Sub(s.began) < flowEnds {
			return true
		}
	}
	return false
}

// Link takes a link's event, with the history's record of the silence that it begins, and the number of other links that are up.
func (o *Observer) Link(now time.Time, e monitor.Event, record *control.Failure, otherLinks int) {
	s := o.silences[e.Link]
	if s == nil && record != nil && e.State != veto.Up && !e.Forgotten {
		s = &silence{link: e.Link, began: now, record: record}
		o.silences[e.Link] = s
		for _, f := range o.flows {
			if f.link == e.Link && now.Sub(f.recent[0]) < time.Second {
				o.catch(f, s)
			}
		}
	}
	if s != nil {
		s.wentDown, s.otherLinks = s.wentDown || e.State == veto.Down, otherLinks
		o.countUnseen(now, e.Link)
	}
	if s != nil && (e.State == veto.Up || e.Forgotten) {
		s.ended = now
		delete(o.silences, e.Link)
		for _, f := range o.flows {
			if f.caught == s && f.relayed && now.Sub(f.lastHeard) > time.Second {
				o.count(f, 0, f.lost-f.saved) // the nodes before this one have found another way
				f.caught = nil
			}
		}
	}
	if e.Forgotten {
		delete(o.unseen, e.Link)
	}
}

func (o *Observer) catch(f *flow, s *silence) {
	f.caught = s
	f.sent = 0
	f.heard = 0
	f.lost = 0
	f.saved = 0
	f.interval = 0
	if oldest := f.recent[recentPackets-1]; !oldest.IsZero() {
		f.interval = f.recent[0].Sub(oldest) / (recentPackets - 1)
	}
	for _, sent := range f.recent {
		if f.link == s.link && s.began.Sub(sent) < failTime {
			f.sent, f.heard = f.sent+1, f.heard+1
			o.tally(s.began, f)
		}
	}
}

// mayGoRound reports whether the node has a link besides the silent one, and the one that a relayed flow comes by.
func (f *flow) mayGoRound() bool {
	return f.caught.otherLinks > 1 || (f.caught.otherLinks == 1 && !f.relayed)
}

// heldFor is how long a packet could have waited.
var heldFor = backlog.DefaultMaxAge - backlog.Slack(backlog.DefaultMaxAge)

// tally counts a packet that has been sent or heard only once. With no other way, it is saved if it could have been held.
func (o *Observer) tally(at time.Time, f *flow) {
	s, more := f.caught, max(f.sent, f.heard, f.lost)-f.lost
	if f.mayGoRound() || at.Sub(s.began) < heldFor || !s.ended.IsZero() {
		o.count(f, more, more)
	} else {
		o.count(f, more, 0)
	}
}

// Heard takes a packet that a neighbour has sent here. With no route or no address for its next hop, the kernel drops it unseen.
func (o *Observer) Heard(now time.Time, destination netip.Addr) {
	if f := o.flows[destination]; f != nil {
		f.lastHeard = now
		if f.caught != nil && f.caught.wentDown {
			f.heard++
			o.tally(now, f)
		}
	}
}

func (o *Observer) count(f *flow, lost, saved int) {
	f.lost, f.saved = f.lost+lost, f.saved+saved
	more := control.Estimate{Lost: uint64(lost), Saved: uint64(saved)}
	o.total.Add(more)
	f.caught.record.Estimate.Add(more)
}

// Sent takes a packet that a link was given at a time. It is relayed if a neighbour had sent it here.
func (o *Observer) Sent(at time.Time, link mesh.Link, destination netip.Addr, relayed bool) {
	f := o.flow(at, destination)
	if f == nil {
		return
	}
	if s := f.caught; s != nil && (link != s.link || (!s.ended.IsZero() && at.After(s.ended))) {
		o.resume(at, f, link != s.link)
	}
	if s := o.silences[link]; s != nil && f.caught == nil {
		o.catch(f, s)
	}
	if s := f.caught; s != nil && s.began.Sub(at) < failTime {
		f.sent++
		o.tally(at, f)
	}
	copy(f.recent[1:], f.recent[:])
	f.link, f.relayed, f.recent[0] = link, relayed, at
}

// resume takes a flow's first packet over a link that works. Where its route or its neighbour's address was gone for a while, the
// kernel has dropped its packets unseen, and those that enter the mesh here are counted by its rate.
func (o *Observer) resume(at time.Time, f *flow, moved bool) {
	s := f.caught
	if pause := at.Sub(f.recent[0]); s.wentDown && !f.relayed && f.lost > 0 && f.interval > 0 && pause > 3*f.interval {
		unseen := int(pause/f.interval) - 1
		held := heldFor + at.Sub(s.ended)
		if moved || f.mayGoRound() {
			held = at.Sub(s.began) + failTime
		}
		o.count(f, unseen, max(min(f.saved+unseen, int(held/f.interval))-f.saved, 0))
	}
	if moved {
		o.count(f, 0, f.lost-f.saved) // there was another way all along
	}
	if moved && s.wentDown && s.record.ReroutedAfter == 0 {
		s.record.ReroutedAfter = control.InMilliseconds(at.Sub(s.began))
	}
	f.caught = nil
}

// flow returns nil if there is no room for another.
func (o *Observer) flow(now time.Time, destination netip.Addr) *flow {
	if now.Sub(o.swept) >= time.Second {
		o.swept = now
		maps.DeleteFunc(o.flows, func(_ netip.Addr, f *flow) bool {
			return now.Sub(f.recent[0]) > flowEnds && now.Sub(f.lastHeard) > flowEnds
		})
	}
	if o.flows[destination] == nil && len(o.flows) < MaxFlows {
		o.flows[destination] = &flow{}
	}
	return o.flows[destination]
}
