// Package flight records what a node's link monitor is told, and plays that again. It keeps the stretches of time in which
// links had trouble, each with the monitor as it was at the start. So a stretch from hours ago replays as exactly as the last.
package flight

import (
	"maps"
	"slices"
	"time"

	"github.com/ulfra/ulfra/driverhooks/feedback"
	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/monitor"
	"github.com/ulfra/ulfra/veto"
)

// Limits of the recording.
const (
	// StretchInputs ends a stretch, at the next step.
	StretchInputs = 1024
	// MaxBytes is about what all but the present stretch may take.
	MaxBytes = 384 << 10
	// These are about the sizes of an input, and of a link in a snapshot.
	inputBytes, linkBytes = 56, 900
)

// Stretch is a time of unbroken recording.
type Stretch struct {
	Start    monitor.Snapshot `json:"start"`
	NextHops []Input          `json:"next_hops,omitempty"`
	Inputs   []Input          `json:"inputs"`
	Events   []Event          `json:"events"`
	// Follows is set if it began as the one before it ended.
	Follows bool `json:"follows,omitempty"`
}

func (s Stretch) has(verdict string) bool {
	return slices.ContainsFunc(s.Events, func(e Event) bool { return e.Verdict == verdict })
}

// Recorder is a monitor that records. The settings that it has no method for must be made before Start.
type Recorder struct {
	player
	past    []Stretch
	present Stretch
}

// New returns one, as monitor.New does.
func New(lfn veto.Timeout, isNextHop func(mesh.Hop) bool) *Recorder {
	r := &Recorder{player: player{nextHops: map[mesh.Hop]bool{}}}
	r.Monitor = monitor.New(lfn, func(hop mesh.Hop) bool {
		is := isNextHop(hop)
		if is != r.nextHops[hop] {
			_, _ = r.record(r.began, Input{Kind: nextHop, Interface: int32(hop.Interface), Address: hop.Address, Flag: is})
		}
		return is
	})
	return r
}

// Start begins a stretch.
func (r *Recorder) Start(now time.Time) {
	r.began, r.present = now, Stretch{Start: r.Snapshot(now), Inputs: r.present.Inputs[:0], Follows: r.present.Follows}
	maps.DeleteFunc(r.nextHops, func(hop mesh.Hop, is bool) bool { return !is || r.LinkOf(hop) == mesh.Link{} })
	for hop := range r.nextHops {
		r.present.NextHops = append(r.present.NextHops, Input{Kind: nextHop, Interface: int32(hop.Interface), Address: hop.Address, Flag: true})
	}
}

// record notes an input after the monitor has had it, and so after any answer that it has needed of the routes.
func (r *Recorder) record(now time.Time, in Input) (monitor.Work, error) {
	in.At = now.Sub(r.began)
	work, err := r.tell(in)
	if !r.isRepeat(in) {
		r.present.Inputs = append(r.present.Inputs, in)
	}
	return work, err
}

// isRepeat reports whether an input changes nothing more.
// A batch of packets repeats a few of one time, and so does a whole table of routes.
func (r *Recorder) isRepeat(in Input) bool {
	for i := len(r.present.Inputs) - 1; i >= 0 && in.isUse(); i-- {
		switch earlier := r.present.Inputs[i]; {
		case earlier == in:
			return true
		case earlier.At != in.At || !earlier.isUse():
			return false
		}
	}
	return false
}

// Step implements that of the monitor.
func (r *Recorder) Step(now time.Time) monitor.Work {
	work, _ := r.record(now, Input{Kind: step})
	r.present.Events = appendEvents(r.present.Events, now.Sub(r.began), work)
	if len(r.present.Inputs) >= StretchInputs {
		r.keep()
		r.Start(now)
	}
	return work
}

// keep makes room at the cost of the oldest stretch with no failure in it, so that the many fades cannot push out the few failures.
func (r *Recorder) keep() {
	if len(r.present.Events) == 0 {
		r.present.Follows = false
		return
	}
	r.past, r.present = append(r.past, r.present), Stretch{Follows: true}
	for len(r.past) > 0 && size(r.past) > MaxBytes {
		i := max(slices.IndexFunc(r.past[:len(r.past)-1], func(s Stretch) bool { return !s.has(Down) }), 0)
		r.past = slices.Delete(r.past, i, i+1)
		if i < len(r.past) {
			r.past[i].Follows = false
		} else {
			r.present.Follows = false
		}
	}
}

func size(stretches []Stretch) (bytes int) {
	for _, s := range stretches {
		bytes += cap(s.Inputs)*inputBytes + s.Start.Links()*linkBytes
	}
	return bytes
}

// Stretches returns the recording, oldest first. Later calls do not change it.
func (r *Recorder) Stretches() []Stretch {
	present := r.present
	present.Inputs, present.Events = slices.Clone(present.Inputs), slices.Clone(present.Events)
	return append(slices.Clone(r.past), present)
}

