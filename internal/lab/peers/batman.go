package peers

import (
	"errors"
	"fmt"
	"time"

	"github.com/ulfra/ulfra/internal/daemon/config"
	"github.com/ulfra/ulfra/internal/lab/hwsim"
	"github.com/ulfra/ulfra/internal/lab/scene"
	"github.com/ulfra/ulfra/internal/lab/testbed"
)

// BatmanDevice is the name of batman-adv's own interface.
const BatmanDevice = "bat0"

// Batman and BatmanV are batman-adv with each of its algorithms.
var (
	Batman  = batman("batman-adv", "BATMAN_IV")
	BatmanV = batman("batman-adv V", "BATMAN_V")
)

func batman(name, algorithm string) Router {
	return Router{
		Name: name, Programs: []string{"batctl"}, Mode: hwsim.IBSS, Settle: 20 * time.Second, Routing: config.Batman,
		Modules: []string{"crc32c_generic", "batman_adv", "bridge", "veth", "sch_ingress", "cls_bpf"},
		Start: func(m *testbed.Mesh, node int, o Options) error {
			if err := StartBatman(m, node, algorithm, o.Timer); err != nil {
				return err
			}
			return m.BridgeHost(node, BatmanDevice)
		},
	}
}

// StartBatman gives a node the device, on the mesh's own. An interval of zero is the module's.
func StartBatman(m *testbed.Mesh, node int, algorithm string, interval time.Duration) error {
	n := m.Node(node)
	_, err := n.Run("batctl", "interface", "create", "routing_algo", algorithm)
	if err == nil {
		// No scene has a loop of bridges, and the search for one would keep the hosts' ARP off the mesh for half a minute.
		_, err = n.Run("batctl", "bridge_loop_avoidance", "0")
	}
	if err == nil && interval > 0 {
		_, err = n.Run("batctl", "orig_interval", fmt.Sprint(interval.Milliseconds()))
	}
	if err == nil {
		_, err = n.Run("batctl", "interface", "add", m.Device)
	}
	return errors.Join(err, n.Up(BatmanDevice))
}

// Of returns the router that a scene names, which under AODV is none.
func Of(routing scene.Routing) Router {
	return map[scene.Routing]Router{
		scene.Babeld: Babeld, scene.BIRD: BIRD, scene.FRR: FRR, scene.Olsrd: Olsrd, scene.BatmanIV: Batman, scene.BatmanV: BatmanV,
	}[routing]
}
