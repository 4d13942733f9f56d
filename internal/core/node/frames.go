package node

import (
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/base/deadline"
	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/core/control"
	"github.com/ulfra/ulfra/internal/core/layer2"
	"github.com/ulfra/ulfra/monitor"
)

// This file has what the two meshes at layer 2 share.

func (n *Node) takeHeldFrame(now time.Time, f layer2.Frame) {
	if n.profile.Layer == Batman {
		n.takeBatmanFrame(now, f)
	} else if m := n.meshPoint(f.To.Interface); m != nil {
		m.Take(now, f)
	}
}

// stepFrames returns the rules that the paths need.
func (n *Node) stepFrames(now time.Time, links monitor.Work, troubled []mesh.Link) []layer2.Rule {
	if n.profile.Layer == Batman {
		return n.stepBatman(now, links, troubled)
	}
	return n.stepMeshPoints(now, links.Events)
}

func (n *Node) takeFrames(now time.Time, work layer2.Work) {
	n.out.Packets.Frames = append(n.out.Packets.Frames, work.Frames...)
	for _, o := range work.Outcomes {
		n.history.Frames(now, o)
	}
}

func (n *Node) stateSteering(now time.Time, rules []layer2.Rule) {
	if n.load.isAside {
		rules = slices.DeleteFunc(rules, func(r layer2.Rule) bool { return r.Detour == (mesh.Link{}) })
	}
	if n.profile.Steers && n.state.Steering.Set(now, append(rules, n.guardRules()...)) {
		n.restate = true
	}
}

func (n *Node) reportMove(now time.Time, kind control.EventKind, m layer2.Move) {
	if m.Ending == "" {
		n.history.Move(now, m)
	}
	n.report(control.Event{Time: now, Kind: kind, Neighbour: n.describeKey(m.To), Path: m.Destination.String(), Reason: string(m.Ending), After: control.InMilliseconds(m.After)})
}

func (n *Node) framesDeadline() time.Time {
	at := deadline.Earliest(n.batman.Deadline(), n.state.Steering.Deadline())
	for _, m := range n.meshPoints {
		at = deadline.Earliest(at, m.Deadline())
	}
	return at
}
