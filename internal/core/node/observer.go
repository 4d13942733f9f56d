package node

import (
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/base/deadline"
	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/core/layer2/batman"
	"github.com/ulfra/ulfra/internal/core/observe"
	"github.com/ulfra/ulfra/internal/core/receipt"
	"github.com/ulfra/ulfra/monitor"
	"github.com/ulfra/ulfra/veto"
)

// observer is the plane of a node that only looks on, and estimates what ulfra could have saved. It has the watch and nothing
// else, so it cannot hold a packet, change a route, send a message or tell routing. Nor can it have the kernel check a
// silent neighbour's address, which would make that neighbour's traffic wait for ARP when the link is back.
type observer struct {
	*watch
	estimates *observe.Observer
	heard     receipt.Digests // tells the packets that the node has relayed from its own
}

func newObserver(w *watch) *observer { return &observer{watch: w, estimates: observe.New()} }

func (o *observer) take(now time.Time, input Input) {
	switch in := input.(type) {
	case Traffic:
		o.pollIfDue(now, o.countTraffic(now, in), in.Rung)
	case Logs:
		o.readLogs(now, in, func(link mesh.Link) mesh.Link { return link })
	default:
		o.watch.take(now, in)
	}
}

func (o *observer) countTraffic(now time.Time, t Traffic) *use {
	if t.Rung && o.isDown(t.Link) {
		o.links.WantedLink(now, t.Link) // nothing else would show when its packets arrive again
	}
	return o.count(now, t, false)
}

// readLogs counts their packets, in their order, and keeps none. linkFor returns the link that a packet for a station has taken.
func (o *observer) readLogs(now time.Time, logs Logs, linkFor func(station mesh.Link) mesh.Link) {
	o.logsRead = now
	for _, log := range logs {
		for _, h := range log.Heard {
			o.heard.Add(h)
		}
		for sent, heard := log.Sent, log.Arrivals; len(sent)+len(heard) > 0; {
			if len(sent) == 0 || (len(heard) > 0 && !sent[0].At.Before(heard[0].At)) {
				o.estimates.Heard(heard[0].At, heard[0].Destination)
				heard = heard[1:]
				continue
			}
			s := sent[0]
			if d, parsed := receipt.DigestOf(s.Packet); parsed {
				link := linkFor(mesh.Link{Interface: log.Interface, MAC: s.To})
				o.estimates.Sent(s.At, link, receipt.EndsOf(s.Packet).Destination, o.heard.Has(d.Sum))
			}
			sent = sent[1:]
		}
	}
}

func (o *observer) step(now time.Time, verdicts monitor.Work) {
	if changesLinks(verdicts) {
		o.findTroubled(func(l monitor.Row) veto.State { return l.State })
	}
	o.readings.Logs = o.readings.Logs || deadline.Due(o.deadline(), now)
	o.reportLinks(now, verdicts, o.observeLink)
}

func (o *observer) observeLink(now time.Time, e monitor.Event) {
	others := 0
	if e.Verdict != veto.Unchanged {
		others = o.otherNeighbours(e.Link)
	}
	if e.Verdict != veto.Unchanged || e.Forgotten {
		o.estimates.Link(now, e, o.history.Open(e.Link), others)
	}
}

// otherNeighbours counts those that are not known to be silent.
// One that has had no traffic has no link yet, and shows only as a route's next hop.
func (o *observer) otherNeighbours(silent mesh.Link) int {
	links := len(slices.DeleteFunc(o.links.Rows(), func(l monitor.Row) bool { return l.Link == silent || l.State != veto.Up }))
	hops := map[int]int{} // by the address's length, since a neighbour may have one of each family
	for hop := range o.table.NextHops() {
		if link := o.links.LinkOf(hop); link == silent || o.links.State(link) == veto.Up {
			hops[hop.Address.BitLen()]++
		}
	}
	return max(links, hops[32]-1, hops[128]-1)
}

func (*observer) flush(time.Time) {}

// deadline is that of the next reading of the logs. The packets that come for a route that is gone are counted, and ring no bell.
func (o *observer) deadline() time.Time {
	if len(o.sensing.Log.Interfaces) == 0 || !o.estimates.IsCounting(o.logsRead) {
		return time.Time{}
	}
	return o.logsRead.Add(busyReading)
}

func (o *observer) followsPackets(now time.Time) bool { return o.estimates.IsCounting(now) }

func (o *observer) describe(a answer) {
	if a.stats != nil {
		a.stats.Estimate = o.estimates.Total()
	}
}

// batmanObserver is the observer of a mesh of batman-adv.
type batmanObserver struct {
	*observer
	lookout *batmanLookout
}

func newBatmanObserver(w *watch) *batmanObserver {
	return &batmanObserver{newObserver(w), newBatmanLookout(w, batman.Config{})}
}

func (o *batmanObserver) take(now time.Time, in Input) { o.lookout.take(now, in, o.observer.take) }

func (o *batmanObserver) step(now time.Time, verdicts monitor.Work) {
	o.observer.step(now, verdicts)
	o.lookout.step(now)
}

func (o *batmanObserver) deadline() time.Time {
	return deadline.Earliest(o.observer.deadline(), o.lookout.steerer.Deadline())
}

func (o *batmanObserver) describe(a answer) {
	o.observer.describe(a)
	o.lookout.describe(a)
}
