package node

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/base/deadline"
	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/core/fib"
	"github.com/ulfra/ulfra/internal/core/multipath"
	"github.com/ulfra/ulfra/internal/proto/ippacket"
	"github.com/ulfra/ulfra/monitor"
	"github.com/ulfra/ulfra/plugin"
	"github.com/ulfra/ulfra/salvage"
)

// copyingPlane is the IP plane under --multipath redundant. It also has the kernel send copies of packets by a second next hop.
type copyingPlane struct {
	*ipPlane
	copier *multipath.Copier
}

func newCopyingPlane(ip *ipPlane) *copyingPlane {
	p := &copyingPlane{ipPlane: ip, copier: multipath.NewCopier(ip.paths)}
	ip.divert = func(_ time.Time, _ mesh.Link, packet *salvage.Packet) bool {
		if h, err := ippacket.Parse(packet.Data); err == nil && ippacket.IsNumbered(packet.Data) {
			packet.For = p.copier.HandedTo(h.Destination)
		}
		return false
	}
	return p
}

func (p *copyingPlane) take(now time.Time, input Input) {
	switch in := input.(type) {
	case Handoff:
		p.refuseIf(in, p.handoff(now, in))
	case Order:
		if o, isOurs := in.Order.(plugin.Redundant); isOurs {
			p.refuseIf(in, p.copier.SetRedundant(now, o))
		} else {
			p.ipPlane.take(now, in)
		}
	default:
		p.ipPlane.take(now, in)
	}
}

func (p *copyingPlane) step(now time.Time, verdicts monitor.Work) {
	hasNewTrouble := p.takeVerdicts(now, verdicts)
	p.copier.Step(now)
	p.moveOn(now, verdicts, hasNewTrouble)
	duplicates := p.copier.Duplicates(p.usage.destinations, p.links.IsMarginal)
	if !slices.Equal(duplicates, p.wanted.Filter.Duplicates) {
		p.wanted.Filter.Duplicates, p.restate = duplicates, true
	}
}

func (p *copyingPlane) deadline() time.Time {
	return deadline.Earliest(p.ipPlane.deadline(), p.copier.Deadline())
}

// handoff has a neighbour serve a client too, or with no neighbour ends that.
func (p *copyingPlane) handoff(now time.Time, h Handoff) error {
	if !h.Client.Is4() {
		return errors.New("handoff needs the client's IPv4 address")
	}
	order := plugin.Redundant{Prefix: fib.Host(h.Client), Duration: multipath.MaxDuration}
	if h.Neighbour.IsValid() {
		hop, routed := p.table.NextHop(h.Neighbour)
		if !routed {
			return fmt.Errorf("%v is not in the mesh", h.Neighbour)
		}
		hop.Address = h.Neighbour
		order.Hops = []mesh.Hop{hop}
		p.links.Wanted(now, hop)
		p.routing.Roaming = append(p.routing.Roaming, h.Client)
	}
	return p.copier.SetRedundant(now, order)
}
