package daemon

import (
	"context"
	"net"
	"os/exec"
	"time"

	"github.com/ulfra/ulfra/aodv"
	"github.com/ulfra/ulfra/internal/core/node"
	"github.com/ulfra/ulfra/internal/daemon/config"
	"github.com/ulfra/ulfra/internal/linux/uplinkwatch"
	"github.com/ulfra/ulfra/plugin"
)

// hookPatience is how long the owner's program may run.
const hookPatience = 10 * time.Second

// watchUplink tells the watchers, the bus and the owner's hook of an uplink that has died, until the context ends.
// Beside another routing daemon, any node that has an uplink may be a gateway.
func (d *daemon) watchUplink(ctx context.Context) {
	c := d.config
	if c.Observe || d.isCompanion || (c.Routing == config.AODV && c.Internet != aodv.InternetShare) {
		return
	}
	var dead *net.Interface
	tell := func(iface *net.Interface, isDead bool) {
		d.bus.Publish(plugin.Uplink{Interface: iface.Index, Dead: isDead})
		if isDead == (dead != nil) {
			return
		}
		dead = map[bool]*net.Interface{true: iface}[isDead]
		d.post(node.Uplink{Name: iface.Name, Dead: isDead})
		d.runUplinkHook(iface.Name, isDead)
	}
	uplinkwatch.Run(ctx, uplinkwatch.Config{Mesh: append([]int{d.mesh.BatmanDevice}, d.mesh.Interfaces...), Probes: c.UplinkProbes, Tell: tell})
	if dead != nil {
		d.runUplinkHook(dead.Name, false) // nothing would undo what the hook has done
	}
}

func (d *daemon) runUplinkHook(iface string, isDead bool) {
	if d.config.UplinkHook == "" {
		return
	}
	ctx, cancel := context.WithTimeout(context.Background(), hookPatience)
	defer cancel()
	state := map[bool]string{true: "down", false: "up"}[isDead]
	if err := exec.CommandContext(ctx, d.config.UplinkHook, state, iface).Run(); err != nil {
		d.log.Warn("the uplink's hook has failed", "program", d.config.UplinkHook, "error", err)
	}
}
