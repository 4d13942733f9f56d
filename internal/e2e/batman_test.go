package e2e

import (
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/ulfra/ulfra/internal/core/control"
	"github.com/ulfra/ulfra/internal/lab/guest"
	"github.com/ulfra/ulfra/internal/lab/hwsim"
	"github.com/ulfra/ulfra/internal/lab/judge"
	"github.com/ulfra/ulfra/internal/lab/netns"
	"github.com/ulfra/ulfra/internal/lab/peers"
	"github.com/ulfra/ulfra/internal/lab/scene"
)

// originator returns a node's row for another.
func (m mesh) originator(node, other int) control.Originator {
	m.t.Helper()
	var paths control.MeshPaths
	check(m.t, json.Unmarshal([]byte(m.ctl(node, "--json paths")), &paths))
	i := slices.IndexFunc(paths.Originators, func(o control.Originator) bool { return o.Name == fmt.Sprint("roof", other) })
	if i < 0 {
		return control.Originator{}
	}
	return paths.Originators[i]
}

// batmanRelay waits until node 1 has both ways to node 4, and returns the one in use.
// nameRoofs is for a guest, whose bat-hosts it writes.
func nameRoofs(t *testing.T, nodes int) {
	var names string
	for node := 1; node <= nodes; node++ {
		names += fmt.Sprintf("02:00:00:00:00:0%d roof%[1]d\n", node)
	}
	check(t, os.MkdirAll("/etc", 0o755), os.WriteFile("/etc/bat-hosts", []byte(names), 0o644))
}

func (m mesh) batmanRelay() int {
	m.t.Helper()
	eventually(m.t, "there is an alternate", func() bool {
		time.Sleep(500 * ms)
		return len(m.originator(1, 4).Alternates) > 0
	})
	return map[string]int{"roof2": 2, "roof3": 3}[m.originator(1, 4).NextHop.Name]
}

// The hard interfaces are VLANs, as in LibreMesh, and too small for a full packet.
func TestInGuestBatmanAdvsFramesAreSteeredRoundADeadRelay(t *testing.T) {
	s := square()
	s.Driver, s.Flows = scene.Ath9k, []scene.Flow{{From: 1, To: 4, Rate: 20, Size: 1400}}
	if !inMachine(t, func() guest.Machine {
		return guest.Machine{
			Kernel: "6.12", Modules: slices.Concat(peers.BatmanV.Modules, []string{"8021q", "sch_ingress", "mac80211_hwsim radios=4"}), Programs: []string{"batctl", "ip", "tc", binary("ulfractl")},
			Shim: hwsim.Shim(s.Driver), WithoutBTF: true,
		}
	}) {
		return
	}
	m := onRadios(t, s, hwsim.IBSS)
	m.Device = "w0.29"
	nameRoofs(t, 4)
	for node := 1; node <= 4; node++ {
		m.run(node, "ip link add link w0 name w0.29 up type vlan proto 802.1ad id 29")
		m.run(node, "tc qdisc add dev w0.29 ingress") // as SQM does
		check(t, peers.BatmanV.Start(m.Mesh, node, peers.Options{}))
		m.run(node, "batctl hardif w0.29 throughput_override 10mbit") // its estimates would go on moving the routes for a minute
	}
	check(t, m.StartAll(t.Context(), "--routing", "batman"))
	relay := m.batmanRelay()
	run(t, m.Node(1).Host, "ping -n -c 1 -w 20 10.0.0.4")

	// A fade, and then the relay dies under whole frames and fragments.
	whole, fragments := flow(t, m.Stream(s.Flows[0]), 2*time.Second), flow(t, m.Stream(scene.Flow{From: 1, To: 4, Rate: 10, Size: 1472}), 2*time.Second)
	m.Air.Add(time.Now(), scene.Outage{Node: relay, Peer: 4, At: 325 * ms, For: 100 * ms}, scene.Outage{Node: relay, At: 1025 * ms, For: 2600 * ms})
	time.Sleep(1800 * ms)
	wantText(t, m.ctl(1, "paths"), fmt.Sprintf(`roof4 roof%d w0.29 down \d+ 0 roof%d`, relay, 5-relay))
	for _, got := range []judge.Score{whole(), fragments()} {
		if got.Delivered != got.Sent || got.Duplicated > 0 || got.Reordered > 1 { // the fade has no way round it
			t.Errorf("%+v", got)
		}
	}
	wantText(t, m.ctl(1, "history"), fmt.Sprintf(`roof%d on w0.29: .*new route to roof4 by roof%d.*packets: [1-9]\d* saved, 0 lost`, relay, 5-relay))
	if stats := m.stats(relay); stats.Vetoed == 0 || stats.Released == 0 || m.stats(1).DeclaredDown != 1 {
		t.Errorf("%+v, %+v", stats, m.stats(1))
	}
	wantFindings(t, m.Node(1).Namespace, m.Node(1).Daemon.Socket, "", 0, `ok batman-adv BATMAN_V, with 3 originators`, "note w0.29 its MTU is 1500")

	// A daemon that hangs or dies while it holds leaves the mesh as it would be alone, and the next one starts.
	for _, end := range []syscall.Signal{syscall.SIGSTOP, syscall.SIGKILL} {
		score := flow(t, m.Stream(s.Flows[0]), 1500*ms)
		m.Air.Add(time.Now(), scene.Outage{Node: 1, At: 25 * ms, For: 400 * ms})
		time.Sleep(300 * ms)
		m.Node(1).Daemon.Signal(end)
		if got := score(); got.Delivered < got.Sent/2 {
			t.Errorf("after %v: %+v", end, got)
		}
		m.Node(1).Daemon.Signal(syscall.SIGCONT)
	}
	daemon(t, m.Node(1).Namespace, "--routing", "batman").Stop(syscall.SIGTERM)
	wantText(t, run(t, m.Node(1).Namespace, "tc qdisc show dev w0.29"), "qdisc ingress")
	m.Node(1).Daemon = nil
	m.wantWiredDetour()
}

