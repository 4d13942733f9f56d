package linux

import (
	"errors"
	"net/netip"
	"slices"
	"sync/atomic"
	"time"

	"github.com/ulfra/ulfra/internal/ippacket"
	"github.com/ulfra/ulfra/internal/kernel"
	"github.com/ulfra/ulfra/internal/kernel/routes"
	"github.com/ulfra/ulfra/internal/mesh"
	"github.com/ulfra/ulfra/internal/rate"
	"github.com/ulfra/ulfra/salvage"
)

// A queued packet stays charged to the socket that sent it, and at about 200 KB
// that socket blocks, towards every destination. So past this budget a local packet is
// detached: the kernel's original is dropped, and only its bytes are held. An original
// is better where it can be kept: it has its owner, and may be larger than the MTU.
const (
	localBudget    = 64 << 10
	packetOverhead = 900 // about what the kernel charges beyond a packet's bytes
)

// icmpLimit is like the kernel's own.
var icmpLimit = rate.Limit{Burst: 256, Interval: 10 * time.Millisecond}

var errFirewall = errors.New("the firewall has not seen this packet on its new interface")

// reinjector gives held packets back to the kernel. The queue's reader calls admit, and the loop the rest.
type reinjector struct {
	queue      *kernel.Queue
	raw        *kernel.RawSockets
	table      *kernel.Table
	interfaces []int
	mtu        int // the smallest in the mesh

	charged atomic.Int32
	icmp    rate.Bucket
}

// admit makes a packet of the queue into one for salvage.
func (r *reinjector) admit(q kernel.QueuedPacket) salvage.Packet {
	p := salvage.Packet{Data: q.Data, Origin: salvage.Ingress, Original: salvage.Original{Queued: true, QueueID: q.ID, Mark: q.Mark}}
	switch {
	case q.In == 0 && q.Out != 0:
		p.Origin, p.Interface = salvage.Local, q.Out
		p.Original.Pinned = q.Redirected || len(p.Data) > r.mtu
		charged := r.charged.Add(charge(p))
		if charged > localBudget && !p.Original.Pinned {
			r.detach(&p)
		}
	case slices.Contains(r.interfaces, q.In):
		p.Origin, p.Interface = salvage.Transit, q.In
	}
	return p
}

func charge(p salvage.Packet) int32 {
	if p.Origin != salvage.Local || !p.Original.Queued {
		return 0
	}
	return int32(len(p.Data)) + packetOverhead
}

func (r *reinjector) detach(p *salvage.Packet) {
	if p.Original.Queued {
		r.charged.Add(-charge(*p))
		r.queue.Drop(p.Original.QueueID)
		p.Original.Queued = false
	}
}

// release sends a packet on. The firewall passed a local packet or a failed
// frame for the interface that it was to leave by. On another, the first goes
// through the firewall again, detached. The second cannot, if it was forwarded,
// and so goes only where there is no such firewall.
func (r *reinjector) release(release salvage.Release) error {
	p, moved := release.Packet, release.Interface != release.Packet.Interface
	if p.For.IsValid() {
		// With its mark unchanged, it keeps the route to the address that it is sent to.
		return r.resend(p.For, p, mesh.PassMark)
	}
	var bypass uint32
	if release.Bridged {
		bypass = routes.BypassMark
	}
	if p.Origin == salvage.Failed {
		r.detach(&p) // one that was handed back still waits in the queue
		if moved && r.table.FiltersForwarding() {
			return errFirewall
		}
		return r.resend(release.Destination, p, kernel.MarkResent|bypass)
	}
	if p.Origin == salvage.Local && moved && !p.Original.Pinned {
		r.detach(&p)
	}
	mark := p.Original.Mark | bypass
	switch {
	case !p.Original.Queued:
		return r.resend(release.Destination, p, mark|kernel.MarkReleased)
	case p.Origin == salvage.Local:
		// Once more through our output chain, which routes it afresh.
		r.charged.Add(-charge(p))
		return r.queue.Repeat(p.Original.QueueID, mark|kernel.MarkReleased)
	}
	return r.queue.Accept(p.Original.QueueID, mark)
}

func (r *reinjector) resend(to netip.Addr, p salvage.Packet, mark uint32) error {
	data, numbered := r.table.KeepNumbered(p.Data, p.Original.Mark)
	return r.raw.Send(to, data, mark|numbered)
}

// drop ends a packet, and tells its sender if the destination is unreachable.
func (r *reinjector) drop(d salvage.Drop) {
	r.detach(&d.Packet)
	if !d.Reason.Unreachable() {
		return
	}
	if to, message := ippacket.Unreachable(d.Data); message != nil && r.icmp.Allow(time.Now(), icmpLimit) {
		_ = r.raw.SendICMP(to, message) // the sender may be unreachable too
	}
}
