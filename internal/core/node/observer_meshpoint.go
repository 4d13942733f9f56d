package node

import (
	"time"

	"github.com/ulfra/ulfra/internal/base/deadline"
	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/core/layer2/hwmp"
	"github.com/ulfra/ulfra/internal/proto/dot11"
	"github.com/ulfra/ulfra/monitor"
)

// meshPointObserver is the observer of a mesh of 802.11s. The log shows only the station that a packet is for, so the kernel's paths
// must say which link it took. The frames that 802.11s relays are in no log, and show only in the counters of the peers.
type meshPointObserver struct {
	*observer
	peerFor    map[mesh.Link]mesh.MAC // by station
	pathsAsked time.Time

	counters                   map[mesh.Link]*peerCounter
	countersAsked, lastRelayed time.Time
}

type peerCounter struct {
	sent dot11.Counter
	read time.Time
	// ours are the node's own packets and probes that the counter has not yet shown.
	ours int
}

func newMeshPointObserver(w *watch) *meshPointObserver {
	return &meshPointObserver{observer: newObserver(w), peerFor: map[mesh.Link]mesh.MAC{}, counters: map[mesh.Link]*peerCounter{}}
}

func (o *meshPointObserver) take(now time.Time, input Input) {
	switch in := input.(type) {
	case Traffic:
		o.countTraffic(now, in)
	case Logs:
		o.readLogs(now, in, func(station mesh.Link) mesh.Link { return o.noteSent(now, station) })
	case MeshTables:
		o.takePaths(in)
		o.takeCounters(now, in)
	default:
		o.observer.take(now, in)
	}
}

// noteSent returns the link of a packet for a station. It has the kernel's paths read again, and more often while a link is silent.
func (o *meshPointObserver) noteSent(now time.Time, station mesh.Link) mesh.Link {
	if age := now.Sub(o.pathsAsked); age >= idleReading || (len(o.troubled) > 0 && age >= busyReading) {
		o.pathsAsked = now
		o.askTables(hwmp.Query{AllPaths: true})
	}
	link := mesh.Link{Interface: station.Interface, MAC: o.peerFor[station]}
	o.noteOurs(link)
	o.links.WantedLink(now, link) // if it is down, nothing else would show when its packets arrive again
	return link
}

func (o *meshPointObserver) noteOurs(link mesh.Link) {
	if c := o.counters[link]; c != nil {
		c.ours++
	}
}

func (o *meshPointObserver) askTables(q hwmp.Query) {
	for _, iface := range o.profile.Indexes() {
		o.readings.Mesh = append(o.readings.Mesh, MeshQuery{iface, q})
	}
}

func (o *meshPointObserver) takePaths(in MeshTables) {
	if len(o.peerFor) > 4*monitor.MaxLinks {
		clear(o.peerFor)
	}
	for _, p := range in.Tables.Paths {
		if p.Active {
			o.peerFor[mesh.Link{Interface: in.Interface, MAC: p.Destination}] = p.NextHop
		}
	}
}

func (o *meshPointObserver) takeCounters(now time.Time, in MeshTables) {
	if in.Tables.Sent == nil {
		return
	}
	for link := range o.counters {
		if _, isPeer := in.Tables.Sent[link.MAC]; link.Interface == in.Interface && !isPeer {
			o.estimates.Relaying(now, link, 0)
			delete(o.counters, link)
		}
	}
	for peer, sent := range in.Tables.Sent {
		link := mesh.Link{Interface: in.Interface, MAC: peer}
		if last := o.counters[link]; last != nil && now.After(last.read) {
			o.countRelayed(now, link, last, sent)
		} else if len(o.counters) < monitor.MaxLinks {
			o.counters[link] = &peerCounter{sent: sent, read: now}
		}
	}
}

func (o *meshPointObserver) countRelayed(now time.Time, link mesh.Link, c *peerCounter, sent dot11.Counter) {
	all := int(sent.Since(c.sent))
	relayed := max(all-c.ours, 0)
	o.estimates.Relaying(now, link, float64(relayed)/now.Sub(c.read).Seconds())
	*c = peerCounter{sent: sent, read: now, ours: max(c.ours-all, 0)}
	if all == 0 {
		c.ours = 0 // they never reached the radio
	}
	if relayed == 0 {
		return
	}
	o.lastRelayed = now
	if o.isDown(link) {
		o.links.WantedLink(now, link) // nothing else would show when its frames arrive again
	}
}

func (o *meshPointObserver) step(now time.Time, verdicts monitor.Work) {
	for _, p := range o.probes {
		o.noteOurs(p.Link)
	}
	if deadline.Due(o.nextCounters(), now) {
		o.countersAsked = now
		o.askTables(hwmp.Query{Peers: true})
	}
	o.observer.step(now, verdicts)
}

func (o *meshPointObserver) nextCounters() time.Time {
	switch {
	case o.countersAsked.IsZero():
		return o.profile.Origin
	case o.countersAsked.Sub(o.lastRelayed) < idleReading:
		return deadline.NextSince(o.profile.Origin, o.countersAsked, busyReading)
	default:
		return deadline.NextSince(o.profile.Origin, o.countersAsked, idleReading)
	}
}

func (o *meshPointObserver) deadline() time.Time {
	return deadline.Earliest(o.observer.deadline(), o.nextCounters())
}

func (*meshPointObserver) followsPackets(time.Time) bool { return true }

func (o *meshPointObserver) describe(a answer) {
	o.observer.describe(a)
	o.describeMeshPaths(a, func(mesh.Link) int { return 0 })
}
