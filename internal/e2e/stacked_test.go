package e2e

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/ulfra/ulfra/internal/lab"
	"github.com/ulfra/ulfra/internal/lab/guest"
	"github.com/ulfra/ulfra/internal/lab/hwsim"
	"github.com/ulfra/ulfra/internal/lab/scene"
	"github.com/ulfra/ulfra/internal/lab/testbed"
)

// stack moves every node's address to a device, up0, that the commands make on its radio.
func (m mesh) stack(lines ...string) {
	m.Device = "up0"
	for node := 1; node <= m.Scene.Nodes; node++ {
		m.run(node, "ip -4 address flush dev w0")
		m.run(node, lines...)
		check(m.t, m.Node(node).Up(m.Device, fmt.Sprintf("%v/%d", scene.Address(node), scene.Prefix.Bits())))
	}
}

func TestInGuestADeviceOnARadioGetsItsFeedback(t *testing.T) {
	if !inGuest(t, guest.DefaultKernel, append(lab.GuestModules(2), "8021q", "macvlan", "bridge"), "ip", binary("ulfractl")) {
		return
	}
	m := onRadios(t, scene.Line(2), hwsim.Mesh)
	check(t, m.Node(1).Sysctl("ipv4/ip_forward", "1")) // or the doctor finds that it would relay nothing
	for _, c := range []struct{ kind, named, feedback string }{
		{"link w0 type vlan id 5", "up0", "ebpf"},
		{"link w0 type vlan protocol 802.1ad id 17", "w0", "monitor"},
		{"link w0 type macvlan", "up0", "ebpf"},
		{"type bridge", "w0", "ebpf"},
	} {
		lines := []string{"ip link add up0 " + c.kind}
		if c.kind == "type bridge" {
			lines = append(lines, "ip link set w0 master up0")
		}
		m.stack(lines...)
		n := m.Node(1)
		n.Daemon = daemon(t, n.Namespace, "--interface", c.named, "--routing", "external", "--lfn", "3s", "--feedback", c.feedback)
		eventually(t, "a ping is answered", func() bool {
			_, err := n.Run("ping", "-n", "-c", "1", "-W", "1", "10.0.0.2")
			return err == nil
		})
		score := m.flow(1, 2, 2*time.Second)
		m.Air.Add(time.Now(), scene.Outage{Node: 1, Peer: 2, At: 725 * ms, For: 500 * ms})
		s, after, device := score(), m.stats(1), m.status(1).Interfaces[len(m.status(1).Interfaces)-1]
		if s.Delivered != s.Sent || after.FailedFrames == 0 || after.Vetoed == 0 || device.Name != "up0" || device.Feedback != c.feedback || !strings.HasPrefix(device.Reason, "over w0") {
			t.Errorf("%s: %+v\n%+v\n%+v", c.kind, s, after, device)
		}
		wantFindings(t, n.Namespace, n.Daemon.Socket, "", 0, "ok up0 on w0, driver mac80211_hwsim, 802.11s mesh point")
		n.Daemon.Stop(syscall.SIGTERM)
		m.run(1, "ip link del up0")
		m.run(2, "ip link del up0")
	}
}

// LibreMesh runs babeld on an 802.1ad VLAN of an 802.11s radio that does not forward.
func TestInGuestALANKeepsItsGatewayUnderBabeldOnAVLAN(t *testing.T) {
	s := toGateway(scene.Babeld)
	s.Flows[0].Rate, s.Duration = 4, 12*time.Second // the guest's processors are emulated
	if !inGuest(t, guest.DefaultKernel, slices.Concat(lab.GuestModules(s.Nodes), lab.SiteModules, []string{"8021q"}), append(lab.Programs(s), binary("ulfractl"))...) {
		return
	}
	m := onRadios(t, s, hwsim.Mesh)
	m.stack("ip link add up0 link w0 type vlan protocol 802.1ad id 17")
	check(t, lab.StartSite(t.Context(), m.Mesh))
	m.awaitShortestWays()
	m.wantNoneLost()
}

func TestFeedbackAndLFNDifferByInterface(t *testing.T) {
	m := build(t, scene.Line(2))
	far := m.wiredUplink()
	check(t, m.Start(t.Context(), 1, "--routing", "external", "--interface", "wan", "--feedback", "wan=probe", "--lfn", "100ms", "--lfn", testbed.Interface+"=5s"))
	if i := m.status(1).Interfaces; i[0].Feedback != "monitor" || i[1].Feedback != "probe" {
		t.Errorf("%+v", i)
	}
	m.wantSalvage(2)
	score := flow(t, stream(m.Node(1).Namespace, far, netip.MustParseAddr("100.64.0.2"), netip.MustParseAddr("100.64.0.1")), 4*time.Second)
	testbed.Sleep(t.Context(), 2*time.Second)
	before := m.stats(1)
	run(t, far, "ip link set eth0 arp off")
	score()
	if after := m.stats(1); after.DeclaredDown == before.DeclaredDown || strings.Contains(m.ctl(1, "links"), "w0  down") {
		t.Errorf("%+v\n%s", after, m.ctl(1, "links"))
	}
}
