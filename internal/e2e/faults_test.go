package e2e

import (
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ulfra/ulfra/internal/core/control"
	"github.com/ulfra/ulfra/internal/lab"
	"github.com/ulfra/ulfra/internal/lab/scene"
	"github.com/ulfra/ulfra/internal/lab/testbed"
	"github.com/ulfra/ulfra/plugin"
)

func (m mesh) hasFault(node int, fault control.Fault) bool {
	return slices.ContainsFunc(m.status(node).Faults, func(f control.Failure) bool { return f.Fault == fault })
}

// losesUnderASecond is for a flow of 50 packets/s.
func losesUnderASecond(r testbed.Result) bool { return r.Sent-r.Delivered < 50 && r.Duplicated <= 2 }

func TestAGreyFailureIsRoutedRoundAndNamed(t *testing.T) {
	t.Parallel()
	for _, routing := range []scene.Routing{scene.AODV, scene.Babeld, scene.BIRD} {
		for _, kind := range scene.OutageKinds {
			t.Run(fmt.Sprint(routing, " ", kind), func(t *testing.T) {
				s := loadScene(t, "large-frames", routing)
				s.Outages[0].Kind = kind
				if kind == scene.Hung || kind == scene.NoForwarding {
					s.Outages[0].Node, s.Outages[0].Peer = 2, 0
				}
				m := startSettled(t, s)
				if routing == scene.AODV { // it takes the way that its first request finds, which on a busy machine may be the long one
					m.cut(3, 5, time.Hour)
					m.ping(1, 4)
					m.Air.Restore()
				}
				m.want(func(r testbed.Result) bool {
					t.Logf("a gap of %v, and %d lost", r.LongestGap, r.Sent-r.Delivered)
					return losesUnderASecond(r)
				})
				if kind == scene.OneWay && routing != scene.Babeld {
					return // only a broadcast shows it, and these daemons send none meanwhile
				}
				eventually(t, "the fault is named", func() bool { return m.hasFault(1, control.Fault(kind)) })
				cause := control.Finding{Fault: control.Fault(kind), Bytes: 1428}.Cause()
				wantText(t, m.ctl(1, "history"), `10.0.0.2 on w0: a fault \+0s fault: `+cause+` \+0s fix: `)
				wantFindings(t, m.Node(1).Namespace, m.Node(1).Daemon.Socket, "", 1, "problem 10.0.0.2 on w0 "+cause+" fix: ")
			})
		}
	}
}

func TestARelayThatRunsDockerIsLeftAndTriedAgain(t *testing.T) {
	m := build(t, loadScene(t, "docker-relay", scene.AODV))
	check(t, m.StartAll(t.Context(), "--metrics", "127.0.0.1:9654"))
	m.want(func(r testbed.Result) bool { return r.Sent-r.Delivered < 100 }) // the first search, and the first greeting, come on top
	eventually(t, "the fault is named", func() bool { return m.hasFault(1, control.NoForwarding) })
	wantText(t, m.scrape(1), `ulfra_faults_found_total{fault="no-forwarding"} 1`, `ulfra_faults{fault="no-forwarding"} 1`)
	m.ping(1, 2)
	m.run(2, "nft delete table inet closed0")
	eventually(t, "the fault has gone", func() bool { return !m.hasFault(1, control.NoForwarding) })
	wantText(t, m.ctl(1, "history"), "the fault has gone")
}

func TestARefusedFlowAndADestinationThatIsOffAreNoFault(t *testing.T) {
	m := start(t, scene.Line(3))
	m.run(2, "nft add table ip owner", "nft add chain ip owner out { type filter hook forward priority 0 ; }",
		"nft add rule ip owner out ip daddr 10.0.0.3 meta l4proto udp drop")
	if got := m.flow(1, 3, 3*time.Second)(); got.Delivered > 0 {
		t.Fatalf("the firewall has let %d packets by", got.Delivered)
	}
	m.run(2, "nft delete table ip owner")
	score := m.flow(1, 3, 3*time.Second)
	m.Air.Add(time.Now(), scene.Outage{Node: 3, At: time.Second, For: time.Hour})
	score()
	for node := 1; node <= 2; node++ {
		for fault, count := range m.stats(node).FaultsFound {
			if count > 0 {
				t.Errorf("node %d has found %s", node, fault)
			}
		}
	}
}

