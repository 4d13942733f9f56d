package e2e

import (
	"fmt"
	"net/netip"
	"regexp"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/ulfra/ulfra/internal/lab"
	"github.com/ulfra/ulfra/internal/lab/guest"
	"github.com/ulfra/ulfra/internal/lab/hwsim"
	"github.com/ulfra/ulfra/internal/lab/labtest"
	"github.com/ulfra/ulfra/internal/lab/scene"
	"github.com/ulfra/ulfra/internal/linux/stacked"
)

// Node 2 offloads the flow, and has two ways on.
// The flow outlasts a route that nothing shows to be in use, and the clock is set back in the middle.
func TestInGuestAnOffloadedFlowKeepsItsRouteAndLosesNothing(t *testing.T) {
	s := scene.Scene{Nodes: 5, PHY: scene.OFDM, Driver: scene.Ath9k, Links: []scene.Link{{A: 1, B: 2}, {A: 2, B: 3}, {A: 2, B: 4}, {A: 3, B: 5}, {A: 4, B: 5}}}
	if !inMachine(t, func() guest.Machine {
		return guest.Machine{
			Kernel: "6.12", Modules: append(lab.GuestModules(s.Nodes), "nft_flow_offload", "nf_flow_table_inet"), Programs: []string{"ip", "nft"}, Shim: hwsim.Shim(s.Driver), WithoutBTF: true,
		}
	}) {
		return
	}
	m := onRadios(t, s, hwsim.IBSS)
	m.run(2, "nft add table inet fw ; add flowtable inet fw fast { hook ingress priority 0 ; devices = { w0 } ; } ; "+
		"add chain inet fw forward { type filter hook forward priority 0 ; } ; add rule inet fw forward meta l4proto udp counter flow add @fast")
	check(t, m.StartAll(t.Context()))
	m.ping(1, 5)
	score := flow(t, m.Stream(scene.Flow{From: 1, To: 5, Rate: 20, Size: 1400}), 11*time.Second)
	time.Sleep(8 * time.Second)
	slow, _ := strconv.Atoi(regexp.MustCompile(`packets (\d+)`).FindStringSubmatch(m.run(2, "nft list chain inet fw forward"))[1])
	if searches := m.stats(2).AODV.RERRSent + m.stats(2).AODV.Discoveries; slow > 40 || searches > 0 {
		t.Errorf("%d of 160 packets were not offloaded, and the relay has lost its route %d times", slow, searches)
	}
	back := unix.NsecToTimeval(time.Now().Add(-time.Hour).UnixNano())
	check(t, unix.Settimeofday(&back))
	relay := 4
	if strings.Contains(m.run(2, "ip route get 10.0.0.5"), "via 10.0.0.3") {
		relay = 3
	}
	m.Air.Add(time.Now(), scene.Outage{Node: relay, Peer: 5, For: 90 * ms}, scene.Outage{Node: relay, At: time.Second, For: time.Minute})
	if got := score(); got.Delivered != got.Sent || got.Duplicated > 0 || m.stats(2).DeclaredDown == 0 {
		t.Errorf("%+v, %+v", got, m.stats(2))
	}
}

func TestARadioMergesNoUDPWhileItsPacketsAreLogged(t *testing.T) {
	m := build(t, scene.Line(2))
	merges := func(set ...bool) (on bool) {
		radio, err := m.Node(1).Netlink.LinkByName(m.Device)
		check(t, err, m.Node(1).Do(func() (err error) {
			for _, to := range set {
				err = stacked.SetMergesUDP(radio.Attrs().Index, to)
			}
			on = stacked.MergesUDP(radio.Attrs().Index)
			return err
		}))
		return on
	}
	if !merges(true) {
		t.Fatal("the feature cannot be turned on")
	}
	check(t, m.StartAll(t.Context()))
	eventually(t, "it is off", func() bool { return !merges() })
	merges(true)
	wantFindings(t, m.Node(1).Namespace, m.Node(1).Daemon.Socket, "", 1, "problem w0 it merges UDP again")
	merges(false)
	m.Node(1).Daemon.Stop(syscall.SIGTERM)
	if !merges() {
		t.Error("it was not put back")
	}
}

// The tunnel leaves the inner checksums to the device, so the log sees them unfinished.
func TestInGuestATunnelledFlowLosesNothingAndHasNoCopiesAfterBlinks(t *testing.T) {
	s := scene.Line(2)
	s.Driver = scene.Ath9k
	if !inMachine(t, func() guest.Machine {
		return guest.Machine{Kernel: "6.12", Modules: append(lab.GuestModules(s.Nodes), "vxlan"), Programs: []string{"ip"}, Shim: hwsim.Shim(s.Driver), WithoutBTF: true}
	}) {
		return
	}
	m := onRadios(t, s, hwsim.IBSS)
	for node := 1; node <= 2; node++ {
		m.run(node, fmt.Sprint("ip link add vx up type vxlan id 1 dstport 4789 dev w0 remote ", scene.Address(3-node)), fmt.Sprintf("ip address add 192.168.9.%d/24 dev vx", node))
	}
	check(t, m.StartAll(t.Context()))
	m.run(1, "ping -n -c 1 -w 20 192.168.9.2")
	stream := m.Stream(scene.Flow{From: 1, To: 2, Rate: 100, Size: 200})
	stream.Destination = netip.MustParseAddr("192.168.9.2")
	score := flow(t, stream, 3*time.Second)
	m.Air.Add(time.Now(), scene.Outage{Node: 2, At: time.Second, For: 70 * ms}, scene.Outage{Node: 2, At: 2 * time.Second, For: 70 * ms})
	if got := score(); got.Delivered != got.Sent || got.Duplicated > 0 || m.stats(1).FailedFrames == 0 {
		t.Errorf("%+v, %+v", got, m.stats(1))
	}
}

func TestARelayFailsOnTheWiFiOfNS3(t *testing.T) {
	labtest.Long(t)
	labtest.NeedRoot(t)
	t.Parallel()
	s := square()
	s.Driver, s.Duration, s.Flows = scene.Ath9k, 6*time.Second, []scene.Flow{{From: 1, To: 4, Rate: 20, Size: 1400}}
	s.Outages = []scene.Outage{{Node: 2, At: time.Second, For: 2 * time.Second}, {Node: 3, At: 3500 * ms, For: 2 * time.Second}}
	o, err := lab.Bench{Tier: lab.NS3, Ulfrad: binary("ulfrad"), Note: func(text string) { t.Log(text) }}.Run(t.Context(), lab.Trial{Scene: s})
	check(t, err)
	if o.DeclaredDown == 0 || o.Share(o.Delivered) < 90 { // with hellos, a third would be lost
		t.Errorf("%+v, %+v", o.Score, o.Verdicts)
	}
}
