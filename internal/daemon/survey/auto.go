package survey

import (
	"errors"
	"fmt"
	"net"
	"os"
	"slices"
	"strings"

	"github.com/ulfra/ulfra/internal/daemon/config"
	"github.com/ulfra/ulfra/internal/linux/stacked"
)

var errNoDaemon = errors.New(`routing auto has found no routing daemon; start yours, or for a new mesh set routing = "aodv" and interface`)

// Resolve returns the settings with the routing that they come to here. It updates the daemons.
func Resolve(c config.Config, known *Daemons) (config.Config, error) {
	if c.Routing != config.Auto {
		// A node that has AODV's state has routed by it before, and may be out of reach without it.
		if _, err := os.Stat(c.StateFile()); err != nil {
			return c, Intrusion(c)
		}
		return c, nil
	}
	known.Update(c)
	routed, batman := known.Routed.among(c.Interfaces), known.Batman.among(c.Interfaces)
	if len(routed)+len(batman) == 0 {
		return c, errNoDaemon
	}
	found := c
	found.MonitorInterfaces, found.InterfaceLFN, found.InterfaceFeedback = nil, nil, nil
	found.Routing, found.Interfaces = known.Routed.Routing, append(radiosFirst(routed), hardInterfacesOf(batman)...)
	if len(routed) == 0 {
		found.Routing = config.Batman
	} else if len(batman) > 0 {
		found.InterfaceRouting = map[string]config.Routing{}
		for _, name := range hardInterfacesOf(batman) {
			if !slices.Contains(routed, name) {
				found.InterfaceRouting[name] = config.Batman
			}
		}
	}
	for _, name := range found.Interfaces {
		if iface, err := net.InterfaceByName(name); err == nil {
			found.Inherit(&c, stacked.Under(iface).Radio.Name, name)
		}
		found.Inherit(&c, name, name)
	}
	return found, found.Validate()
}

func hardInterfacesOf(names []string) (hard []string) {
	for _, name := range names {
		hard = append(hard, Routed(name, config.Batman)...)
	}
	return radiosFirst(hard)
}

// radiosFirst keeps as many as one mesh may have. A node with more has them as tunnels.
func radiosFirst(names []string) []string {
	var radios, others []string
	for _, name := range names {
		if iface, err := net.InterfaceByName(name); err == nil && stacked.IsOnMeshRadio(iface) {
			radios = append(radios, name)
		} else {
			others = append(others, name)
		}
	}
	return append(radios, others...)[:min(len(names), config.MaxInterfaces)]
}

// Intrusion returns an error if settings that leave routing out would run AODV on another daemon's mesh.
func Intrusion(c config.Config) error {
	if c.NamesRouting || c.Observe {
		return nil
	}
	var running Daemons
	running.Update(c)
	ours := slices.DeleteFunc(slices.Clone(c.Interfaces), func(name string) bool { return c.InterfaceRouting[name] != "" })
	for _, d := range []Daemon{running.Routed, running.Batman} {
		if shared := d.among(ours); len(ours) > 0 && len(shared) > 0 {
			return fmt.Errorf(`%s routes on %s, and the settings name no routing: set routing = "auto" to work beside it, or "aodv" to run AODV too`,
				d.Name, strings.Join(shared, ", "))
		}
	}
	return nil
}
