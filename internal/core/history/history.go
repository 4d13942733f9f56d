// Package history is a node's one account of its links' silences, and of what became of their packets. It has a record of each
// recent one, and the sums of all that came before. It reads no clock.
package history

import (
	"cmp"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/core/control"
	"github.com/ulfra/ulfra/internal/core/layer2"
	"github.com/ulfra/ulfra/internal/proto/ippacket"
	"github.com/ulfra/ulfra/monitor"
	"github.com/ulfra/ulfra/salvage"
	"github.com/ulfra/ulfra/salvage/backlog"
	"github.com/ulfra/ulfra/veto"
)

// Limits. Fades are kept apart from failures, so that the many cannot push out the few.
const (
	MaxEach   = 64
	MaxProbes = 32 // whose times are kept
	MaxRoutes = 8
)

// lead is by how much the steering of frames, which an overdue poll may begin, can precede a link's silence.
const lead = 250 * time.Millisecond

// History is owned by one goroutine.
type History struct {
	fades, failures []*control.Failure             // oldest first
	open            map[mesh.Link]*control.Failure // of the links that are not up
	early           map[mesh.Link]*control.Failure // of those whose frames are steered ahead of any event
	waiting         map[netip.Addr]*control.Failure
	released        map[netip.Addr]*control.Failure // in the last step
	draining        map[mesh.MAC]*control.Failure   // by the mesh destination whose frames are being sent again
	frames          []failedFrame                   // since the last call of Packets
	faults          faults
	past            past
}

type failedFrame struct {
	key mesh.Link
	control.Frame
}

// New returns an empty history.
func New() *History {
	return &History{
		faults: faults{standing: map[mesh.Link]*control.Failure{}},
		open:   map[mesh.Link]*control.Failure{}, early: map[mesh.Link]*control.Failure{},
		waiting: map[netip.Addr]*control.Failure{}, released: map[netip.Addr]*control.Failure{}, draining: map[mesh.MAC]*control.Failure{},
	}
}

// Open returns the record of a link's present silence, for an observer to add to, or nil.
func (h *History) Open(key mesh.Link) *control.Failure { return h.open[key] }

// save counts packets that have left, or with less than none takes back some that have not.
func save(f *control.Failure, now time.Time, count int) {
	f.Saved, f.LastAfter = f.Saved+count, since(f, now)
}

// earlyRecord returns one that becomes the link's record if it falls silent soon.
func (h *History) earlyRecord(now time.Time, key mesh.Link) *control.Failure {
	maps.DeleteFunc(h.early, func(_ mesh.Link, f *control.Failure) bool { return now.Sub(f.Time) > lead })
	if h.early[key] == nil {
		h.early[key] = &control.Failure{Time: now}
	}
	return h.early[key]
}

func (h *History) begin(now time.Time, key mesh.Link, n control.Neighbour) *control.Failure {
	f := h.earlyRecord(now, key)
	delete(h.early, key)
	f.Time = now
	f.Neighbour = n
	f.Verdict = control.Suspect
	f.LastAfter = 0
	for i := range f.Routes {
		f.Routes[i].After = 0
	}
	return f
}

// Interrupt says that no more will be heard of the links that are open.
func (h *History) Interrupt() {
	for key := range h.open {
		h.close(key)
	}
	clear(h.waiting)
	clear(h.draining)
	clear(h.faults.standing)
}

// Frame takes a failed frame's packet, before the event that it causes.
func (h *History) Frame(key mesh.Link, packet []byte) {
	if header, err := ippacket.Parse(packet); err == nil {
		h.frames = append(h.frames,
			failedFrame{key, control.Frame{Source: header.Source, Destination: header.Destination, Protocol: header.Protocol, Bytes: header.Length}})
	}
}

// file keeps the record of a silence or a fault that is over. The oldest of its kind makes room, and goes into the sums.
func (h *History) file(f *control.Failure) {
	list := &h.fades
	switch f.Verdict {
	case control.Down:
		list = &h.failures
	case control.Found:
		list = &h.faults.records
	default:
	}
	if len(*list) == MaxEach {
		h.past.add(*(*list)[0], time.Time{})
		*list = slices.Delete(*list, 0, 1)
	}
	*list = append(*list, f)
}

// Link takes a link's event, and returns the record of the silence that it is about, or nil.
func (h *History) Link(now time.Time, e monitor.Event, n control.Neighbour) *control.Failure {
	f := h.open[e.Link]
	if f == nil && (e.Verdict == veto.Suspected || e.Verdict == veto.Declared) {
		f = h.begin(now, e.Link, n)
		if i := slices.IndexFunc(h.frames, func(frame failedFrame) bool { return frame.key == e.Link }); i >= 0 {
			f.Frame = new(h.frames[i].Frame)
		}
		h.open[e.Link] = f
	}
	switch {
	case f == nil:
	case e.Verdict == veto.Vetoed:
		f.Verdict, f.VerdictAfter = control.Veto, since(f, now)
	case e.Verdict == veto.Declared:
		f.Verdict, f.VerdictAfter = control.Down, since(f, now)
	case e.Verdict == veto.Recovered:
		f.BackAfter = since(f, now)
	}
	// A link with no MAC address has no row, and is not heard of again.
	if f != nil && (e.State == veto.Up || e.Forgotten || !e.MAC.IsUnicast()) {
		h.attributeFrames()
		h.close(e.Link)
	}
	return f
}

