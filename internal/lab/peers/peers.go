// Package peers starts other people's mesh routers on a testbed, each with the
// least configuration that a mesh needs.
package peers

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"time"

	"github.com/ulfra/ulfra/internal/daemon/config"
	"github.com/ulfra/ulfra/internal/lab/hwsim"
	"github.com/ulfra/ulfra/internal/lab/scene"
	"github.com/ulfra/ulfra/internal/lab/testbed"
)

// Options say how a router is to run.
type Options struct {
	Timer     time.Duration // zero as it is shipped
	WithUlfra bool          // it gets the line that ulfra's docs say to add
	Key       string        // of its authentication, for babeld and BIRD
	BFD       string        // the configuration of FRR's bfdd
	BFDMisses int           // after which FRR's BFD gives up, with Timer set; zero for 5
}

// Router is one of them.
type Router struct {
	Name     string
	Programs []string
	// Mode is set for one that lives in the kernel's 802.11 stack or above it, and so needs a guest.
	Mode       hwsim.Mode
	Modules    []string
	NeedsShell bool           // which a guest lacks
	Settle     time.Duration  // until it knows its second-best routes too
	Routing    config.Routing // of an ulfrad beside it, if there can be one
	Start      func(m *testbed.Mesh, node int, o Options) error
}

// The routers. BIRD and FRR run OSPF with BFD.
var (
	Babeld    = Router{Name: "babeld", Programs: []string{"babeld"}, Settle: 40 * time.Second, Routing: config.Babeld, Start: babeld}
	BIRD      = Router{Name: "BIRD", Programs: []string{"bird"}, Settle: 30 * time.Second, Routing: config.BFD, Start: bird}
	BIRDBabel = Router{Name: "BIRD's Babel", Programs: []string{"bird"}, Settle: 40 * time.Second, Routing: config.Babeld, Start: birdBabel}
	FRR       = Router{Name: "FRR", Programs: frrDaemons, NeedsShell: true, Settle: 40 * time.Second, Routing: config.FRR, Start: frr}
	Olsrd     = Router{
		Name: "olsrd", Programs: []string{"olsrd"}, NeedsShell: true, Settle: 40 * time.Second, Routing: config.External, Start: olsrd,
	}
	HWMP = Router{Name: "802.11s", Mode: hwsim.HWMP, Modules: []string{"sch_ingress", "cls_bpf"}, Routing: config.HWMP, Start: hwmp}
)

// Flags returns those of an ulfrad beside the router.
func (r Router) Flags(m *testbed.Mesh, node int) []string {
	flags := []string{"--routing", string(r.Routing)}
	switch r.Routing {
	case config.FRR:
		return append(flags, "--frr-socket", m.Path(node, "dplane"))
	case config.External:
		return append(flags, "--bridge", string(config.BypassOn))
	default:
		return flags
	}
}

func relaying(m *testbed.Mesh, node int) error {
	n := m.Node(node)
	return errors.Join(n.Sysctl("ipv4/ip_forward", "1"), n.Sysctl("ipv4/conf/all/send_redirects", "0"),
		n.Sysctl("ipv4/conf/"+m.Device+"/send_redirects", "0"))
}

func babeld(m *testbed.Mesh, node int, o Options) error {
	args := []string{"-c", os.DevNull, "-I", "", "-S", m.Path(node, "babeld")}
	if o.Timer > 0 {
		args = append(args, "-h", fmt.Sprint(o.Timer.Seconds()))
	}
	radio := "interface " + m.Device + " type wireless"
	if o.Key != "" {
		args, radio = append(args, "-C", fmt.Sprintf("key id k type hmac-sha256 value %x", o.Key)), radio+" key k"
	}
	lines := []string{
		radio, fmt.Sprint("redistribute local ip ", scene.Prefix, " allow"), "redistribute local ip fc00::/7 allow", "redistribute local deny",
	}
	if m.Scene.IsGateway(node) {
		lines = append(lines, "redistribute ip 0.0.0.0/0 eq 0 allow")
	}
	if m.Scene.IsServer(node) {
		lines = append(lines, fmt.Sprint("redistribute ip ", scene.ServerLAN, " eq 24 allow"))
	}
	if !m.Scene.Relays(node) {
		lines = append(lines, babeldOwnOnly(m.Scene, node)...)
	}
	if m.Scene.Table != 0 {
		lines = append(lines, fmt.Sprint("export-table ", m.Scene.Table))
	}
	for _, line := range lines {
		args = append(args, "-C", line)
	}
	return errors.Join(relaying(m, node), m.StartOther(node, "babeld", args...))
}

// babeldOwnOnly returns the filters by which a node announces its own routes, and passes on no other.
func babeldOwnOnly(s scene.Scene, node int) []string {
	lines := []string{fmt.Sprintf("out ip %v/32 allow", scene.Address(node)), fmt.Sprintf("out ip %v/128 allow", scene.Address6(node))}
	if s.IsGateway(node) {
		lines = append(lines, "out ip 0.0.0.0/0 eq 0 allow")
	}
	if s.IsServer(node) {
		lines = append(lines, fmt.Sprint("out ip ", scene.ServerLAN, " allow"))
	}
	return append(lines, "out deny")
}

