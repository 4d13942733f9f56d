package config

import (
	"cmp"
	"errors"
	"fmt"
	"iter"
	"maps"
	"slices"

	"github.com/ulfra/ulfra/aodv"
	"github.com/ulfra/ulfra/internal/core/multipath"
)

// Meshes returns the settings for each routing that the interfaces have. That of batman-adv comes last.
func (c *Config) Meshes() (meshes []Config) {
	if len(c.InterfaceRouting) == 0 {
		return []Config{*c}
	}
	byRouting := map[Routing][]string{}
	for _, name := range c.Interfaces {
		routing := cmp.Or(c.InterfaceRouting[name], c.Routing)
		byRouting[routing] = append(byRouting[routing], name)
	}
	for _, routing := range []Routing{AODV, Babeld, BFD, FRR, External, HWMP, Batman} {
		if len(byRouting[routing]) > 0 {
			meshes = append(meshes, c.only(routing, byRouting[routing], len(meshes) > 0))
		}
	}
	return meshes
}

// only returns the settings of one mesh. A second one leaves to the first all that concerns IP.
func (c *Config) only(routing Routing, interfaces []string, isSecond bool) Config {
	one := *c
	one.Routing, one.Interfaces, one.InterfaceRouting = routing, interfaces, nil
	one.MonitorInterfaces, one.InterfaceLFN, one.InterfaceFeedback, one.InterfaceCost = nil, nil, nil, nil
	for _, name := range interfaces {
		one.Inherit(c, name, name)
	}
	if isSecond {
		one.Announce, one.Internet, one.Cost, one.Transit = nil, aodv.InternetOff, 1, true
		one.Bypass, one.Upstream, one.RedundantClasses = BypassAuto, false, nil
		if one.Multipath != multipath.Off {
			one.Multipath = MultipathAuto
		}
	}
	return one
}

// On returns the settings for the interfaces of others, with what is set there for each of those.
func (c Config) On(o Config) Config {
	c.Interfaces, c.MonitorInterfaces = o.Interfaces, o.MonitorInterfaces
	c.InterfaceLFN, c.InterfaceFeedback, c.InterfaceCost = o.InterfaceLFN, o.InterfaceFeedback, o.InterfaceCost
	return c
}

// Validate checks what no one setting can show.
func (c *Config) Validate() error {
	for _, name := range slices.Sorted(maps.Keys(c.InterfaceRouting)) {
		if c.Routing == Auto || c.InterfaceRouting[name] == Auto {
			return errors.New("routing auto is for all the interfaces, so no one of them can have a routing of its own")
		}
		if !slices.Contains(c.Interfaces, name) {
			return fmt.Errorf("routing names %s, which is not an interface to watch", name)
		}
	}
	meshes := c.Meshes()
	if len(meshes) > 2 || (len(meshes) == 2 && (meshes[0].Routing.IsLayer2() || meshes[1].Routing != Batman)) {
		return errors.New("routing can differ by interface only for batman beside one of aodv, babeld, bfd, frr and external")
	}
	err := c.validateNames()
	for _, mesh := range meshes {
		err = cmp.Or(err, mesh.validateMesh())
	}
	return err
}

func (c *Config) validateNames() error {
	for setting, named := range map[string]iter.Seq[string]{
		"monitor-interface": maps.Keys(c.MonitorInterfaces), "lfn": maps.Keys(c.InterfaceLFN), "feedback": maps.Keys(c.InterfaceFeedback),
		"cost": maps.Keys(c.InterfaceCost),
	} {
		for iface := range named {
			if !slices.Contains(c.Interfaces, iface) && !c.Routing.FindsInterfaces() { // there a name may stand for several
				return fmt.Errorf("%s names %s, which is not an interface to watch", setting, iface)
			}
		}
	}
	return nil
}
