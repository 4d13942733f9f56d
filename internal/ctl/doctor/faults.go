package doctor

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"time"

	"github.com/ulfra/ulfra/aodv"
	"github.com/ulfra/ulfra/internal/core/control"
	"github.com/ulfra/ulfra/internal/daemon/config"
	"github.com/ulfra/ulfra/internal/linux/hail"
	"github.com/ulfra/ulfra/internal/linux/kernel"
	"github.com/ulfra/ulfra/internal/linux/routes"
)

// This file names what loses traffic while every link seems to be up.

// recent is for how long a fault that has gone is still worth a note.
const recent = 24 * time.Hour

// faults has the ones that the daemon has found, and the last of each that has gone.
func (v *visit) faults(ctx context.Context) {
	var named []string
	name := func(level Level, f control.Failure, when string) {
		if key := f.String() + string(f.Fault); !slices.Contains(named, key) {
			named = append(named, key)
			v.find(level, f.String(), when+f.Cause(), f.Fix())
		}
	}
	for _, f := range v.status.Faults {
		name(Problem, f, "")
	}
	for _, f := range slices.Backward(v.ask(ctx, control.GetHistory).History) {
		if ago := time.Since(f.Time); f.Verdict == control.Found && ago < recent {
			name(Note, f, fmt.Sprintf("%v ago: ", ago.Round(time.Second)))
		}
	}
}

// twinMACs looks among the answers of the neighbours' ulfrads.
func (v *visit) twinMACs(iface *net.Interface, answers []hail.Answer) {
	const fix = "give each node a MAC address of its own: ip link set DEVICE address ADDRESS"
	for i, a := range answers {
		twin := slices.IndexFunc(answers[:i], func(o hail.Answer) bool { return o.From == a.From })
		if twin >= 0 {
			v.find(Problem, iface.Name, fmt.Sprintf("the nodes %v and %v both have the MAC address %v", answers[twin].Address, a.Address, a.From), fix)
		} else if a.From.String() == iface.HardwareAddr.String() {
			v.find(Problem, iface.Name, fmt.Sprintf("the node %v has this node's MAC address, %v", a.Address, a.From), fix)
		}
	}
}

// rules looks for a routing rule that discards what comes in by an interface, before any table has been asked.
func (v *visit) rules(iface *net.Interface) {
	for _, priority := range routes.Discarding(iface.Name) {
		v.find(Problem, "routing rules", fmt.Sprintf("the rule at priority %d discards what this node should relay from %s", priority, iface.Name),
			fmt.Sprintf("ip rule del priority %d, or put a rule ahead of it that looks the mesh's routes up", priority))
	}
}

// beyondAODV looks for traffic that AODV will not route through this node.
func (v *visit) beyondAODV(iface *net.Interface) {
	isGlobal6 := func(a netip.Addr) bool { return a.Is6() && a.IsGlobalUnicast() }
	if v.config.Routing == config.AODV && slices.ContainsFunc(kernel.Addresses(iface.Index), isGlobal6) {
		v.find(Note, iface.Name, "it has an IPv6 address, and AODV routes only IPv4: IPv6 reaches just the neighbours",
			"route by babeld, which has both, and set routing to babeld")
	}
}

// internet looks for a relay that keeps its neighbours from their gateway.
func (v *visit) internet(s *control.Stats) {
	switch {
	case v.config.Routing != config.AODV:
	case v.config.Internet == aodv.InternetUse && v.status.HasUplink:
		v.find(Problem, "routing", "this node has a default route of its own, so it relays nothing to the mesh's gateways",
			`set internet = "share" to be a gateway, or keep DHCP from giving it a default route`)
	case v.config.Internet == aodv.InternetOff && s.AODV.InternetRefused > 0:
		v.find(Problem, "routing", fmt.Sprintf("its neighbours have asked %d times for a gateway, and it relays nothing to one", s.AODV.InternetRefused),
			`set internet = "use"`)
	}
}
