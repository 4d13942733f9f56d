package e2e

import (
	"fmt"
	"io"
	"net/netip"
	"os"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/ulfra/ulfra/internal/core/control"
	"github.com/ulfra/ulfra/internal/lab"
	"github.com/ulfra/ulfra/internal/lab/air"
	"github.com/ulfra/ulfra/internal/lab/guest"
	"github.com/ulfra/ulfra/internal/lab/hwsim"
	"github.com/ulfra/ulfra/internal/lab/labtest"
	"github.com/ulfra/ulfra/internal/lab/peers"
	"github.com/ulfra/ulfra/internal/lab/scene"
	"github.com/ulfra/ulfra/internal/lab/testbed"
)

// tun joins two nodes by devices that have no MAC address, with a delay each way. It returns what silences them.
func (m mesh) tun(a, b int, delay time.Duration) (silence func(bool)) {
	var ends []*os.File
	for _, node := range []int{a, b} {
		check(m.t, m.Node(node).Do(func() error {
			end, err := air.OpenTun("t0", unix.IFF_TUN|unix.IFF_NO_PI, unix.ARPHRD_NONE)
			ends = append(ends, end)
			return err
		}))
		m.run(node, "ip link set t0 addrgenmode none")
		check(m.t, m.Node(node).Up("t0", fmt.Sprintf("10.9.0.%d/24", node), fmt.Sprintf("fe80::%d/64", node)))
	}
	var silent atomic.Bool
	for i, from := range ends {
		m.t.Cleanup(func() { _ = from.Close() })
		go carry(from, ends[1-i], delay, &silent)
	}
	return silent.Store
}

func carry(from io.Reader, to io.Writer, delay time.Duration, silent *atomic.Bool) {
	type parcel struct {
		data []byte
		due  time.Time
	}
	parcels := make(chan parcel, 1000)
	defer close(parcels)
	go func() {
		for p := range parcels {
			time.Sleep(time.Until(p.due))
			_, _ = to.Write(p.data)
		}
	}()
	for b := make([]byte, 1<<16); ; {
		n, err := from.Read(b)
		if err != nil {
			return
		}
		if !silent.Load() {
			parcels <- parcel{slices.Clone(b[:n]), time.Now().Add(delay)}
		}
	}
}

// cable joins two nodes through a switch, so that neither loses its carrier when that stops. It returns what stops it.
func (m mesh) cable(name, subnet string, a, b int) (silence func(bool)) {
	middle := labtest.Namespace(m.t)
	run(m.t, middle, "ip link add br0 up type bridge")
	for _, node := range []int{a, b} {
		port := fmt.Sprint("p", node)
		check(m.t, m.Node(node).Wire(name, middle, port), m.Node(node).Up(name, fmt.Sprintf("%s.%d/24", subnet, node)))
		run(m.t, middle, "ip link set "+port+" up master br0")
	}
	return func(silent bool) {
		run(m.t, middle, fmt.Sprint("ip link set p", b, map[bool]string{true: " nomaster", false: " master br0"}[silent]))
	}
}

// wireGuard runs over a cable of its own, as over the Internet.
func (m mesh) wireGuard(a, b int) (silence func(bool)) {
	silence = m.cable("wan", "100.64.0", a, b)
	public := map[int]string{}
	for _, node := range []int{a, b} {
		check(m.t, os.WriteFile(m.Path(node, "key"), []byte(m.run(node, "wg genkey")), 0o600))
		m.run(node, "ip link add t0 type wireguard", "wg set t0 listen-port 5525 private-key "+m.Path(node, "key"))
		public[node] = m.run(node, "wg show t0 public-key")
	}
	for _, node := range []int{a, b} {
		m.run(node, fmt.Sprintf("wg set t0 peer %s endpoint 100.64.0.%d:5525 allowed-ips 0.0.0.0/0,::/0", public[a+b-node], a+b-node))
		check(m.t, m.Node(node).Up("t0", fmt.Sprintf("10.9.0.%d/24", node), fmt.Sprintf("fe80::%d/64", node)))
	}
	return silence
}

