package node

import (
	"errors"
	"fmt"
	"time"

	"github.com/ulfra/ulfra/driverhooks/feedback"
	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/core/fib"
	"github.com/ulfra/ulfra/internal/core/multipath"
	"github.com/ulfra/ulfra/plugin"
)

func (n *Node) refuseIf(in Input, cause error) {
	if cause != nil {
		n.out.News.Refusals = append(n.out.News.Refusals, Refusal{in, cause})
	}
}

func (n *Node) order(now time.Time, order plugin.Order) error {
	if err := n.checkInterfaces(order); err != nil {
		return err
	}
	switch o := order.(type) {
	case plugin.Feedback:
		e := feedback.Event{Interface: o.Interface, Neighbour: mesh.MAC(o.MAC), Kind: feedback.Acked, Time: now}
		if o.Failed {
			e.Kind, e.Packet = feedback.Failed, o.Data
		}
		n.feedback(e)
	case plugin.Watch:
		return n.links.Watch(now, o.Hop, o.Idle, o.Duration)
	case plugin.Purge:
		n.salvage.Purge(o.Prefix)
	case plugin.Release:
		n.salvage.Release(now, o.Prefix)
	case plugin.Lifetime:
		return n.salvage.SetLifetime(o.Prefix, o.Duration)
	case plugin.Claim:
		return n.claim(o)
	case plugin.Unclaim:
		n.unclaim(o)
	case plugin.Return:
		return n.salvage.Return(now, o.ID, o.Data)
	case plugin.Alternates:
		n.remember(now, o.Hops)
		return n.paths.SetAlternates(now, o)
	case plugin.Redundant:
		return n.paths.SetRedundant(now, o)
	}
	return nil
}

func (n *Node) claim(o plugin.Claim) error {
	if o.Packets {
		return n.salvage.ClaimPackets(o.Prefix)
	}
	defer n.findUndrawnClaims()
	return n.salvage.Claim(o.Prefix)
}

func (n *Node) unclaim(o plugin.Unclaim) {
	if o.Packets {
		n.salvage.UnclaimPackets(o.Prefix)
		return
	}
	n.salvage.Unclaim(o.Prefix)
	n.findUndrawnClaims()
}

// checkInterfaces refuses an order that leads out of the mesh, where no link is watched.
func (n *Node) checkInterfaces(o plugin.Order) error {
	var hops []mesh.Hop
	switch o := o.(type) {
	case plugin.Alternates:
		hops = o.Hops
	case plugin.Redundant:
		hops = o.Hops
	case plugin.Watch:
		hops = []mesh.Hop{o.Hop}
	case plugin.Feedback:
		hops = []mesh.Hop{{Interface: o.Interface}}
	}
	for _, hop := range hops {
		if n.profile.Name(hop.Interface) == "" {
			return fmt.Errorf("the order names interface %d, which ulfrad does not watch", hop.Interface)
		}
	}
	return nil
}

// handoff has a neighbour serve a client too, or with no neighbour ends that.
func (n *Node) handoff(now time.Time, h Handoff) error {
	if !h.Client.Is4() {
		return errors.New("handoff needs the client's IPv4 address")
	}
	order := plugin.Redundant{Prefix: fib.Host(h.Client), Duration: multipath.MaxDuration}
	if h.Neighbour.IsValid() {
		hop, routed := n.table.NextHop(h.Neighbour)
		if !routed {
			return fmt.Errorf("%v is not in the mesh", h.Neighbour)
		}
		hop.Address = h.Neighbour
		order.Hops = []mesh.Hop{hop}
		n.links.Wanted(now, hop)
	}
	return n.paths.SetRedundant(now, order)
}
