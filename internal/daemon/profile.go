package daemon

import (
	"math/rand/v2"
	"slices"
	"time"

	"github.com/ulfra/ulfra/driverhooks/feedback"
	"github.com/ulfra/ulfra/internal/base/deadline"
	"github.com/ulfra/ulfra/internal/core/node"
	"github.com/ulfra/ulfra/internal/daemon/config"
)

// routingTakes has how long each protocol goes on using a dead neighbour, with the timers that it is shipped with.
// For AODV that is two hellos, and for a daemon that is not known it is the least of those that are.
var routingTakes = map[config.Routing]time.Duration{
	config.AODV: 2 * time.Second, config.Babeld: 10 * time.Second, config.BFD: time.Second, config.FRR: time.Second,
	config.HWMP: time.Second, config.Batman: 5 * time.Second, config.External: time.Second,
}

// profile returns what the settings ask of the node.
func (p plan) profile() node.Profile {
	c := p.config
	wanted := node.Profile{
		Observes: c.Observe, Filters: !c.Observe, Salvage: c.Salvage, Upstream: c.Upstream,
		HoldWithdrawn: c.HoldsWithdrawn(), RefusesTransit: !c.Transit, MaxAge: c.MaxAge,
		Multipath: c.MultipathMode(), LFN: c.LFN, HelloInterval: c.HelloInterval, Seed: rand.Uint64(), Origin: deadline.Origin,
		RoutingTakes: routingTakes[c.Routing],
	}
	for i, name := range c.Interfaces {
		iface := node.Interface{Index: p.mesh.Interfaces[i], Name: name}
		if lfn, own := c.InterfaceLFN[name]; own {
			iface.LFN = &lfn
		}
		if c.Routing == config.Batman {
			iface.MTU = p.mesh.MTUs[i]
		}
		wanted.Interfaces = append(wanted.Interfaces, iface)
	}
	if c.Routing.IsLayer2() {
		wanted.Layer = map[config.Routing]node.Layer{config.HWMP: node.MeshPoint, config.Batman: node.Batman}[c.Routing]
		wanted.Filters, wanted.Steers = false, c.Salvage // what it relays never reaches IP
	}
	if wanted.HoldWithdrawn {
		wanted.Bypass = map[config.Bypass]node.BypassMode{config.BypassAuto: node.BypassIfSafe, config.BypassOn: node.AlwaysBypass}[c.Bypass]
	}
	return wanted
}

// whyItNeedsAFilter returns nothing if the settings can do without one.
func (p plan) whyItNeedsAFilter() string {
	switch {
	case p.config.Routing == config.AODV:
		return "AODV cannot find routes without it"
	case slices.ContainsFunc(p.config.Interfaces, func(name string) bool { return p.config.FeedbackOf(name) == feedback.Probe }):
		return "feedback probe cannot see traffic without it"
	}
	return ""
}
