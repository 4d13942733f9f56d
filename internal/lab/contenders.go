package lab

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/vishvananda/netlink"

	"github.com/ulfra/ulfra/internal/lab/hwsim"
	"github.com/ulfra/ulfra/internal/lab/scene"
	"github.com/ulfra/ulfra/internal/lab/testbed"
)

// Contender is a way to route a mesh.
type Contender struct {
	Name     string
	Programs []string
	// Mode is set for one that lives in the kernel's 802.11 stack or above it, and so needs Hwsim.
	Mode    hwsim.Mode
	modules []string
	settle  time.Duration // until it knows its second-best routes too
	start   starter
}

type starter func(ctx context.Context, m *testbed.Mesh, node int) error

// Contenders are ulfra and its peers: as shipped, and then with ever shorter
// timers, until past those at which their routes hold still.
var Contenders = slices.Concat(
	[]Contender{{Name: "ulfra", start: func(ctx context.Context, m *testbed.Mesh, node int) error { return m.Start(ctx, node) }}},
	tunings(Contender{Name: "babeld", Programs: []string{"babeld"}, settle: 40 * time.Second}, babeld, 4000, 500, 200, 100, 50),
	tunings(Contender{Name: "BIRD", Programs: []string{"bird"}, settle: 30 * time.Second}, bird, birdShipped, 100, 40, 20),
	tunings(Contender{Name: "batman-adv", Programs: []string{"batctl"}, Mode: hwsim.IBSS, modules: []string{"batman_adv"}, settle: 20 * time.Second}, batman, 1000, 400, 200),
	tunings(Contender{Name: "802.11s", Mode: hwsim.HWMP}, hwmp, 5000, 1000, 500, 250),
)

// tunings takes the timer as shipped first, and all in milliseconds.
func tunings(c Contender, tuned func(milliseconds int) starter, timers ...int) (all []Contender) {
	for i, timer := range timers {
		one := c
		if one.start = tuned(timer); i > 0 {
			one.Name = fmt.Sprintf("%s, %d ms", c.Name, timer)
		}
		all = append(all, one)
	}
	return all
}

func contender(name string) Contender {
	return Contenders[slices.IndexFunc(Contenders, func(c Contender) bool { return c.Name == name })]
}

func babeld(hello int) starter {
	helloSeconds := fmt.Sprint(float64(hello) / 1000)
	return func(_ context.Context, m *testbed.Mesh, node int) error {
		return errors.Join(relaying(m.Node(node)), m.StartOther(node, "babeld", "-c", os.DevNull, "-I", "", "-S", m.Path(node, "babeld"), "-h", helloSeconds,
			"-C", "interface "+testbed.Interface+" type wireless",
			"-C", fmt.Sprint("redistribute local ip ", scene.Prefix, " allow"), "-C", "redistribute local deny"))
	}
}

const birdShipped = 0

const birdConfig = `router id %v;
protocol device {}
protocol kernel { ipv4 { export all; }; }
protocol bfd { interface "*" { %s }; }
protocol ospf { area 0 { interface "%s" { type ptmp; bfd yes; %s neighbors { %s }; }; }; }
`

// bird is OSPF with BFD.
func bird(bfdInterval int) starter {
	var ospfTimers, bfdTimers string
	if bfdInterval != birdShipped {
		ospfTimers, bfdTimers = "hello 1; retransmit 2;", fmt.Sprintf("interval %d ms; idle tx interval 200 ms; multiplier 5;", bfdInterval)
	}
	return func(_ context.Context, m *testbed.Mesh, node int) error {
		var neighbours strings.Builder
		for _, l := range m.Scene.Links {
			if l.A == node || l.B == node {
				fmt.Fprintf(&neighbours, "%v; ", scene.Address(l.A+l.B-node))
			}
		}
		path := m.Path(node, "bird.conf")
		config := fmt.Appendf(nil, birdConfig, scene.Address(node), bfdTimers, testbed.Interface, ospfTimers, &neighbours)
		return errors.Join(relaying(m.Node(node)), os.WriteFile(path, config, 0o600), m.StartOther(node, "bird", "-f", "-c", path, "-s", m.Path(node, "bird")))
	}
}

func relaying(n *testbed.Node) error {
	return errors.Join(n.Sysctl("ipv4/ip_forward", "1"), n.Sysctl("ipv4/conf/all/send_redirects", "0"), n.Sysctl("ipv4/conf/"+testbed.Interface+"/send_redirects", "0"))
}

func batman(originatorInterval int) starter {
	return func(_ context.Context, m *testbed.Mesh, node int) error {
		n, address := m.Node(node), fmt.Sprintf("%v/%d", scene.Address(node), scene.Prefix.Bits())
		radio, err := n.Netlink.LinkByName(testbed.Interface)
		if err != nil {
			return err
		}
		parsed, _ := netlink.ParseAddr(address)
		_, err = n.Run("batctl", "interface", "add", testbed.Interface)
		_, err2 := n.Run("batctl", "orig_interval", fmt.Sprint(originatorInterval))
		return errors.Join(err, err2, n.Netlink.AddrDel(radio, parsed), n.Up("bat0", address))
	}
}

// hwmp looks for a path again a fifth before it ends, as the kernel's defaults do.
func hwmp(pathLifetime int) starter {
	return func(_ context.Context, m *testbed.Mesh, node int) error {
		_, err := m.Node(node).Run("iw", "dev", testbed.Interface, "set", "mesh_param",
			fmt.Sprint("mesh_hwmp_active_path_timeout=", pathLifetime), fmt.Sprint("mesh_path_refresh_time=", pathLifetime/5))
		return err
	}
}
