package node

import (
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/core/control"
	"github.com/ulfra/ulfra/internal/core/layer2"
	"github.com/ulfra/ulfra/monitor"
)

// This file has what the planes at layer 2 share.

func (r *rescuer) sendFrames(now time.Time, work layer2.Work) {
	r.packets.Frames = append(r.packets.Frames, work.Frames...)
	for _, o := range work.Outcomes {
		r.history.Frames(now, o)
	}
}

// steer states the rules for the kernel. A node that stands aside keeps only those that hold nothing.
func (r *rescuer) steer(now time.Time, rules []layer2.Rule) {
	if r.load.isAside {
		rules = slices.DeleteFunc(rules, func(rule layer2.Rule) bool { return rule.Detour == (mesh.Link{}) })
	}
	if r.profile.Steers && r.wanted.Steering.Set(now, rules) {
		r.restate = true
	}
}

func (r *rescuer) reportMove(now time.Time, kind control.EventKind, m layer2.Move) {
	if m.Ending == "" {
		r.history.Move(now, m.Path.Via, m.Path.Destination.String(), m.Via.MAC.String())
	}
	r.report(control.Event{
		Time: now, Kind: kind, Neighbour: r.describeLink(m.Via), Path: m.Path.Destination.String(),
		Reason: string(m.Ending), After: control.InMilliseconds(m.Lasted),
	})
}

func (r *rescuer) publishLink(now time.Time, e monitor.Event) { r.publish(r.busLink(now, e)) }

func (r *rescuer) followsFrames(now time.Time) bool {
	return r.receipts.IsWatching(now) || len(r.wanted.Steering.Rules) > 0
}
