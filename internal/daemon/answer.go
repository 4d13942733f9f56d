package daemon

import (
	"cmp"
	"fmt"
	"time"

	"github.com/ulfra/ulfra/internal/core/control"
	"github.com/ulfra/ulfra/internal/core/node"
	"github.com/ulfra/ulfra/plugin"
)

// inLoop has the loop make a call, and reports whether it has. It does not once the daemon is stopping.
func (d *daemon) inLoop(call func()) bool {
	done := make(chan struct{})
	select {
	case d.questions <- func() { call(); close(done) }:
		<-done
		return true
	case <-d.closed:
		return false
	}
}

// answer serves a request, from outside the loop.
func (d *daemon) answer(request control.Request) control.Reply {
	stopping := control.Reply{Error: "ulfrad is starting afresh; ask again"}
	if request.Command == control.GetPaths && d.host.Profile().Layer == node.Batman {
		d.host.ReadOriginators()
	}
	var reply control.Reply
	if !d.inLoop(func() { reply = d.reply(request) }) {
		return stopping
	}
	d.host.AddSignals(reply.Links)
	if d.routing.Describe(d.alive, &reply) != nil {
		return stopping
	}
	return reply
}

// reply runs in the loop.
func (d *daemon) reply(request control.Request) control.Reply {
	switch request.Command {
	case control.GetStatus:
		return control.Reply{Status: d.status()}
	case control.GetLinks:
		return control.Reply{Links: d.node.Links(time.Now())}
	case control.GetRoutes:
		return control.Reply{Routes: d.node.Routes(time.Now())}
	case control.GetPaths:
		if d.host.Profile().Layer == node.IP {
			return control.Reply{Error: "mesh paths are for routing hwmp and batman; see routes"}
		}
		return control.Reply{Paths: d.node.Paths(d.host.MeshTables)}
	case control.GetStats:
		return control.Reply{Stats: d.stats()}
	case control.GetLFN:
		return control.Reply{LFN: d.node.LFN()}
	case control.GetRecording:
		return control.Reply{Recording: d.node.Recording()}
	case control.CutLink:
		if err := d.cut(request.Cut); err != nil {
			return control.Reply{Error: err.Error()}
		}
		return control.Reply{}
	case control.SetHandoff:
		return d.handoff(node.Handoff(*cmp.Or(request.Handoff, &control.Handoff{})))
	default:
		return control.Reply{Error: fmt.Sprintf("unknown command %q", request.Command)}
	}
}

// handoff replies only after a turn, since the caller's next step counts on the copies.
func (d *daemon) handoff(h node.Handoff) control.Reply {
	d.handle(h)
	for _, r := range d.turn().News.Refusals {
		if _, isOurs := r.Input.(node.Handoff); isOurs {
			return control.Reply{Error: r.Cause.Error()}
		}
	}
	return control.Reply{}
}

func (d *daemon) status() *control.Status {
	s := d.node.Status()
	d.host.AddStatus(s)
	s.BusClients = d.busStats().Clients
	if !d.config.Routing.HasAdapter() {
		s.Adapter = nil
	}
	for i, mac := range d.mesh.MACs {
		s.Interfaces[i].MAC = mac
	}
	return s
}

func (d *daemon) stats() *control.Stats {
	s, bus := d.node.Stats(), d.busStats()
	d.host.AddStats(s)
	s.Bus = control.BusStats{Denied: bus.Denied, Malformed: bus.Malformed, Resyncs: bus.Resyncs}
	return s
}

func (d *daemon) busStats() (stats plugin.ServerStats) {
	if d.isCompanion {
		return stats
	}
	return d.bus.Stats()
}
