package node

import (
	"net"
	"net/netip"
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/core/control"
	"github.com/ulfra/ulfra/monitor"
	"github.com/ulfra/ulfra/plugin"
	"github.com/ulfra/ulfra/veto"
)

// This file tells the watchers and the history what a step has done.

var eventKinds = map[veto.Verdict]control.EventKind{
	veto.Suspected: control.Suspect, veto.Vetoed: control.Veto, veto.Declared: control.Down, veto.Recovered: control.Up,
}

func (w *watch) report(e control.Event) { w.news.Reports = append(w.news.Reports, e) }

// reportLinks also gives each event to the plane, once the history has it.
func (w *watch) reportLinks(now time.Time, work monitor.Work, each func(time.Time, monitor.Event)) {
	for _, e := range work.Events {
		var record *control.Failure
		if e.Verdict != veto.Unchanged || e.Forgotten {
			record = w.history.Link(now, e, w.describeRow(e.Row))
			w.followSilence(now, e, record)
		}
		each(now, e)
		if e.Forgotten {
			delete(w.sentPackets, e.Link)
		}
		if kind, shown := eventKinds[e.Verdict]; shown {
			event := control.Event{Time: now, Kind: kind, Neighbour: w.describeRow(e.Row)}
			if record != nil {
				event.After = max(record.VerdictAfter, record.BackAfter)
			}
			w.report(event)
		}
	}
	w.nameFailures(now, work.Events)
	for _, p := range work.Probes {
		w.history.Probe(now, p.Link)
	}
}

func (w *watch) busLink(now time.Time, e monitor.Event) plugin.Link {
	link := plugin.Link{Interface: e.Interface, Addresses: e.Addresses, State: plugin.Forgotten, Marginal: e.Marginal}
	outlook := w.outlook(e.Link)
	link.Faulty = w.faults.avoided[e.Link]
	link.Cost, link.Receding = outlook.Cost, outlook.Receding
	if !e.Forgotten {
		link.State = [...]plugin.LinkState{veto.Up: plugin.Up, veto.Suspect: plugin.Suspect, veto.Down: plugin.Down}[e.State]
	}
	if e.State == veto.Suspect {
		link.Timeout = max(e.Deadline.Sub(now), 0)
	}
	if e.MAC.IsUnicast() {
		link.MAC = net.HardwareAddr(e.MAC[:])
	}
	return link
}

func detourKind(ended bool) control.EventKind {
	if ended {
		return control.Return
	}
	return control.Detour
}

func (w *watch) describeRow(l monitor.Row) control.Neighbour {
	d := control.Neighbour{Interface: w.profile.Name(l.Interface), Addresses: append([]netip.Addr{}, l.Addresses...)}
	slices.SortFunc(d.Addresses, netip.Addr.Compare)
	if l.MAC.IsUnicast() && l.MAC != mesh.TunnelEnd {
		d.MAC = l.MAC.String()
	}
	return d
}

func (w *watch) describeLink(link mesh.Link) control.Neighbour {
	return control.Neighbour{Interface: w.profile.Name(link.Interface), MAC: link.MAC.String()}
}

func (w *watch) describeHop(hop mesh.Hop) control.Neighbour {
	return control.Neighbour{Interface: w.profile.Name(hop.Interface), Addresses: []netip.Addr{hop.Address}}
}
