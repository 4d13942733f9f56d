package linux

import (
	"errors"
	"slices"
	"sync/atomic"
	"time"

	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/base/rate"
	"github.com/ulfra/ulfra/internal/core/fib"
	"github.com/ulfra/ulfra/internal/core/node"
	"github.com/ulfra/ulfra/internal/linux/kernel"
	"github.com/ulfra/ulfra/internal/linux/routes"
	"github.com/ulfra/ulfra/internal/proto/ippacket"
	"github.com/ulfra/ulfra/salvage"
)

// localBudget is how much of a sender's buffer its queued packets may take. Past it a local packet is
// detached: the kernel's original is dropped, and only its bytes are held. An original
// is better where it can be kept: it has its owner, and may be larger than the MTU.
const localBudget = node.SocketRoom / 3

// icmpLimit is like the kernel's own.
var icmpLimit = rate.Limit{Burst: 256, Interval: 10 * time.Millisecond}

var errFirewall = errors.New("the firewall has not been seen to let this flow out of its new interface")

// reinjector gives held packets back to the kernel. The queue's reader calls admit, and the loop the rest.
type reinjector struct {
	queue      *kernel.Queue
	raw        *kernel.RawSockets
	table      *kernel.Table
	overrides  *routes.Overrides
	lookups    kernel.Lookups
	interfaces []int
	mtu        int // the smallest in the mesh

	charged     atomic.Int32
	mayRedirect atomic.Bool
	icmp        rate.Bucket
	// The last flow whose copies were seen to take their hop unforced, in this batch of releases.
	natural fib.Traffic
}

// admit makes a packet of the queue into one for salvage.
func (r *reinjector) admit(q kernel.QueuedPacket) salvage.Packet {
	unsure := q.In == 0 && !q.Tracked && r.mayRedirect.Load()
	p := salvage.Packet{Data: q.Data, Origin: salvage.Ingress, Original: salvage.Original{
		Queued: true, QueueID: q.ID, Mark: q.Mark, In: q.In, Out: q.Out, User: q.User,
		Routed: q.Routed, Pinned: q.Redirected || unsure || len(q.Data) > r.mtu,
	}}
	switch {
	case q.In == 0 && q.Out != 0:
		p.Origin, p.Interface = salvage.Local, q.Out
		if r.charged.Add(charge(p)) > localBudget && !p.Original.Pinned {
			r.detach(&p)
		}
	case slices.Contains(r.interfaces, q.In):
		p.Origin, p.Interface, p.From = salvage.Transit, q.In, mesh.Link{Interface: q.In, MAC: q.From}
	}
	return p
}

func charge(p salvage.Packet) int32 {
	if p.Origin != salvage.Local || !p.Original.Queued {
		return 0
	}
	return int32(node.Charge(p.Data))
}

func (r *reinjector) detach(p *salvage.Packet) {
	if p.Original.Queued {
		r.charged.Add(-charge(*p))
		r.queue.Drop(p.Original.QueueID)
		p.Original.Queued = false
	}
}

// release sends a packet on. Wherever it can, it lets the kernel's original go, which the kernel then
// routes, filters and translates itself. A copy goes only where the original is gone, or would keep a stale route.
func (r *reinjector) release(release salvage.Release) error {
	p, way, o := release.Packet, release.Way, release.Original
	mark := o.Mark
	if release.Bypassed {
		mark |= mesh.BypassMark
	}
	switch {
	case p.For.IsValid():
		return r.send(kernel.Copy{Data: p.Data, To: p.For, Mark: mesh.PassMark, Translated: true}, 0)
	case p.Origin == salvage.Failed || !o.Queued:
	case o.Out == 0: // it has yet to be routed
		return r.queue.Accept(o.QueueID, mark)
	case !way.Moved || (way.OnLink && way.Via.Address == release.Destination):
		return r.accept(p)
	case !o.Routed && (o.Pinned || o.Out == release.Interface):
		return r.routeAfresh(p, release.Destination.Is6(), mark)
	case o.Routed && way.OnLink && way.MAC.IsUnicast():
		// The first packet of a connection must itself leave, or connection tracking forgets it.
		err := kernel.StandIn(mesh.Hop{Interface: o.Out, Address: release.Destination}, way.MAC, func() error { return r.accept(p) })
		if err == nil {
			return nil
		}
	}
	r.detach(&p)
	return r.sendCopy(release, mark)
}

func (r *reinjector) accept(p salvage.Packet) error {
	r.charged.Add(-charge(p))
	return r.queue.Accept(p.Original.QueueID, p.Original.Mark)
}

// routeAfresh sends a local packet through our output chain once more.
func (r *reinjector) routeAfresh(p salvage.Packet, ipv6 bool, mark uint32) error {
	borrowed, err := r.table.ReturnMark(ipv6, mark)
	if err != nil {
		r.detach(&p)
		return err
	}
	r.charged.Add(-charge(p))
	return r.queue.Repeat(p.Original.QueueID, borrowed)
}

// sendCopy sends it as this node's own, through the output rules. It must take the hop that the
// kernel has named for its flow, though rules that go by the incoming interface now see none.
func (r *reinjector) sendCopy(release salvage.Release, mark uint32) error {
	p, way := release.Packet, release.Way
	c := kernel.Copy{Data: p.Data, To: release.Destination, Mark: mark}
	c.Translated = p.Origin == salvage.Failed || p.Original.Pinned || (p.Original.In != 0 && r.table.IsRedirected(p.Data))
	if p.Origin == salvage.Local && !way.Moved && p.Original.Out != release.Interface {
		c.Out = p.Original.Out // its socket is bound to that interface, of which the kernel was not told when it was asked
		return r.send(c, 0)
	}
	if !way.Vetted && !r.table.IsVetted(p.Data, release.Interface) {
		return errFirewall
	}
	if flow := (fib.Traffic{Selector: fib.Selector{Destination: c.To, Mark: mark}, Via: way.Via}); flow != r.natural {
		if own := r.lookups.Route(fib.Question{Selector: flow.Selector, IsCopy: true}); !own.Prefix.IsValid() || fib.HopOf(own, c.To) != way.Via {
			c.Mark = routes.ForcedMark
			return r.overrides.Force(c.To, way.Via, func() error { return r.raw.Send(c) })
		}
		r.natural = flow
	}
	return r.send(c, p.Original.Mark)
}

func (r *reinjector) send(c kernel.Copy, oldMark uint32) error {
	data, numbered := r.table.KeepNumbered(c.Data, oldMark)
	c.Data, c.Mark = data, c.Mark|numbered
	return r.raw.Send(c)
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
