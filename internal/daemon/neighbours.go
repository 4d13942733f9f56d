package daemon

import (
	"errors"
	"fmt"
	"net"
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/core/control"
	"github.com/ulfra/ulfra/internal/core/node"
	"github.com/ulfra/ulfra/internal/linux/hail"
)

// introduce returns what a neighbour's doctor or drill is told of this node.
func (d *daemon) introduce(p node.Profile) hail.Answer {
	a := hail.Answer{Node: uint32(p.Seed), Routing: string(d.config.Routing)}
	if len(d.mesh.Sources) > 0 {
		a.Address = d.mesh.Addresses[0]
	}
	for ability, has := range map[hail.Abilities]bool{
		hail.Salvages: p.Salvage, hail.Detours: p.Multipath.Detours(), hail.Bypasses: p.Bypass != node.NoBypass,
		hail.Keyed: d.config.KeyFile != "", hail.Observes: p.Observes,
	} {
		if has {
			a.Abilities |= ability
		}
	}
	return a
}

func (d *daemon) cut(c *control.Cut) error {
	if c == nil || c.For <= 0 || c.For.Duration() > control.LongestCut || c.FailsAfter < 0 || c.FailsAfter.Duration() > time.Second {
		return fmt.Errorf("a cut lasts at most %v, and its frames fail within a second", control.LongestCut)
	}
	mac, err := net.ParseMAC(c.MAC)
	i := slices.Index(d.config.Interfaces, c.Interface)
	if err != nil || len(mac) != len(mesh.MAC{}) || !mesh.MAC(mac).IsUnicast() || i < 0 {
		return errors.New("a cut takes a neighbour's MAC address, and an interface that ulfrad watches")
	}
	return d.host.Cut(mesh.Link{Interface: d.mesh.Interfaces[i], MAC: mesh.MAC(mac)}, c.For.Duration(), c.FailsAfter.Duration())
}