func TestRadiosBehindEthernetNeedNoFlag(t *testing.T) {
	underBoth(t, func(t *testing.T, routing scene.Routing) {
		m := startSettled(t, loadScene(t, "behind-ethernet", routing))
		m.want(func(r testbed.Result) bool { return r.Delivered == r.Sent && r.DeclaredDown > 0 })
		wantText(t, m.ctl(1, "drill 10.0.0.3"), "is of a cable or a tunnel", "find failures by echoes", "neighbour's ulfrad routing")
	})
}

func TestAnObserverBehindEthernetEstimatesTheLoss(t *testing.T) {
	s := loadScene(t, "behind-ethernet", scene.Babeld)
	m := startSite(t, s, "--observe")
	eventually(t, "the short way is in use", func() bool { return strings.Contains(m.run(1, "ip route get 10.0.0.4"), "via 10.0.0.2 ") })
	m.want(func(r testbed.Result) bool {
		lost, estimate := float64(r.Sent-r.Delivered), float64(m.stats(1).Estimate.Lost)
		t.Log(lost, estimate)
		return lost > 100 && estimate > 0.8*lost && estimate < 1.2*lost
	})
}

func TestANeighbourWithANewMACAddressIsNamed(t *testing.T) {
	m := start(t, scene.Line(2))
	score := m.flow(1, 2, 3*time.Second)
	time.Sleep(time.Second)
	check(t, m.radios.Replace(2, m.Node(2).Namespace))
	if got := score(); got.Sent-got.Delivered > 20 {
		t.Errorf("%+v", got)
	}
	wantText(t, m.ctl(1, "history"), "10.0.0.2 on w0: a fault .0s fault: the neighbour's MAC address has changed")
}

// pings keeps a node pinging the Internet, and returns what waits for the number that were lost.
func (m mesh) pings(node, count int) func() int {
	p, err := testbed.StartProcess(m.Node(node).Namespace,
		exec.Command("ping", "-qn", "-i", "0.1", "-W", "1", "-c", fmt.Sprint(count), scene.InternetAddress.String()))
	check(m.t, err)
	return func() (lost int) {
		p.WaitFor(time.Minute)
		var answered int
		_, summary, _ := strings.Cut(p.Output(), "transmitted, ")
		_, err := fmt.Sscan(summary, &answered)
		check(m.t, err)
		return count - answered
	}
}

func (m mesh) killUplink(gateway int) {
	run(m.t, m.Internet, "nft add table ip outage")
	run(m.t, m.Internet, "nft add chain ip outage in { type filter hook prerouting priority -10 ; }")
	run(m.t, m.Internet, fmt.Sprintf("nft add rule ip outage in iifname to%d drop", gateway))
}

func TestFlowsLeaveAGatewayWhoseUplinkIsDead(t *testing.T) {
	s := loadScene(t, "two-gateways", scene.AODV)
	directory := t.TempDir()
	hook, calls := filepath.Join(directory, "hook"), filepath.Join(directory, "calls")
	check(t, os.WriteFile(hook, []byte("#!/bin/sh\necho $@ >>"+calls+"\n"), 0o755))
	m := startSite(t, s, "--uplink-hook", hook)
	lost, bus := m.pings(1, 100), m.joinBus(2)
	time.Sleep(3 * time.Second)
	m.killUplink(2)
	for dead := false; !dead; {
		event, err := bus.Receive(within(t, 20*time.Second))
		check(t, err)
		uplink, _ := event.(plugin.Uplink)
		dead = uplink.Dead
	}
	count := lost()
	t.Logf("%d pings of 100 were lost", count)
	if count >= 50 || !strings.Contains(m.run(1, "ip route get 198.51.100.1"), "via 10.0.0.3") {
		t.Errorf("%d pings of 100 were lost", count)
	}
	wantFindings(t, m.Node(2).Namespace, m.Node(2).Daemon.Socket, "", 1, "problem wan the flows that leave by the uplink have all stopped")
	run(t, m.Internet, "nft delete table ip outage")
	m.run(2, "ping -n -c 1 198.51.100.1")
	eventually(t, "the hook has heard of both", func() bool {
		text, _ := os.ReadFile(calls)
		return string(text) == "down wan\nup wan\n"
	})
	if m.pings(1, 10)() > 0 || !strings.Contains(m.run(1, "ip route get 198.51.100.1"), "via 10.0.0.3") {
		t.Error("the flow has left a gateway that works")
	}
}

