package e2e

import (
	"fmt"
	"net"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/vishvananda/netlink"

	"github.com/ulfra/ulfra/internal/core/control"
	"github.com/ulfra/ulfra/internal/lab/guest"
	"github.com/ulfra/ulfra/internal/lab/hwsim"
	"github.com/ulfra/ulfra/internal/lab/labtest"
	"github.com/ulfra/ulfra/internal/lab/scene"
	"github.com/ulfra/ulfra/internal/linux/routes"
)

// meshHop returns the peer that a node's frames for another go to.
func (m mesh) meshHop(node, destination int) int {
	m.t.Helper()
	reply, err := m.Node(node).Daemon.Ask(m.t.Context(), control.GetPaths)
	check(m.t, err)
	for _, p := range reply.Paths.Paths {
		to, _ := net.ParseMAC(p.Destination)
		if via, _ := net.ParseMAC(p.NextHop); p.Active && scene.NodeOf([6]byte(to)) == destination {
			return scene.NodeOf([6]byte(via))
		}
	}
	m.t.Fatalf("node %d has no path to %d: %+v", node, destination, reply.Paths)
	return 0
}

func TestInGuestThePathsOf80211sAreRepaired(t *testing.T) {
	if !inGuest(t, guest.DefaultKernel, []string{"mac80211_hwsim radios=5", "bridge", "veth", "sch_ingress", "cls_bpf"}, binary("ulfractl")) {
		return
	}
	// Node 2 relays, by 3 or 4, to node 5, which is a portal to a host.
	m := onRadios(t, forkedLine(), hwsim.HWMP)
	portal, host := m.Node(5), labtest.Namespace(t)
	lan := &netlink.Bridge{LinkAttrs: netlink.LinkAttrs{Name: "br0"}}
	check(t, portal.Wire("e0", host, "e0"), portal.Netlink.LinkAdd(lan), host.Up("e0", "10.0.0.99/24"), portal.Up("e0"), portal.Up("br0"))
	for _, name := range []string{"w0", "e0"} {
		port, err := portal.Netlink.LinkByName(name)
		check(t, err, portal.Netlink.LinkSetMaster(port, lan))
	}
	// A daemon with other settings was killed here, and its route would go on forwarding.
	radio, err := m.Node(1).Netlink.LinkByName("w0")
	check(t, err)
	stale := &netlink.Route{Dst: netlink.NewIPNet(net.IPv4(10, 0, 0, 99)), Gw: net.IPv4(10, 0, 0, 77), LinkIndex: radio.Attrs().Index, Protocol: routes.AODVProtocol}
	check(t, m.Node(1).Netlink.RouteAdd(stale), m.StartAll(t.Context(), "--routing", "hwmp", "--lfn", "300ms"))
	if m.gateway(1, 99) != 0 {
		t.Fatal("what a crash left was not swept")
	}
	stream := m.Stream(scene.Flow{From: 1, To: 5, Rate: 10, Size: 1400})
	stream.To, stream.Destination = host, netip.MustParseAddr("10.0.0.99")

	for _, rootMode := range []int{0, 4, 3} { // on demand, by announcements, and by proactive requests
		m.run(5, fmt.Sprintf("iw dev w0 set mesh_param mesh_hwmp_rootmode=%d mesh_gate_announcements=%d", rootMode, min(rootMode, 1)))
		m.run(1, "ping -n -c 3 -W 20 10.0.0.99")
		relay, before := m.meshHop(2, 5), m.stats(2)
		score := flow(t, stream, 2*time.Second)
		m.Air.Add(time.Now(), scene.Outage{Node: 1, Peer: 2, At: 250 * ms, For: 120 * ms}, scene.Outage{Node: 2, Peer: relay, At: 750 * ms, For: 2500 * ms})
		s, after := score(), m.stats(2)
		// The kernel refreshes a path every 4 s, which may come first.
		t.Logf("root mode %d: %d repaired", rootMode, after.PathsRepaired-before.PathsRepaired)
		if s.Delivered != s.Sent || s.Duplicated > 0 || after.Dropped > 0 || m.meshHop(2, 5) != 7-relay {
			t.Errorf("root mode %d: %+v, %+v", rootMode, s, after)
		}
	}
	if paths := strings.Join(strings.Fields(m.ctl(1, "paths")), " "); !strings.Contains(paths, "w0 02:00:00:00:00:02 up") || !strings.Contains(paths, "w0 02:00:00:00:00:05 02:00:00:00:00:02 up 0 3 ") {
		t.Error(paths)
	}
	if source, relay := m.stats(1), m.stats(2); source.Vetoed < 3 || source.DeclaredDown > 0 || source.Released < 3 || relay.PathsRepaired == 0 || relay.Released < 3 {
		t.Errorf("%+v, %+v", source, relay)
	}
}

// This driver gives no frame back without a monitor interface, and calls each management frame acknowledged.
func TestInGuestOnAth10kThePathsOf80211sAreRepairedToo(t *testing.T) {
	s := square()
	s.Driver = scene.Ath10k
	if !onDriver(t, guest.DefaultKernel, s, hwsim.HWMP, false) {
		return
	}
	m := onRadios(t, s, hwsim.HWMP)
	check(t, m.StartAll(t.Context(), "--routing", "hwmp"))
	m.ping(1, 4)
	relay, score := m.meshHop(1, 4), flow(t, m.Stream(scene.Flow{From: 1, To: 4, Rate: 10, Size: 1400}), 4*time.Second)
	m.Air.Add(time.Now(), scene.Outage{Node: relay, At: 550 * ms, For: time.Hour})
	if got, stats := score(), m.stats(1); got.Delivered != got.Sent || got.Duplicated > 0 || stats.DeclaredDown == 0 {
		t.Errorf("%+v, %+v", got, stats)
	}
}
