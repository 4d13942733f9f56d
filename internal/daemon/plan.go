package daemon

import (
	"net"
	"reflect"
	"slices"

	"github.com/ulfra/ulfra/internal/daemon/config"
	"github.com/ulfra/ulfra/internal/daemon/survey"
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
	c = c.InEffect()
	if c.Interfaces, err = survey.Named(c); err != nil {
		return p, err
	}
	p.config = c
	p.config.Interfaces = nil
	p.config.MonitorInterfaces = nil
	p.config.InterfaceLFN = nil
	p.config.InterfaceFeedback = nil
	for _, name := range c.Interfaces {
		present := name
		if _, err := net.InterfaceByName(name); err != nil {
			if renamed, err := net.InterfaceByIndex(indexes[name]); err == nil && !slices.Contains(c.Interfaces, renamed.Name) {
				present = renamed.Name
			}
		}
		if err := p.add(&c, name, survey.Routed(present, c.Routing)); err != nil {
			p.absent = append(p.absent, absence{name, err})
		} else if iface, err := net.InterfaceByName(present); err == nil {
			indexes[name] = iface.Index
		}
	}
	if len(p.config.Interfaces) > 0 {
		p.mesh, err = survey.Of(p.config)
	}
	return p, err
}

// add takes the devices that an interface of the settings stands for. It fails if none can be used.
func (p *plan) add(c *config.Config, name string, devices []string) (err error) {
	added := false
	for _, device := range devices {
		// One that shares its address with another may be usable only beside it.
		with := *c
		with.Interfaces, with.Announce = append(slices.Clone(p.config.Interfaces), device), nil
		if slices.Contains(p.config.Interfaces, device) {
			added = true
		} else if _, err = survey.Of(with); err == nil && len(with.Interfaces) <= config.MaxInterfaces {
			p.config.Interfaces, added = with.Interfaces, true
			p.config.Inherit(c, name, device)
			p.config.Inherit(c, device, device)
		}
	}
	if added {
		return nil
	}
	return err
}

// sameAs leaves out the settings that a running daemon can take.
func (p plan) sameAs(o plan) bool {
	p.config.LFN = o.config.LFN
	p.config.Verbose = o.config.Verbose
	p.config.Metrics = o.config.Metrics
	p.config.Wait = o.config.Wait
	return reflect.DeepEqual(p.config, o.config) && reflect.DeepEqual(p.mesh, o.mesh)
}

// firstName returns that of an interface, whether it can be used or not.
func (p plan) firstName() string {
	if len(p.config.Interfaces) > 0 {
		return p.config.Interfaces[0]
	}
	return p.absent[0].name
}

// Survey looks up what the settings come to here. Under routing batman, a name may stand for several hard interfaces.
func Survey(c config.Config) (survey.Mesh, error) {
	if c.Routing != config.Batman {
		return survey.Of(c.InEffect())
	}
	p, err := makePlan(c, map[string]int{})
	if err == nil && len(p.absent) > 0 {
		err = p.absent[0].why
	}
	return p.mesh, err
}
