package daemon

import (
	"net"
	"reflect"
	"slices"

	"github.com/ulfra/ulfra/internal/config"
	"github.com/ulfra/ulfra/internal/survey"
)

// plan is the settings for the interfaces that can be used now, under the names that they now have.
type plan struct {
	config config.Config
	mesh   survey.Mesh
	absent []absence
}

type absence struct {
	name string
	why  error
}

// makePlan follows an interface that has been renamed, unless another has taken its name. It updates indexes.
func makePlan(c config.Config, indexes map[string]int) (p plan, err error) {
	p.config = c
	p.config.Interfaces, p.config.MonitorInterfaces = nil, map[string]string{}
	for _, name := range c.Interfaces {
		one := c
		one.Interfaces, one.Announce = []string{name}, nil
		if _, err := net.InterfaceByName(name); err != nil {
			if renamed, err := net.InterfaceByIndex(indexes[name]); err == nil && !slices.Contains(c.Interfaces, renamed.Name) {
				one.Interfaces[0] = renamed.Name
			}
		}
		// One that shares its address with another may be usable only beside it.
		one.Interfaces = append(slices.Clone(p.config.Interfaces), one.Interfaces[0])
		mesh, err := survey.Of(one)
		if err != nil {
			p.absent = append(p.absent, absence{name, err})
			continue
		}
		last := len(one.Interfaces) - 1
		p.config.Interfaces, indexes[name] = one.Interfaces, mesh.Interfaces[last]
		if monitor := c.MonitorInterfaces[name]; monitor != "" {
			p.config.MonitorInterfaces[one.Interfaces[last]] = monitor
		}
	}
	if len(p.config.Interfaces) > 0 {
		p.mesh, err = survey.Of(p.config)
	}
	return p, err
}

// sameAs leaves out the settings that a running daemon can take.
func (p plan) sameAs(o plan) bool {
	p.config.LFN, p.config.Verbose, p.config.Metrics, p.config.Wait = o.config.LFN, o.config.Verbose, o.config.Metrics, o.config.Wait
	return reflect.DeepEqual(p.config, o.config) && reflect.DeepEqual(p.mesh, o.mesh)
}