// startBabeld takes each interface with its options.
func (m mesh) startBabeld(node int, interfaces ...string) {
	args := []string{"-c", os.DevNull, "-I", "", "-S", m.Path(node, "babeld"), "-C", "redistribute local ip 10.0.0.0/16 allow",
		"-C", "redistribute local deny", "-C", "redistribute ip 192.168.0.0/16 ge 24 proto 2 allow", "-C", "redistribute ip 172.16.7.0/24 proto 2 allow"}
	for _, line := range interfaces {
		args = append(args, "-C", "interface "+line)
	}
	check(m.t, m.Node(node).Sysctl("ipv4/ip_forward", "1"), m.StartOther(node, "babeld", args...))
}

func (m mesh) awaitDevice(node int, to netip.Addr, device string) {
	m.t.Helper()
	eventually(m.t, fmt.Sprintf("node %d routes %v by %s", node, to, device), func() bool {
		route, _ := m.Node(node).Run("ip", "route", "get", to.String())
		return strings.Contains(route, " dev "+device+" ") && strings.Contains(route, " via ")
	})
}

func TestADearerWayOverAnUnwatchedTunnelSavesEveryPacket(t *testing.T) {
	labtest.Long(t)
	labtest.NeedPrograms(t, "babeld")
	s := scene.Line(3)
	s.Driver = scene.Ath9k
	m := build(t, s)
	m.tun(1, 3, 10*ms)
	for node := 1; node <= 3; node++ {
		m.startBabeld(node, map[bool][]string{true: {"w0"}, false: {"w0", "t0 rxcost 2000"}}[node == 2]...)
	}
	check(t, m.StartAll(t.Context(), "--routing", "babeld"))
	time.Sleep(25 * time.Second) // as shipped, babeld takes about 40 s to prefer the radios
	m.awaitDevice(1, scene.Address(3), "w0")
	m.awaitDevice(3, scene.Address(1), "w0")
	time.Sleep(5 * time.Second) // babeld takes two hellos to believe in the tunnel
	score := flow(t, m.Stream(scene.Flow{From: 1, To: 3, Rate: 50, Size: 1200}), 4*time.Second)
	m.Air.Add(time.Now(), scene.Outage{Node: 1, Peer: 2, At: 1500 * ms, For: time.Hour})
	if got := score(); got.Delivered != got.Sent {
		t.Errorf("%+v\n%s", got, m.ctl(1, "history"))
	}
}

// The tunnel's round trip is longer than the lfn.
func TestASlowTunnelIsALinkWhoseTimersFollowItsRoundTrip(t *testing.T) {
	m := build(t, scene.Line(2))
	silence := m.tun(1, 2, 150*ms)
	for node := 1; node <= 2; node++ {
		n := m.Node(node)
		n.Daemon = daemon(t, n.Namespace, "--interface", "t0")
	}
	s := stream(m.Node(1).Namespace, m.Node(2).Namespace, netip.MustParseAddr("10.9.0.1"), netip.MustParseAddr("10.9.0.2"))
	m.run(1, "ping -n -c 1 -W 20 10.9.0.2")
	wantAll(t, flow(t, s, 4*time.Second)())
	if got := m.stats(1); got.Suspected > 0 || got.Probes == 0 {
		t.Errorf("%+v", got)
	}
	score := flow(t, s, 3*time.Second)
	silence(true)
	eventually(t, "the link is down", func() bool { return m.stats(1).DeclaredDown > 0 })
	silence(false)
	score()
	m.run(1, "ping -n -c 1 -W 20 10.9.0.2")
	wantText(t, m.ctl(1, "links"), "t0 tunnel 10.9.0.2 up")
	wantText(t, m.ctl(1, "drill 10.9.0.2"), "neighbour's ulfrad routing aodv")
	eventually(t, "an idle tunnel is left alone", func() bool {
		before := m.stats(1).Probes + m.stats(2).Probes
		time.Sleep(1500 * ms)
		return m.stats(1).Probes+m.stats(2).Probes == before
	})
}

func TestATunnelOverTheMeshIsNotWatched(t *testing.T) {
	m := build(t, scene.Line(2))
	m.run(1, "ip link add vx0 up type vxlan id 1 remote 10.0.0.2 dstport 4789", "ip address add 10.0.0.1/32 dev vx0")
	check(t, m.Start(t.Context(), 1, "--interface", "vx0"))
	wantText(t, m.ctl(1, "status"), "vx0 awaited .* runs over the mesh itself")
}

