// Package observe estimates what links' silences have cost a node on which ulfrad only looks on, and how much of that it would have saved.
// It goes by the packets that were given to a silent link, and reads no clock.
package observe

import (
	"maps"
	"net/netip"
	"time"

	"github.com/ulfra/ulfra/internal/control"
	"github.com/ulfra/ulfra/monitor"
	"github.com/ulfra/ulfra/salvage"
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
	link         monitor.Key
	began, ended time.Time
	wentDown     bool
	record       *control.Failure
}

// flow is the packets for one destination.
type flow struct {
	link    monitor.Key
	relayed bool
	recent  [recentPackets]time.Time // the newest first

	caught      *silence
	interval    time.Duration // between its packets until then
	lost, saved int           // in that silence, so far
}

// Observer is owned by one goroutine.
type Observer struct {
	flows    map[netip.Addr]*flow
	silences map[monitor.Key]*silence
	links    map[monitor.Key]*control.Observed
	total    control.Estimate
	swept    time.Time
}

// New returns one that has seen nothing.
func New() *Observer {
	return &Observer{flows: map[netip.Addr]*flow{}, silences: map[monitor.Key]*silence{}, links: map[monitor.Key]*control.Observed{}}
}

// Total returns the estimate for all links.
func (o *Observer) Total() control.Estimate { return o.total }

// Of returns what is known of a link.
func (o *Observer) Of(link monitor.Key) *control.Observed {
	if o.links[link] == nil {
		return &control.Observed{}
	}
	return new(*o.links[link])
}

// Link takes a link's event, with the history's record of the silence that it begins.
func (o *Observer) Link(now time.Time, e monitor.Event, record *control.Failure) {
	s := o.silences[e.Key]
	if s == nil && record != nil && e.State != veto.Up && !e.Forgotten {
		s = &silence{link: e.Key, began: now, record: record}
		o.silences[e.Key], o.links[e.Key] = s, o.Of(e.Key)
		for _, f := range o.flows {
			if f.link == e.Key && now.Sub(f.recent[0]) < time.Second {
				o.catch(f, s)
			}
		}
	}
	if s != nil {
		s.wentDown = s.wentDown || e.State == veto.Down
	}
	if s != nil && (e.State == veto.Up || e.Forgotten) {
		s.ended = now
		delete(o.silences, e.Key)
	}
	if e.Forgotten {
		delete(o.links, e.Key)
	}
}

func (o *Observer) catch(f *flow, s *silence) {
	f.caught, f.lost, f.saved, f.interval = s, 0, 0, 0
	if oldest := f.recent[recentPackets-1]; !oldest.IsZero() {
		f.interval = f.recent[0].Sub(oldest) / (recentPackets - 1)
	}
	for _, sent := range f.recent {
		if f.link == s.link && s.began.Sub(sent) < failTime {
			o.count(f, 1, 1)
		}
	}
}

func (o *Observer) count(f *flow, lost, saved int) {
	f.lost, f.saved = f.lost+lost, f.saved+saved
	more := control.Estimate{Lost: uint64(lost), Saved: uint64(saved)}
	o.total.Add(more)
	f.caught.record.Estimate.Add(more)
	if l := o.links[f.caught.link]; l != nil {
		l.Estimate.Add(more)
	}
}

// Sent takes a packet that a link was given at a time. It is relayed if a neighbour had sent it here.
func (o *Observer) Sent(at time.Time, link monitor.Key, destination netip.Addr, relayed bool) {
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
		// Packets can be held for their lifetime. A relay's upstream has another way, if it stops sending them.
		o.count(f, 1, map[bool]int{true: 1}[relayed || at.Sub(s.began) < salvage.DefaultLifetime])
	}
	copy(f.recent[1:], f.recent[:])
	f.link, f.relayed, f.recent[0] = link, relayed, at
}

// resume takes a flow's first packet over a link that works. Where its route or its neighbour's address was gone for a while, the
// kernel has dropped its packets unseen, and they are counted by its rate. Those of a relayed flow may have gone another way.
func (o *Observer) resume(at time.Time, f *flow, moved bool) {
	s := f.caught
	if pause := at.Sub(f.recent[0]); s.wentDown && !f.relayed && f.lost > 0 && f.interval > 0 && pause > 3*f.interval {
		unseen := int(pause/f.interval) - 1
		held := salvage.DefaultLifetime + at.Sub(s.ended)
		if moved {
			held = at.Sub(s.began) + failTime
		}
		o.count(f, unseen, max(min(f.saved+unseen, int(held/f.interval))-f.saved, 0))
	}
	if moved {
		o.count(f, 0, f.lost-f.saved) // there was another way all along
	}
	if l := o.links[s.link]; moved && s.wentDown && l != nil && s.record.ReroutedAfter == 0 {
		s.record.ReroutedAfter = control.InMilliseconds(at.Sub(s.began))
		l.Reroutes++
		l.ReroutedAfter += (s.record.ReroutedAfter - l.ReroutedAfter) / control.Milliseconds(l.Reroutes)
	}
	f.caught = nil
}

// flow returns nil if there is no room for another.
func (o *Observer) flow(now time.Time, destination netip.Addr) *flow {
	if now.Sub(o.swept) >= time.Second {
		o.swept = now
		maps.DeleteFunc(o.flows, func(_ netip.Addr, f *flow) bool { return now.Sub(f.recent[0]) > flowEnds })
	}
	if o.flows[destination] == nil && len(o.flows) < MaxFlows {
		o.flows[destination] = &flow{}
	}
	return o.flows[destination]
}
