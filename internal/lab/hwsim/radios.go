// Package hwsim is the lab's tier on Linux's own 802.11 stack: the radios of
// mac80211_hwsim. It runs inside the guest, where that module is loaded.
package hwsim

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/ulfra/ulfra/internal/lab/medium"
	"github.com/ulfra/ulfra/internal/lab/netns"
	"github.com/ulfra/ulfra/internal/lab/scene"
	"github.com/ulfra/ulfra/internal/lab/testbed"
	"github.com/ulfra/ulfra/internal/linux/nl80211"
)

// Mode is how the radios join.
type Mode string

// The modes.
const (
	IBSS Mode = "ibss"
	Mesh Mode = "mesh" // 802.11s, with its own forwarding off
	SAE  Mode = "sae"  // as Mesh, and encrypted by wpa_supplicant
	HT   Mode = "ht"   // as Mesh, with 802.11n and its block acknowledgements
	// HWMP is 802.11s as it comes: it routes and forwards by itself.
	HWMP Mode = "hwmp"
)

// Radios are the module's radios: node 1 has phy0.
type Radios struct {
	*antenna    // nil where the module's own medium carries frames
	mode        Mode
	nodes       []*netns.Namespace
	supplicants []*testbed.Process
}

// Open joins the radios to the lab's medium.
func Open(mode Mode) (*Radios, error) {
	b, err := openAntenna()
	return &Radios{antenna: b, mode: mode}, err
}

// OpenDirect leaves frames to the module, which carries them at once between
// the scene's neighbours. It shows the cost of the stack, and knows no outages.
func OpenDirect(mode Mode, s scene.Scene) (*Radios, error) {
	// Two radios hear each other where their masks share a bit.
	masks := make([]uint64, s.Nodes+1)
	for bit, l := range s.Links {
		masks[l.A] |= 1 << bit
		masks[l.B] |= 1 << bit
	}
	for node := 1; node <= s.Nodes; node++ {
		path := fmt.Sprintf("/sys/kernel/debug/ieee80211/phy%d/hwsim/group", node-1)
		if err := os.WriteFile(path, fmt.Append(nil, masks[node]), 0); err != nil {
			return nil, err
		}
	}
	return &Radios{mode: mode}, nil
}

// Attach implements testbed.Radios.
func (r *Radios) Attach(node int, ns *netns.Namespace, air *medium.Live) error {
	if r.antenna != nil {
		r.air.Store(air)
	}
	r.nodes = append(r.nodes, ns)
	phy := fmt.Sprintf("phy#%d", node-1) // by index: sysfs shows only this namespace's names
	if output, err := exec.Command("iw", phy, "set", "netns", "name", ns.Path()).CombinedOutput(); err != nil {
		return fmt.Errorf("cannot move %s: %w: %s", phy, err, output)
	}
	// Beacons at the usual 100 TU would take most of the time that an idle guest costs.
	mac, kind := scene.MAC(node), "ibss"
	join := "ibss join lab 2412 fixed-freq 02:11:22:33:44:55 beacon-interval 500"
	if r.mode != IBSS {
		kind, join = "mp", "mesh join lab freq 2412 beacon-interval 500"
	}
	if r.mode == HT {
		join = strings.Replace(join, "2412", "2412 HT20", 1)
	}
	if r.mode == Mesh || r.mode == HT {
		join += " mesh_fwding=0 mesh_nolearn=1"
	}
	if _, err := ns.Run("iw", "dev", fmt.Sprintf("wlan%d", node-1), "del"); err != nil {
		return err
	}
	if _, err := ns.Run("iw", phy, "interface", "add", testbed.Interface, "type",
		kind, "addr", net.HardwareAddr(mac[:]).String()); err != nil {
		return err
	}
	if err := ns.Up(testbed.Interface); err != nil {
		return err
	}
	if r.mode == SAE {
		return r.startSupplicant(node, ns)
	}
	_, err := ns.Run("iw", append([]string{"dev", testbed.Interface}, strings.Fields(join)...)...)
	return err
}

// Needs returns the programs and the kernel's modules that a mode takes.
func (m Mode) Needs() (programs, modules []string) {
	if m == SAE {
		return []string{"iw", "wpa_supplicant"}, []string{"ccm", "ctr", "cmac"}
	}
	return []string{"iw"}, nil
}

const supplicantConfig = `sae_groups=19
network={
	ssid="lab"
	mode=5
	frequency=2412
	key_mgmt=SAE
	sae_password="a lab's mesh"
	mesh_fwding=0
	beacon_int=500
}
`

func (r *Radios) startSupplicant(node int, ns *netns.Namespace) error {
	path := fmt.Sprint("/run/supplicant", node) // this is the guest
	if err := os.WriteFile(path, []byte(supplicantConfig), 0o600); err != nil {
		return err
	}
	p, err := testbed.StartProcess(ns, exec.Command("wpa_supplicant", "-i", testbed.Interface, "-c", path))
	if err == nil {
		r.supplicants = append(r.supplicants, p)
	}
	return err
}

// Ready implements testbed.Radios.
func (r *Radios) Ready(ctx context.Context, s scene.Scene) error {
	ctx, cancel := context.WithTimeout(ctx, time.Minute)
	defer cancel()
	for _, l := range s.Pairs() {
		if l.OneWay || l.UnicastLoss > 0 || (s.Patrol.Range > 0 && s.PatrolSignal(l.A, l.B, 0) < scene.Edge) {
			continue // they may never
		}
		for !r.knows(l.A, l.B) || !r.knows(l.B, l.A) {
			if !testbed.Sleep(ctx, 250*time.Millisecond) {
				return fmt.Errorf("the radios of nodes %d and %d did not find each other%s", l.A, l.B, r.complaints(l.A))
			}
		}
	}
	for node := range r.supplicants {
		if _, err := r.nodes[node].Run("iw", "dev", testbed.Interface, "set", "mesh_param", "mesh_nolearn=1"); err != nil {
			return err
		}
	}
	return nil
}

func (r *Radios) complaints(node int) string {
	if r.mode != SAE {
		return ""
	}
	return ":\n" + r.supplicants[node-1].Output()
}

// knows asks the kernel itself, since a program is slow to start in the guest.
func (r *Radios) knows(node, peer int) bool {
	var stations []nl80211.Station
	_ = r.nodes[node-1].Do(func() error { // it knows nobody if this fails
		iface, err := net.InterfaceByName(testbed.Interface)
		if err != nil {
			return err
		}
		radio, err := nl80211.Dial()
		if err != nil {
			return err
		}
		stations, err = radio.Stations(iface.Index)
		return errors.Join(err, radio.Close())
	})
	return slices.ContainsFunc(stations, func(s nl80211.Station) bool { return s.MAC == scene.MAC(peer) && (r.mode == IBSS || s.IsPeer) })
}

// HaveDrivers implements testbed.Radios.
func (*Radios) HaveDrivers() bool { return true }

// DaemonFlags implements testbed.Radios. Real radios need none.
func (*Radios) DaemonFlags() []string { return nil }

// Close implements testbed.Radios.
func (r *Radios) Close() {
	for _, p := range r.supplicants {
		p.Stop(syscall.SIGKILL)
	}
	if r.antenna != nil {
		r.close()
	}
}
