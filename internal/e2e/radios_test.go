package e2e

import (
	"fmt"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/ulfra/ulfra/internal/ctl/drill"
	"github.com/ulfra/ulfra/internal/lab"
	"github.com/ulfra/ulfra/internal/lab/guest"
	"github.com/ulfra/ulfra/internal/lab/hwsim"
	"github.com/ulfra/ulfra/internal/lab/peers"
	"github.com/ulfra/ulfra/internal/lab/scene"
)

// onDriver is inGuest, with hwsim made to behave as a driver does.
func onDriver(t *testing.T, kernel string, s scene.Scene, mode hwsim.Mode, eBPF bool) bool {
	return inMachine(t, func() guest.Machine {
		programs, modules := mode.Needs()
		return guest.Machine{
			Kernel: kernel, Modules: slices.Concat(modules, lab.GuestModules(s.Nodes), peers.HWMP.Modules), Programs: append(programs, binary("ulfractl")),
			Shim: hwsim.Shim(s.Driver), WithoutBTF: !eBPF,
		}
	})
}

func TestInGuestAutoIsRightOnEachDriverAndFadesLoseNothing(t *testing.T) {
	for _, c := range []struct {
		driver         scene.Driver
		kernel         string
		mode           hwsim.Mode
		eBPF           bool
		source, reason string
		behaviour      drill.Behaviour
	}{
		{scene.Ath9k, guest.DefaultKernel, hwsim.SAE, false, "probe", "no monitor interface on ath9k", drill.TellsAsks},
		{scene.Ath9k, "6.12", hwsim.IBSS, true, "ebpf", "the driver gives no frame back", drill.TellsAll},
		{scene.MT7915, "6.12", hwsim.SAE, true, "probe", "using data frames that ask for their status", drill.Samples},
		{scene.Ath10k, guest.DefaultKernel, hwsim.Mesh, true, "ebpf", "reports each frame", drill.GivesBack},
		{scene.FullMAC, guest.DefaultKernel, hwsim.IBSS, false, "probe", "using echoes", drill.Silent},
	} {
		t.Run(fmt.Sprint(c.driver, "_", c.mode), func(t *testing.T) {
			s := scene.Fading(25, 5*time.Second, 1)
			s.Driver = c.driver
			if !onDriver(t, c.kernel, s, c.mode, c.eBPF) {
				return
			}
			m := onRadios(t, s, c.mode)
			check(t, m.StartAll(t.Context()))
			m.ping(1, 3)
			r, err := m.Play(t.Context(), nil)
			check(t, err)
			if r.Delivered != r.Sent || r.Duplicated > 0 || r.DeclaredDown > 0 || m.stats(1).Released+m.stats(2).Released == 0 {
				t.Errorf("%+v", r)
			}
			if f := m.feedback(1); f.Feedback != c.source || !strings.Contains(f.Reason, c.reason) || strings.Contains(m.run(1, "iw dev"), "type monitor") {
				t.Errorf("%+v", f)
			}
			d := m.drill(1, "10.0.0.2")
			if lies := c.driver == scene.Ath10k; d.Behaviour != c.behaviour || d.AcksManagement != lies || (d.FailsAfter > 0) != (!lies && c.driver != scene.FullMAC) || d.Ulfrad == "" || m.stats(1).DeclaredDown > 0 {
				t.Errorf("the drill has found %+v", d)
			}
			wantText(t, m.ctl(1, "links --json"), `"signal_dbm": -50`)
			if c.driver == scene.Ath9k && !c.eBPF {
				m.Node(1).Daemon.Stop(syscall.SIGTERM)
				m.run(1, "iw dev w0 set mesh_param mesh_nolearn=0")
				wantFindings(t, m.Node(1).Namespace, m.Node(1).Daemon.Socket, "--interface w0", 0, "without mesh_nolearn", "no monitor interface on ath9k")
			}
		})
	}
}

func TestOnEachDriverFadesAndADeadRelayLoseNothing(t *testing.T) {
	for _, driver := range scene.Drivers {
		t.Run(driver.String(), func(t *testing.T) {
			s := square()
			s.Driver = driver
			m := start(t, s, "--lfn", "500ms")
			m.ping(1, 4)
			relay, score := m.nextHop(1, 4), flow(t, m.Stream(scene.Flow{From: 1, To: 4, Rate: 50, Size: 1400}), 5*time.Second)
			for i := range 6 {
				m.Air.Add(time.Now(), scene.Outage{Node: relay, Peer: []int{1, 4}[i%2], At: time.Duration(i+1) * 510 * ms, For: time.Duration(40+10*i) * ms})
			}
			m.Air.Add(time.Now(), scene.Outage{Node: relay, At: 3810 * ms, For: time.Hour})
			if got := score(); got.Delivered != got.Sent || got.Duplicated > 0 || m.stats(1).DeclaredDown != 1 {
				t.Errorf("%+v, %+v", got, m.stats(1))
			}
		})
	}
}

// A driver that is not known by its name gets a monitor interface, until that is seen to show only a sample.
func TestInGuestOurMonitorIsRemovedWhenAutoFallsBack(t *testing.T) {
	s := scene.Line(2)
	s.Driver = scene.MT7915
	if !inMachine(t, func() guest.Machine {
		shim := hwsim.Shim(s.Driver)
		shim.Parameters += " anonymous=1"
		return guest.Machine{Kernel: guest.DefaultKernel, Modules: lab.GuestModules(2), Shim: shim, WithoutBTF: true}
	}) {
		return
	}
	m := onRadios(t, s, hwsim.IBSS)
	hasMonitor := func() bool { return strings.Contains(m.run(1, "iw dev"), "type monitor") }
	check(t, m.StartAll(t.Context()))
	if f := m.feedback(1); !hasMonitor() || f.Proven {
		t.Errorf("at the start: %+v", f)
	}
	m.ping(1, 2)
	score := m.flow(1, 2, 5*time.Second)
	eventually(t, "the monitor interface is gone", func() bool { return !hasMonitor() })
	m.cut(1, 2, 100*ms)
	if s, f := score(), m.feedback(1); s.Delivered != s.Sent || f.Feedback != "probe" || !strings.Contains(f.Reason, "monitor report") {
		t.Errorf("%+v, %+v", s, f)
	}
}

func TestInGuestReceiptsCrossAn80211sMeshWhoseDriverGivesNoFrameBack(t *testing.T) {
	s := failingSquare()
	s.Driver, s.Fades = scene.Ath9k, scene.Fitted
	if !onDriver(t, guest.DefaultKernel, s, hwsim.HWMP, false) {
		return
	}
	m := onRadios(t, s, hwsim.HWMP)
	check(t, m.StartAll(t.Context(), "--routing", "hwmp"))
	m.run(1, "ping -n -c 3 -w 20 10.0.0.4")
	r, err := m.Play(t.Context(), nil)
	check(t, err)
	// On the ladder, 802.11s alone loses a third of them.
	if lost := r.Sent - r.Delivered; lost > r.Sent/60 || r.Duplicated > 1 || r.Missing == 0 {
		t.Errorf("%+v", r)
	}
}
