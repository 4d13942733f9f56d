package node

import (
	"net"
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/monitor"
	"github.com/ulfra/ulfra/plugin"
	"github.com/ulfra/ulfra/veto"
)

// This file looks after the radio's own queues.

// leastPurged is how many packets must be on their way over a link for a purge to be worth its system calls. The driver has taken fewer.
const leastPurged = 8

// purgeQueues has the radio drop what waits for a neighbour in trouble, since each such frame would take the air for all its retries.
// The log has the packets. Until the verdict that is done only for a neighbour whose receipt would show which of them to send again.
// Each probe brings another try, since a purge spares all frames while others' are queued too.
func (r *rescuer) purgeQueues(now time.Time, verdicts monitor.Work) {
	var links []mesh.Link
	for _, e := range verdicts.Events {
		if e.Verdict == veto.Suspected || e.Verdict == veto.Declared {
			links = append(links, e.Link)
		}
	}
	for _, p := range verdicts.Probes {
		if r.troubled[p.Link] != veto.Up && !slices.Contains(links, p.Link) {
			links = append(links, p.Link)
		}
	}
	for _, link := range links {
		row, _ := r.links.Row(link)
		mayPurge := row.State == veto.Down || (row.State == veto.Suspect && !row.Poor && r.receipts.GivesReceipts(link))
		if !mayPurge || !r.salvages() {
			continue
		}
		if packets, flows := r.receipts.Stuck(now, link); packets >= leastPurged {
			r.packets.Purges = append(r.packets.Purges, QueuePurge{link, flows})
			r.publish(plugin.PurgeQueue{Interface: link.Interface, MAC: net.HardwareAddr(link.MAC[:]), Flows: flows})
		}
	}
}

// primers are the neighbours that have been sent a frame in the video queue. The first such frame has the two radios agree
// on aggregation, which stops that queue until the neighbour has answered. That must not happen in the middle of a failure.
type primers struct {
	primed map[mesh.Link]bool
	last   time.Time
}

// prime sends one of those, while the node carries traffic and all is calm. isKnown says which neighbours a way round could take.
func (r *rescuer) prime(now time.Time, verdicts monitor.Work, isKnown func(time.Time, mesh.Link) bool) {
	p := &r.primers
	for _, e := range verdicts.Events {
		if e.Verdict == veto.Recovered || e.Forgotten {
			delete(p.primed, e.Link) // it may have joined afresh
		}
	}
	isBusy := func(u *use) bool {
		return now.Sub(u.Sent) < primerPause && !u.isStarting(now) && !r.links.IsCrowded(u.Interface)
	}
	if now.Sub(p.last) < primerPause || !r.salvages() || !r.profile.Multipath.Detours() || !slices.ContainsFunc(r.uses, isBusy) {
		return
	}
	p.last = now
	for _, l := range r.links.Rows() {
		if !p.primed[l.Link] && !r.isWire(l.Interface) && l.State == veto.Up && r.isLogged(l.Interface) && !r.receipts.IsWatching(now) && isKnown(now, l.Link) {
			p.primed[l.Link] = true
			r.messages.Primers = append(r.messages.Primers, l.Link)
			return
		}
	}
}
