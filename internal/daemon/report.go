package daemon

import (
	"context"
	"log/slog"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/control"
	"github.com/ulfra/ulfra/internal/node"
	"github.com/ulfra/ulfra/monitor"
	"github.com/ulfra/ulfra/salvage"
	"github.com/ulfra/ulfra/veto"
)

var eventKinds = map[veto.Verdict]control.EventKind{
	veto.Suspected: control.Suspect, veto.Vetoed: control.Veto, veto.Declared: control.Down, veto.Recovered: control.Up,
}

// report tells watchers, the history and the log what the work was.
func (d *daemon) report(now time.Time, work node.Work) {
	for _, e := range work.Links {
		if e.Verdict != veto.Unchanged || e.Forgotten {
			d.history.Link(now, e, d.neighbour(e.Link))
		}
		kind, told := eventKinds[e.Verdict]
		if !told {
			continue
		}
		event := control.Event{Time: now, Kind: kind, Neighbour: d.neighbour(e.Link)}
		if e.Was != veto.Up {
			event.After = control.InMilliseconds(e.Lasted)
		}
		d.control.Publish(event)
		level := slog.LevelDebug
		if kind == control.Down || kind == control.Up {
			level = slog.LevelInfo
		}
		d.log.Log(context.Background(), level, "link "+string(kind), "interface", event.Interface, "neighbour", event.MAC, "addresses", event.Addresses)
	}
	for _, p := range work.Probes {
		d.history.Probe(now, p.Key)
	}
	d.history.Packets(now, work.Work, d.node.Salvage, d.node.Monitor)
	for _, c := range work.Paths.Changes {
		event := control.Event{Time: now, Kind: control.Detour, Route: c.Route.Prefix, Reason: string(c.Ending), After: control.InMilliseconds(c.Lasted)}
		if event.Interface, event.Addresses = d.device(c.Via.Interface).name, []netip.Addr{c.Via.Address}; c.Ending != "" {
			event.Kind = control.Return
		}
		d.control.Publish(event)
	}
	for _, s := range work.Bridges.Begun {
		via := control.Neighbour{Interface: d.device(s.Via.Interface).name, Addresses: []netip.Addr{s.Via.Address}}
		d.control.Publish(control.Event{Time: now, Kind: control.Bridge, Destination: s.Destination, Neighbour: via})
	}
	for _, q := range work.Drained {
		d.control.Publish(control.Event{Time: now, Kind: control.Release, Destination: q.Destination, Count: q.Packets, After: control.InMilliseconds(q.Lasted)})
	}
	dropped := map[salvage.Reason]int{}
	for _, drop := range work.Drops {
		dropped[drop.Reason]++
	}
	for _, why := range slices.Sorted(maps.Keys(dropped)) {
		d.control.Publish(control.Event{Time: now, Kind: control.Drop, Count: dropped[why], Reason: why.String()})
	}
}

func (d *daemon) neighbour(l monitor.Link) control.Neighbour {
	n := control.Neighbour{Interface: d.device(l.Interface).name, Addresses: append([]netip.Addr{}, l.Addresses...)}
	slices.SortFunc(n.Addresses, netip.Addr.Compare)
	if l.MAC.IsUnicast() {
		n.MAC = l.MAC.String()
	}
	return n
}