func (h *History) close(key mesh.Link) {
	h.file(h.open[key])
	delete(h.open, key)
}

func since(f *control.Failure, now time.Time) control.Milliseconds {
	return control.InMilliseconds(now.Sub(f.Time))
}

// Probe notes one that was sent before the verdict.
func (h *History) Probe(now time.Time, key mesh.Link) {
	if f := h.open[key]; f != nil && f.Verdict == control.Suspect {
		f.Probes++
		if f.Probes <= MaxProbes {
			f.ProbesAfter = append(f.ProbesAfter, since(f, now))
		}
	}
}

func (h *History) attributeFrames() {
	for _, frame := range h.frames {
		h.blame(frame.Destination, frame.key)
	}
}

// blame keeps to the first failure that a backlog met, since that is what it waits on.
func (h *History) blame(destination netip.Addr, key mesh.Link) {
	if f := h.open[key]; f != nil && (h.waiting[destination] == nil || h.waiting[destination].Verdict == control.Veto) {
		h.waiting[destination] = f
	}
}

// Packets takes salvage's work, after the links' events of the same step.
func (h *History) Packets(now time.Time, work salvage.Work, held *salvage.Manager, links *monitor.Monitor) {
	h.attributeFrames()
	h.frames = nil
	clear(h.released)
	if len(h.open) > 0 {
		for _, w := range held.Waits() {
			h.blame(w.Destination, links.LinkOf(w.Hop))
		}
	}
	for _, r := range work.Releases {
		if f := h.waiting[r.Destination]; f != nil {
			save(f, now, 1)
			h.released[r.Destination] = f
			if via := r.Way.Via.Address; !slices.Contains(f.Addresses, via) {
				reroute(f, now, r.Destination.String(), via.String())
			}
		}
	}
	for _, d := range work.Drops {
		if header, _ := ippacket.Parse(d.Data); h.waiting[header.Destination] != nil {
			lose(h.waiting[header.Destination], now, d.Reason, 1)
		}
	}
	maps.DeleteFunc(h.waiting, func(destination netip.Addr, _ *control.Failure) bool { return !held.HasBacklog(destination) })
}

// Unsent takes back the packets of the last step that were released, but could not be sent.
func (h *History) Unsent(now time.Time, destinations []netip.Addr) {
	for _, destination := range destinations {
		if f := h.released[destination]; f != nil {
			save(f, now, -1)
			lose(f, now, backlog.Refused, 1)
		}
	}
}

// Frames takes what a step has done with the frames of a path at layer 2, before the links' events of the same step.
func (h *History) Frames(now time.Time, o layer2.Outcome) {
	f := cmp.Or(h.open[o.Via], h.draining[o.Destination])
	delete(h.draining, o.Destination)
	if f == nil || f.Verdict == "" {
		f = h.earlyRecord(now, o.Via)
	}
	if !o.Ended {
		h.draining[o.Destination] = f
	}
	if o.Released > 0 {
		save(f, now, o.Released)
	}
	lose(f, now, backlog.Purged, o.Purged)
	lose(f, now, backlog.Expired, o.Expired)
	lose(f, now, backlog.Late, o.Late)
}

// Move takes the new way that a link's packets for a destination have been given.
func (h *History) Move(now time.Time, from mesh.Link, destination, via string) {
	f := h.open[from]
	if f == nil {
		f = h.earlyRecord(now, from)
	}
	reroute(f, now, destination, via)
}

func reroute(f *control.Failure, now time.Time, destination, via string) {
	if len(f.Routes) < MaxRoutes &&
		!slices.ContainsFunc(f.Routes, func(r control.NewRoute) bool { return r.Destination == destination && r.NextHop == via }) {
		f.Routes = append(f.Routes, control.NewRoute{Destination: destination, NextHop: via, After: since(f, now)})
	}
}

func lose(f *control.Failure, now time.Time, why backlog.Reason, count int) {
	if count == 0 || !why.IsLoss() {
		return
	}
	if f.LostBy == nil {
		f.LostBy = map[string]int{}
	}
	f.Lost, f.LastAfter = f.Lost+count, since(f, now)
	f.LostBy[why.String()] += count
}

// records returns copies of all, oldest first.
func (h *History) records() []control.Failure {
	all := slices.Concat(h.fades, h.failures, h.faults.records, slices.Collect(maps.Values(h.open)))
	list := make([]control.Failure, len(all))
	for i, f := range all {
		list[i] = *f
		list[i].LostBy, list[i].Routes = maps.Clone(f.LostBy), slices.Clone(f.Routes)
	}
	sortByTime(list)
	return list
}

func sortByTime(records []control.Failure) {
	slices.SortStableFunc(records, func(a, b control.Failure) int { return a.Time.Compare(b.Time) })
}
