package node

import (
	"math"
	"net/netip"
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/base/deadline"
	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/core/fib"
	"github.com/ulfra/ulfra/plugin"
	"github.com/ulfra/ulfra/salvage"
)

// usage is the state of the polls that ask the filter which flows have had packets.
type usage struct {
	polled, sampleEnds time.Time
	destinations       []netip.Addr // in use, at the last poll
	offloaded          Offloaded
}

func (p *ipPlane) nextUsagePoll() time.Time {
	interval := idleUsageInterval
	switch {
	case !p.profile.Filters:
		return time.Time{}
	case p.usage.polled.IsZero():
		return p.profile.Origin
	case p.table.HasNextHops() || len(p.usage.destinations) > 0 || !p.wanted.Filter.IsEmpty():
		interval = usageInterval
	}
	return deadline.NextSince(p.profile.Origin, p.usage.polled, interval)
}

func (p *ipPlane) pollUsage(now time.Time) {
	if deadline.Due(p.usage.sampleEnds, now) {
		p.usage.sampleEnds = time.Time{}
		p.wanted.Filter.FastPath, p.restate = true, true
	}
	if deadline.Due(p.nextUsagePoll(), now) {
		p.usage.polled, p.readings.Usage = now, true
		if len(p.salvage.Claims()) > 0 {
			p.measureLinks(now) // routing may have to weigh a link at any moment, for a neighbour's search
		}
	}
}

func (p *ipPlane) takeUsage(now time.Time, flows Usage) {
	flows = slices.DeleteFunc(flows, func(f fib.Traffic) bool {
		return !f.Destination.IsGlobalUnicast() && !f.Destination.IsLinkLocalUnicast()
	})
	for i, f := range flows {
		flows[i].Via = p.findHop(f)
		if p.table.RouteFor(f.Source).Kind == fib.Own {
			flows[i].In = 0 // the filter takes a tunnel's own packets to have come in by its device
		}
	}
	p.table.SetTraffic(flows)
	destinations := p.usage.offloaded
	asked := 0
	for _, f := range p.table.Traffic() {
		destinations = append(destinations, f.Destination)
		if p.links.LinkOf(f.Via) == (mesh.Link{}) && asked < salvage.MaxDestinations {
			asked++
			p.table.Ask(now, fib.Question{Selector: f.Selector}, math.MaxInt64)
		}
		p.links.Active(now, f.Via)
	}
	used := p.salvage.Census(now, destinations)
	p.usage.destinations = used
	if len(used) > 0 {
		p.usage.sampleEnds = now.Add(sampleFor)
		p.publish(plugin.Used{Destinations: used})
	}
	p.wanted.Filter.FastPath, p.restate = false, true
	p.findUndrawnClaims()
	p.routing.Undrawn = len(p.wanted.Filter.Early) > 0
}

// findHop adds the interface to a flow's next hop. Where the links do not say which it is, it
// returns the destination, as the filter does for a next hop that it cannot name. The kernel is then asked.
func (p *ipPlane) findHop(f fib.Traffic) mesh.Hop {
	var found []mesh.Hop
	for _, iface := range p.profile.Interfaces {
		if hop := (mesh.Hop{Interface: iface.Index, Address: f.Via.Address}); p.links.LinkOf(hop) != (mesh.Link{}) {
			found = append(found, hop)
		}
	}
	if len(found) != 1 {
		return mesh.Hop{Address: f.Destination}
	}
	return found[0]
}

// findUndrawnClaims names the claimed prefixes that no route draws into the mesh. Their packets would never come past routing.
func (p *ipPlane) findUndrawnClaims() {
	var undrawn []netip.Prefix
	for _, claim := range p.salvage.Claims() {
		if r := p.table.Covering(fib.Scope{}, claim); !r.Prefix.IsValid() || r.Kind == fib.Reject || (r.Kind != fib.Mesh && r.Prefix != claim) {
			undrawn = append(undrawn, claim)
		}
	}
	if early := fib.Cover(undrawn); !slices.Equal(early, p.wanted.Filter.Early) {
		p.wanted.Filter.Early, p.restate = early, true
	}
}