func TestAnOnlyGatewayGoesOnServingWhenOneHostIsOff(t *testing.T) {
	s := scene.Line(2)
	s.Gateways = []int{2}
	m := startSite(t, s)
	check(t, m.Internet.Up("lo", "198.51.100.2/32"))
	lost := m.pings(1, 70)
	time.Sleep(2 * time.Second)
	run(t, m.Internet, "ip address del 198.51.100.1/32 dev lo")
	lost()
	m.run(1, "ping -n -c 1 -W 5 198.51.100.2")
	eventually(t, "the uplink works", func() bool { return !m.hasFault(2, control.DeadUplink) })
}

func TestAHostThatItsOwnerNamesSpeaksForTheUplink(t *testing.T) {
	s := scene.Line(2)
	s.Gateways = []int{2}
	m := build(t, s)
	check(t, lab.StartSite(t.Context(), m.Mesh, "--uplink-probe", "198.51.100.2"), m.Internet.Up("lo", "198.51.100.2/32"))
	lost := m.pings(1, 70)
	time.Sleep(2 * time.Second)
	run(t, m.Internet, "ip address del 198.51.100.1/32 dev lo")
	lost()
	if found := m.stats(2).FaultsFound[control.DeadUplink]; found > 0 {
		t.Errorf("the uplink was called dead %d times", found)
	}
	m.killUplink(2)
	m.pings(1, 10)()
	eventually(t, "the uplink is dead", func() bool { return m.hasFault(2, control.DeadUplink) })
	run(t, m.Internet, "nft delete table ip outage")
	eventually(t, "it is back, with no traffic", func() bool { return !m.hasFault(2, control.DeadUplink) })
}

func TestTheDoctorNamesWhatKeepsARelayFromRelaying(t *testing.T) {
	s := scene.Line(3)
	s.Gateways = []int{3}
	m := build(t, s)
	ctx := t.Context()
	check(t, m.BuildSite(), m.Start(ctx, 1, "--internet", "use"), m.Start(ctx, 2), m.Start(ctx, 3, "--internet", "share"))
	m.pings(1, 10)()
	check(t, m.Node(2).Up(testbed.Interface, "fd00::2/64"))
	m.run(2, "ip rule add priority 77 iif w0 prohibit")
	wantFindings(t, m.Node(2).Namespace, m.Node(2).Daemon.Socket, "", 1,
		`problem routing its neighbours have asked \d+ times for a gateway.* fix: set internet = "use"`,
		"note w0 it has an IPv6 address, and AODV routes only IPv4", "problem routing rules the rule at priority 77 discards")

	m.wiredUplink()
	m.run(1, "ip route add default via 100.64.0.1")
	wantFindings(t, m.Node(1).Namespace, m.Node(1).Daemon.Socket, "", 1, "problem routing this node has a default route of its own")
}

func TestTheDoctorNamesTwoNodesWithOneMACAddress(t *testing.T) {
	s := scene.Line(3)
	m := build(t, s)
	m.run(3, "ip link set w0 address "+net.HardwareAddr(new(scene.MAC(1))[:]).String())
	check(t, m.StartAll(t.Context()))
	wantFindings(t, m.Node(2).Namespace, m.Node(2).Daemon.Socket, "", 1, "problem w0 the nodes 10.0.0.[13] and 10.0.0.[13] both have the MAC address")
}