// wantEachLinkSpared has a radio, a cable and a tunnel between two nodes. Each in turn is babeld's choice, and dies.
func (m mesh) wantEachLinkSpared(rate int, tunnel func() (silence func(bool)), flags ...string) {
	t := m.t
	silence := map[string]func(bool){"t0": tunnel(), "e0": m.cable("e0", "10.8.0", 1, 2), "w0": func(silent bool) {
		m.Air.Restore()
		if silent {
			m.cut(1, 2, time.Hour)
		}
	}}
	check(t, m.BuildSite())
	m.run(1, "nft delete table ip translation") // AREDN routes its LANs
	for node := 1; node <= 2; node++ {
		m.startBabeld(node, "e0 type wired hello-interval 1", "w0 type wireless hello-interval 1", "t0 type tunnel rxcost 1000 hello-interval 1")
		check(t, m.Start(t.Context(), node, append([]string{"--routing", "babeld", "--interface", "e0", "t0"}, flags...)...))
	}
	await := func(device string) {
		m.awaitDevice(1, scene.ServerAddress, device)
		m.awaitDevice(2, testbed.ClientAddress, device)
	}
	await("e0")
	eventually(t, "babeld has each neighbour", func() bool { return m.status(1).Adapter.Neighbours == 3 && m.status(2).Adapter.Neighbours == 3 })
	time.Sleep(4 * time.Second) // and their routes
	connection := m.Stream(scene.Flow{From: 1, To: scene.Server, FromLAN: true, TCP: true, Rate: rate, Size: 1000})
	for _, step := range []struct{ dies, isBack, next string }{{"e0", "", "w0"}, {"w0", "", "t0"}, {"t0", "e0", "e0"}} {
		datagrams, segments := flow(t, m.Stream(scene.Flow{From: 1, To: scene.Server, FromLAN: true, Rate: rate, Size: 1000}), 4*time.Second),
			flow(t, connection, 4*time.Second)
		time.Sleep(2 * time.Second)
		if step.isBack != "" {
			silence[step.isBack](false)
			time.Sleep(1200 * ms)
		}
		silence[step.dies](true)
		if udp, tcp := datagrams(), segments(); udp.Delivered != udp.Sent || tcp.Delivered != tcp.Sent || tcp.Broken {
			t.Errorf("when %s died: %d of %d packets, and %d of %d records\n%s", step.dies, udp.Delivered, udp.Sent, tcp.Delivered, tcp.Sent, m.ctl(1, "history"))
		}
		await(step.next)
	}
}

func twoRoofs() scene.Scene {
	s := scene.Line(2)
	s.Driver, s.Servers, s.Flows = scene.Ath9k, []int{2}, []scene.Flow{{From: 1, To: scene.Server, FromLAN: true}}
	return s
}

func TestNoOneLinkOfARadioACableAndATunnelCostsAPacket(t *testing.T) {
	labtest.Long(t)
	labtest.NeedPrograms(t, "babeld")
	m := build(t, twoRoofs())
	// On a busy host the echoes are slow, and a failure is found too late for the usual max-age. The guest's test keeps to that.
	m.wantEachLinkSpared(50, func() func(bool) { return m.tun(1, 2, 10*ms) }, "--max-age", "3s")
}

func TestInGuestNoOneLinkOfARadioACableAndWireGuardCostsAPacket(t *testing.T) {
	modules := slices.Concat(lab.GuestModules(2), lab.SiteModules, []string{"bridge", "wireguard"})
	if !inGuest(t, guest.DefaultKernel, modules, "ip", "nft", "wg", "babeld", binary("ulfractl")) {
		return
	}
	m := onRadios(t, twoRoofs(), hwsim.IBSS)
	m.wantEachLinkSpared(10, func() func(bool) { return m.wireGuard(1, 2) })

	m.run(1, "wg set t0 peer "+strings.TrimSpace(m.run(1, "wg show t0 peers"))+" endpoint 10.8.0.2:5525")
	eventually(t, "WireGuard is seen to run over the mesh", func() bool {
		return slices.ContainsFunc(m.status(1).Interfaces, func(i control.Interface) bool { return i.Absent && i.Name == "t0" })
	})
}

