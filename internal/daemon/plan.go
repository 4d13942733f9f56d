package daemon

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"net"
	"reflect"
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/daemon/config"
	"github.com/ulfra/ulfra/internal/daemon/survey"
	"github.com/ulfra/ulfra/internal/linux/stacked"
)

// plan is the settings for the interfaces that can be used now, under the names that they now have.
type plan struct {
	config config.Config
	mesh   survey.Mesh
	absent []absence
	// switchedOn is config with what an observer leaves out.
	switchedOn config.Config
	// unrouted says why no interface can be served, if that is for want of a routing.
	unrouted error
	// companion is the plan for batman-adv, on a node that is in a mesh at IP too.
	companion  *plan
	hasTunnels bool
}

type absence struct {
	name string
	why  error
}

// memory is what one plan leaves for the next, by the names of the settings.
type memory struct {
	indexes  map[string]int       // that each last had
	overMesh map[string]time.Time // when a tunnel last ran over the mesh
	daemons  *survey.Daemons      // that routing auto has found
}

func newMemory() memory { return memory{map[string]int{}, map[string]time.Time{}, &survey.Daemons{}} }

func (m memory) clone() memory {
	return memory{maps.Clone(m.indexes), maps.Clone(m.overMesh), new(*m.daemons)}
}

// overMeshFor outlasts the time in which routing may have no route for a tunnel's far end.
const overMeshFor = time.Minute

var errOverMesh = errors.New("it is a tunnel that runs over the mesh itself, and so is no way round a link of it")

// makePlan updates the memory.
func makePlan(c config.Config, m memory) (p plan, err error) {
	if c, err = survey.Resolve(c, m.daemons); err != nil {
		return plan{switchedOn: c, unrouted: err}, nil
	}
	for _, settings := range c.Meshes() {
		next, err := planMesh(settings.InEffect(), m)
		if err != nil {
			return p, err
		}
		next.switchedOn = settings.On(next.config)
		next.absent = append(p.absent, next.absent...)
		if len(p.config.Interfaces) == 0 {
			p = next
		} else if p.absent = next.absent; len(next.config.Interfaces) > 0 {
			p.companion = &next
		}
	}
	return p, nil
}

// settings returns those of both meshes.
func (p plan) settings() config.Config {
	c := p.switchedOn
	if p.companion != nil {
		c.Interfaces, c.InterfaceRouting = slices.Concat(c.Interfaces, p.companion.config.Interfaces), map[string]config.Routing{}
		for _, name := range p.companion.config.Interfaces {
			c.InterfaceRouting[name] = config.Batman
		}
	}
	return c
}

// runsOverMesh looks at a tunnel whose far end the kernel can name.
func (p *plan) runsOverMesh(c config.Config, name string, m memory) bool {
	ends := stacked.FarEnds(name)
	if len(ends) == 0 || c.Routing.IsLayer2() {
		return false
	}
	p.hasTunnels = true
	if survey.AreBeyondMesh(c, name, ends) {
		m.overMesh[name] = time.Now()
	}
	return time.Since(m.overMesh[name]) < overMeshFor
}

// planMesh follows an interface that has been renamed, unless another has taken its name.
func planMesh(c config.Config, m memory) (p plan, err error) {
	indexes := m.indexes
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
		if p.runsOverMesh(c, present, m) {
			p.absent = append(p.absent, absence{name, fmt.Errorf("%s: %w", name, errOverMesh)})
		} else if err := p.add(&c, name, survey.Routed(present, c.Routing)); err != nil {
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
	p.config.NamesRouting = o.config.NamesRouting
	if (p.companion == nil) != (o.companion == nil) || (p.companion != nil && !p.companion.sameAs(*o.companion)) {
		return false
	}
	return reflect.DeepEqual(p.config, o.config) && reflect.DeepEqual(p.mesh, o.mesh)
}

// whyIdle returns the cause for a plan with no interface to serve, and nil for any other.
func (p plan) whyIdle() error {
	switch {
	case len(p.config.Interfaces) > 0:
		return nil
	case p.unrouted != nil:
		return p.unrouted
	}
	return p.absent[0].why
}

// Survey looks up what the settings come to here. A name may stand for several interfaces, or be left to be found.
func Survey(c config.Config) (survey.Mesh, error) {
	if meshes := c.Meshes(); len(meshes) == 1 && !meshes[0].Routing.FindsInterfaces() {
		if _, err := survey.Resolve(c, &survey.Daemons{}); err != nil {
			return survey.Mesh{}, err
		}
		return survey.Of(meshes[0].InEffect())
	}
	p, err := makePlan(c, newMemory())
	if err == nil && len(p.absent) > 0 {
		err = p.absent[0].why
	}
	return p.mesh, cmp.Or(err, p.unrouted)
}