func (r *Recorder) onLink(now time.Time, kind Kind, link mesh.Link) {
	_, _ = r.record(now, Input{Kind: kind, Interface: int32(link.Interface), MAC: MAC(link.MAC)})
}

func onHop(kind Kind, hop mesh.Hop) Input {
	return Input{Kind: kind, Interface: int32(hop.Interface), Address: hop.Address}
}

// Feedback implements that of the monitor, as do all the methods that follow.
func (r *Recorder) Feedback(e feedback.Event) {
	_, _ = r.record(e.Time, Input{
		Kind: Kind(e.Kind), Interface: int32(e.Interface), MAC: MAC(e.Neighbour), Flag: e.Probe,
		InHand: e.Packet != nil, Method: e.Method, Value: max(e.Late, e.Interval),
	})
}

func (r *Recorder) Carried(now time.Time, link mesh.Link)       { r.onLink(now, carried, link) }
func (r *Recorder) Follow(now time.Time, link mesh.Link)        { r.onLink(now, follow, link) }
func (r *Recorder) Confirmed(now time.Time, link mesh.Link)     { r.onLink(now, confirmed, link) }
func (r *Recorder) TroubleNearby(now time.Time, link mesh.Link) { r.onLink(now, nearby, link) }
func (r *Recorder) FewRetries(now time.Time, link mesh.Link)    { r.onLink(now, fewRetries, link) }
func (r *Recorder) Filled(now time.Time, link mesh.Link)        { r.onLink(now, filled, link) }
func (r *Recorder) Unanswering(now time.Time, link mesh.Link)   { r.onLink(now, unanswering, link) }
func (r *Recorder) Meet(now time.Time, link mesh.Link)          { r.onLink(now, meet, link) }
func (r *Recorder) WantedLink(now time.Time, link mesh.Link)    { r.onLink(now, wanted, link) }
func (r *Recorder) Active(now time.Time, hop mesh.Hop)          { r.Carried(now, r.LinkOf(hop)) }
func (r *Recorder) Wanted(now time.Time, hop mesh.Hop)          { r.WantedLink(now, r.LinkOf(hop)) }
func (r *Recorder) Unresolved(now time.Time, hop mesh.Hop) {
	_, _ = r.record(now, onHop(unresolved, hop))
}

func (r *Recorder) Logged(now time.Time, link mesh.Link, heard time.Time) {
	_, _ = r.record(now, Input{Kind: logged, Interface: int32(link.Interface), MAC: MAC(link.MAC), Value: min(now.Sub(heard), time.Minute)})
}

func (r *Recorder) InterfaceDown(now time.Time, iface int) {
	r.onLink(now, interfaceDown, mesh.Link{Interface: iface})
}

func (r *Recorder) SetLFN(lfn veto.Timeout) {
	_, _ = r.record(r.began, Input{Kind: setLFN, Value: time.Duration(lfn)})
}

func (r *Recorder) Routed(now time.Time, hop mesh.Hop) {
	if r.LinkOf(hop) != (mesh.Link{}) {
		_, _ = r.record(now, onHop(routed, hop))
	}
}

func (r *Recorder) Stalled(now time.Time, lasted time.Duration) {
	_, _ = r.record(now, Input{Kind: stalled, Value: lasted})
}

func (r *Recorder) Resolved(now time.Time, hop mesh.Hop, mac mesh.MAC, isConfirmed bool) {
	in := onHop(resolved, hop)
	in.MAC, in.Flag = MAC(mac), isConfirmed
	_, _ = r.record(now, in)
}

func (r *Recorder) Watch(now time.Time, hop mesh.Hop, idle bool, lasts time.Duration) error {
	in := onHop(watch, hop)
	in.Flag, in.Value = idle, lasts
	_, err := r.record(now, in)
	return err
}

// Replay returns the events that each stretch brings. With an lfn, that stands in for the node's own on every link.
func Replay(stretches []Stretch, lfn *veto.Timeout) (events [][]Event) {
	var p player
	for _, s := range stretches {
		last := p.Monitor
		p.nextHops = map[mesh.Hop]bool{}
		p.Monitor, p.began = s.Start.Restore(func(hop mesh.Hop) bool { return p.nextHops[hop] })
		if lfn != nil && s.Follows && last != nil {
			p.Monitor = last // its verdicts are no longer those of the snapshot
		}
		var brought []Event
		for _, in := range slices.Concat(s.NextHops, s.Inputs) {
			if lfn != nil && in.Interface != 0 {
				p.SetInterfaceLFN(int(in.Interface), *lfn)
			}
			work, _ := p.tell(in) // an order that was refused then is refused again
			brought = appendEvents(brought, in.At, work)
		}
		events = append(events, brought)
	}
	return events
}