// LibreMesh runs babeld and batman-adv on two VLANs of one radio.
func TestInGuestOneUlfradServesTwoMeshesAndSteersRoundGreyFailures(t *testing.T) {
	s := square()
	s.Driver, s.Flows = scene.Ath9k, []scene.Flow{{From: 1, To: 4, Rate: 50, Size: 1400}}
	if !inMachine(t, func() guest.Machine {
		return guest.Machine{
			Kernel: "6.12", Modules: slices.Concat(peers.Batman.Modules, lab.GuestModules(4), []string{"8021q"}),
			Programs: []string{"batctl", "babeld", "ip", binary("ulfractl")}, Shim: hwsim.Shim(s.Driver), WithoutBTF: true,
		}
	}) {
		return
	}
	m := onRadios(t, s, hwsim.IBSS)
	m.Device = "w0.29"
	nameRoofs(t, 4)
	for node := 1; node <= 4; node++ {
		m.run(node, "ip link add link w0 name w0.17 up type vlan proto 802.1ad id 17", "ip link add link w0 name w0.29 up type vlan proto 802.1ad id 29",
			fmt.Sprintf("ip address add 10.0.1.%d/32 dev w0.17", node))
		check(t, peers.Batman.Start(m.Mesh, node, peers.Options{Timer: 500 * ms}))
		m.startBabeld(node, "w0.17 type wireless hello-interval 1")
		n := m.Node(node)
		n.Daemon = daemon(t, n.Namespace, "--interface", "w0.17", "w0.29", "--routing", "babeld", "--routing", "w0.29=batman")
	}
	near, far := netip.MustParseAddr("10.0.1.1"), netip.MustParseAddr("10.0.1.4")
	m.awaitDevice(1, far, "w0.17")
	run(t, m.Node(1).Host, "ping -n -c 1 -w 20 10.0.0.4")
	for _, kind := range []scene.OutageKind{scene.LargeFrames, scene.Hung} {
		o := scene.Outage{Node: m.batmanRelay(), Kind: kind, At: time.Second, For: time.Hour}
		score := flow(t, m.Stream(s.Flows[0]), 3*time.Second)
		m.Air.Add(time.Now(), o)
		got := score()
		t.Logf("%s: a gap of %v, and %d lost", kind, got.LongestGap, got.Sent-got.Delivered)
		if got.Sent-got.Delivered >= 50 {
			t.Errorf("%s: %+v", kind, got)
		}
		if kind == scene.LargeFrames { // batman-adv itself gives up a hung neighbour before that is named
			eventually(t, "the fault is named", func() bool { return len(m.status(1).Faults) > 0 })
		}
		m.Air.Restore()
		eventually(t, "the fault has gone", func() bool { return len(m.status(1).Faults) == 0 })
		time.Sleep(2 * time.Second)
	}

	relay := m.batmanRelay()
	routed := stream(m.Node(1).Namespace, m.Node(4).Namespace, near, far)
	packets, frames := flow(t, routed, 3*time.Second), flow(t, m.Stream(scene.Flow{From: 1, To: 4, Rate: 20, Size: 1400}), 3*time.Second)
	m.Air.Add(time.Now(), scene.Outage{Node: 1, At: 1025 * ms, For: 120 * ms}, scene.Outage{Node: relay, At: 2025 * ms, For: time.Hour})
	if ip, batman := packets(), frames(); ip.Delivered != ip.Sent || batman.Delivered != batman.Sent {
		t.Errorf("by babeld %+v\nby batman-adv %+v", ip, batman)
	}
	wantText(t, m.ctl(1, "history"), "on w0.17", "on w0.29", "fault: small frames cross the link")
	wantText(t, m.ctl(1, "status"), "w0.17 up", "w0.29 up")
	wantFindings(t, m.Node(1).Namespace, m.Node(1).Daemon.Socket, "", 0, "ok batman-adv BATMAN_IV", "ok adapter")
}