// wantWiredDetour gives nodes 2 and 4 a wire, which batman-adv prefers, and pulls it out.
func (m mesh) wantWiredDetour() {
	t := m.t
	check(t, m.Node(2).Wire("e0", m.Node(4).Namespace, "e0"))
	for _, node := range []int{2, 4} {
		m.Node(node).Daemon.Stop(syscall.SIGTERM)
		m.run(node, "ip link set e0 up", "batctl interface add e0")
		check(t, m.Start(t.Context(), node, "--routing", "batman", "--interface", peers.BatmanDevice))
	}
	check(t, m.Node(2).Up(peers.BatmanDevice, "10.0.0.2/24"))
	eventually(t, "the wire is in use, with the radio as its alternate", func() bool {
		time.Sleep(500 * ms)
		o := m.originator(2, 4)
		return o.NextHop.Interface == "e0" && len(o.Alternates) > 0
	})
	run(t, m.Node(4).Host, "ping -n -c 1 -w 20 10.0.0.2")
	score := flow(t, m.Stream(scene.Flow{From: 2, To: 4, Rate: 20, Size: 1400}), time.Second)
	time.Sleep(325 * ms)
	m.run(4, "ip link set e0 down")
	if got := score(); got.Delivered < got.Sent-1 || m.stats(2).Detours == 0 {
		t.Errorf("%+v, %+v", got, m.stats(2))
	}
}

// wantNoTrafficControl is for a guest that has batman-adv, and no module of traffic control.
func wantNoTrafficControl(t *testing.T, ns *netns.Namespace) {
	status, output := finish(t, ns, exec.Command(binary("ulfrad"), "--routing", "batman", "--interface", "e1"))
	wantOneLine(t, status, output, "e1: not a hard interface of batman-adv")
	run(t, ns, "batctl interface add e1")
	status, output = finish(t, ns, exec.Command(binary("ulfrad"), "--routing", "batman"))
	wantOneLine(t, status, output, "install kmod-sched-core and kmod-sched-bpf")
}