// BIRDSample is what docs/reference/bird.md shows, for a node whose neighbours are 10.0.0.2 and 10.0.0.3.
// The lab's nodes differ from it only in those, and in what a scene adds.
const BIRDSample = `protocol device {}
protocol kernel { ipv4 { export where source != RTS_STATIC; }; }
protocol bfd {}
protocol ospf {
  ipv4 { export where source = RTS_STATIC; };
  area 0 { interface "w0" { type ptmp; bfd yes; neighbors { 10.0.0.2; 10.0.0.3; }; }; };
}
`

// BIRDBabelSample is what docs/reference/babeld.md shows.
const BIRDBabelSample = `protocol device {}
protocol direct { ipv4; interface "lo"; }
protocol kernel { ipv4 { export where source = RTS_BABEL; }; }
protocol babel { ipv4 { export all; }; interface "w0" { type wireless; }; }
`

func bird(m *testbed.Mesh, node int, o Options) error {
	var ospf, bfd, table string
	if o.Timer > 0 {
		ospf, bfd = "hello 1; dead 10; retransmit 2;", fmt.Sprintf(`interface "*" { interval %d ms; idle tx interval 200 ms; multiplier 5; };`,
			o.Timer.Milliseconds())
	}
	if o.Key != "" {
		ospf += fmt.Sprintf("authentication cryptographic; password %q;", o.Key)
	}
	if m.Scene.Table != 0 {
		table = fmt.Sprintf("kernel table %d;", m.Scene.Table)
	}
	var neighbours strings.Builder
	for _, l := range m.Scene.Links {
		if l.A == node || l.B == node {
			fmt.Fprintf(&neighbours, "%v; ", scene.Address(l.A+l.B-node))
		}
	}
	text := strings.NewReplacer("10.0.0.2; 10.0.0.3; ", neighbours.String(), "bfd {", "bfd {"+bfd,
		"bfd yes;", "bfd yes;"+ospf, "kernel {", "kernel {"+table).Replace(BIRDSample)
	if m.Scene.IsGateway(node) {
		text += "protocol static { ipv4; route 0.0.0.0/0 unreachable; }\n"
	}
	if m.Scene.IsServer(node) {
		text = strings.Replace(text, "area 0 {", `area 0 { interface "server" { stub yes; };`, 1)
	}
	if !m.Scene.Relays(node) {
		text = strings.Replace(text, "protocol ospf {", "protocol ospf { stub router yes;", 1)
	}
	return startBIRD(m, node, text)
}

func birdBabel(m *testbed.Mesh, node int, _ Options) error {
	return errors.Join(m.Node(node).Up("lo", scene.Address(node).String()+"/32"), startBIRD(m, node, BIRDBabelSample))
}

func startBIRD(m *testbed.Mesh, node int, text string) error {
	path := m.Path(node, "bird.conf")
	text = fmt.Sprintf("router id %v;\n%s", scene.Address(node), strings.ReplaceAll(text, testbed.Interface, m.Device))
	return errors.Join(relaying(m, node), os.WriteFile(path, []byte(text), 0o600),
		m.StartOther(node, "bird", "-f", "-c", path, "-s", m.Path(node, "bird")))
}

// OlsrdSample is what docs/reference/olsrd.md shows.
const OlsrdSample = `LoadPlugin "/usr/local/lib/olsrd_ulfra.so" {
}
`

func olsrd(m *testbed.Mesh, node int, o Options) error {
	text := fmt.Sprintf("DebugLevel 0\nLockFile %q\nInterface %q {\n", m.Path(node, "olsrd.lock"), testbed.Interface)
	if o.Timer > 0 {
		text += fmt.Sprintf("HelloInterval %.2f\nHelloValidityTime %.2f\nTcInterval %.2f\nTcValidityTime 30.0\n",
			o.Timer.Seconds(), 5*o.Timer.Seconds(), 2*o.Timer.Seconds())
	}
	text += "}\n"
	if o.WithUlfra {
		text += strings.Replace(OlsrdSample, "/usr/local/lib", m.Beside(""), 1)
	}
	path := m.Path(node, "olsrd.conf")
	return errors.Join(relaying(m, node), os.WriteFile(path, []byte(text), 0o600), m.StartOther(node, "olsrd", "-nofork", "-f", path))
}

// hwmp looks for a path again a fifth before it ends, as the kernel's defaults do.
func hwmp(m *testbed.Mesh, node int, o Options) (err error) {
	if lifetime := o.Timer.Milliseconds(); lifetime > 0 {
		_, err = m.Node(node).Run("iw", "dev", testbed.Interface, "set", "mesh_param",
			fmt.Sprint("mesh_hwmp_active_path_timeout=", lifetime), fmt.Sprint("mesh_path_refresh_time=", lifetime/5))
	}
	return err
}
