package e2e

import (
	"fmt"
	"net"
	"os"
	"os/exec"
	"runtime"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/ulfra/ulfra/internal/core/control"
	"github.com/ulfra/ulfra/internal/ctl/drill"
	"github.com/ulfra/ulfra/internal/lab"
	"github.com/ulfra/ulfra/internal/lab/guest"
	"github.com/ulfra/ulfra/internal/lab/hwsim"
	"github.com/ulfra/ulfra/internal/lab/labtest"
	"github.com/ulfra/ulfra/internal/lab/scene"
	"github.com/ulfra/ulfra/internal/lab/testbed"
	"github.com/ulfra/ulfra/internal/linux/bpf/txhook"
	"github.com/ulfra/ulfra/internal/proto/dot11"
)

// inGuest reports whether the test is to go on. On the host it runs this same
// test in a guest, and gives its verdict. No such test is parallel: one guest runs at a time.
// Its clock counts instructions, so the run script has it take the time that the other tests leave.
func inGuest(t *testing.T, kernel string, modules []string, programs ...string) bool {
	return inMachine(t, func() guest.Machine { return guest.Machine{Kernel: kernel, Modules: modules, Programs: programs} })
}

func inMachine(t *testing.T, describe func() guest.Machine) bool {
	if guest.Inside() {
		return true
	}
	if !strings.HasPrefix(t.Name(), "TestInGuest") {
		t.Fatal("the run script knows a guest's tests by their names, which begin with TestInGuest")
	}
	labtest.Long(t)
	if runtime.GOARCH != "amd64" {
		t.Skip("the guest runs this machine's programs, which must be amd64")
	}
	machine := describe()
	machine.Programs = append(machine.Programs, "iw", "ping", binary("ulfrad"))
	labtest.NeedPrograms(t, append(machine.Programs, "qemu-system-x86_64", "apt-get")...)
	machine.Args = []string{"-test.v", "-test.timeout", "2m", "-test.run", "^" + strings.ReplaceAll(t.Name(), "/", "$/^") + "$"}
	machine.Limit, machine.Note = 10*time.Minute, func(text string) { t.Log(text) }
	passed := false
	check(t, machine.Run(t.Context(), func(line string) {
		passed = passed || strings.Contains(line, "--- PASS: "+t.Name()+" ")
		t.Log("guest:", strings.NewReplacer("--- ", "", "=== ", "").Replace(line))
	}))
	if !passed {
		t.Error("the guest did not run the test")
	}
	return false
}

func onRadios(t *testing.T, s scene.Scene, mode hwsim.Mode) mesh {
	radios, err := hwsim.Open(mode)
	check(t, err)
	return buildOn(t, s, radios)
}

func buildOn(t *testing.T, s scene.Scene, radios testbed.Radios) mesh {
	m, err := testbed.Build(t.Context(), s, radios, binary("ulfrad"))
	check(t, err)
	t.Cleanup(m.Close)
	t.Cleanup(func() { showLogs(t, m) })
	return mesh{Mesh: m, t: t}
}

// failingSquare has each relay fail in turn. It takes the guest less time than the ladder.
func failingSquare() scene.Scene {
	s := square()
	s.Duration, s.Flows = 11*time.Second, []scene.Flow{{From: 1, To: 4, Rate: 20, Size: 1400}}
	s.Outages = []scene.Outage{{Node: 2, At: time.Second, For: 2 * time.Second}, {Node: 3, At: 4500 * ms, For: 2 * time.Second}, {Node: 2, At: 8 * time.Second, For: 2 * time.Second}}
	return s
}

func TestInGuestRelaysFailOnLinuxsOwnRadios(t *testing.T) {
	for _, c := range []struct {
		name, kernel string
		mode         hwsim.Mode
		flag, chosen string
	}{
		{"ibss", guest.DefaultKernel, hwsim.IBSS, "auto", "ebpf"},
		{"mesh", guest.DefaultKernel, hwsim.Mesh, "monitor", "monitor"},
		{"counters", guest.DefaultKernel, hwsim.IBSS, "nl80211", "nl80211"},
		{"encrypted", "6.12", hwsim.SAE, "auto", "ebpf"},
	} {
		t.Run(c.name, func(t *testing.T) {
			programs, modules := c.mode.Needs()
			if !inGuest(t, c.kernel, append(modules, lab.GuestModules(6)...), programs...) {
				return
			}
			m := onRadios(t, scene.Ladder(10, 4, 11*time.Second, 1), c.mode)
			check(t, m.StartAll(t.Context(), "--feedback", c.flag))
			m.ping(1, 6)
			r, err := m.Play(t.Context(), nil)
			check(t, err)
			blind := c.mode == hwsim.SAE || c.flag == "nl80211"
			if f := m.feedback(1); f.Feedback != c.chosen || !f.Copies {
				t.Errorf("%+v", f)
			}
			if r.Sent-r.Delivered > 1 || (r.Duplicated > 0 && !blind) || r.DeclaredDown < 2 {
				t.Errorf("%+v", r)
			}
		})
	}
}

func TestInGuestRealRadiosVetoAFadeAndLoseTheirMonitor(t *testing.T) {
	if !inGuest(t, guest.DefaultKernel, lab.GuestModules(2), binary("ulfractl")) {
		return
	}
	m := onRadios(t, scene.Line(2), hwsim.IBSS)
	hasMonitor := func() bool { return strings.Contains(m.run(1, "iw dev"), "type monitor") }
	check(t, m.Start(t.Context(), 2))
	for _, c := range []struct {
		feedback string
		end      syscall.Signal
	}{{"nl80211", syscall.SIGTERM}, {"probe", syscall.SIGTERM}, {"ebpf", syscall.SIGKILL}, {"monitor", syscall.SIGKILL}, {"monitor", syscall.SIGTERM}} {
		check(t, m.Start(t.Context(), 1, "--lfn", "3s", "--feedback", c.feedback))
		m.ping(1, 2)
		score := m.flow(1, 2, 3*time.Second)
		m.Air.Add(time.Now(), scene.Outage{Node: 1, Peer: 2, At: 1525 * ms, For: 700 * ms})
		if s := score(); c.feedback == "monitor" || c.feedback == "ebpf" {
			wantAll(t, s)
		}
		reply, err := m.Node(1).Daemon.Ask(t.Context(), control.GetStatus)
		check(t, err)
		if s := m.stats(1); s.Vetoed == 0 || s.DeclaredDown > 0 || reply.Status.Interfaces[0].Feedback != c.feedback || hasMonitor() != (c.feedback == "monitor") {
			t.Errorf("%s: %+v, %+v", c.feedback, s, reply.Status)
		}
		if reason := reply.Status.Interfaces[0].Reason; !strings.HasSuffix(reason, map[string]string{"probe": "data frames", "ebpf": "fentry"}[c.feedback]) {
			t.Errorf("%s: %s", c.feedback, reason)
		}
		m.Node(1).Daemon.Stop(c.end)
		check(t, os.Remove(m.Node(1).Daemon.Socket+".state")) // with two nodes there is no loop to wait out
		eventually(t, "the monitor interface is gone", func() bool { return !hasMonitor() })
	}

	if d := m.drill(2, "10.0.0.1"); d.Behaviour != drill.GivesBack || d.FailsAfter == 0 || d.AcksManagement || d.Ulfrad != "" {
		t.Errorf("the drill has found %+v", d)
	}

	// The driver drops the station, and the link with it.
	m.cut(1, 2, time.Hour)
	m.run(2, "iw dev w0 ibss leave")
	eventually(t, "the link is down", func() bool { return m.stats(2).DeclaredDown > 0 })
}

func TestInGuestAKernelWithoutTheModulesThatHoldPackets(t *testing.T) {
	if !inGuest(t, guest.DefaultKernel, []string{"crc32c_generic", "nf_tables", "nfnetlink_queue", "veth", "batman_adv"}, "nft", "batctl", binary("ulfractl")) {
		return
	}
	ns := labtest.Namespace(t)
	check(t, ns.Wire("e0", ns, "e1"), ns.Up("e0", "10.0.0.1/24"))
	status, output := finish(t, ns, exec.Command(binary("ulfrad"), "--interface", "e0"))
	wantOneLine(t, status, output, "install kmod-nft-queue")
	wantFindings(t, ns, socketPath(t), "--interface e0", 1, "problem kernel cannot queue packets: nftables has neither", "fix: OpenWrt: opkg install kmod-nft-queue")
	if rules := run(t, ns, "nft list ruleset"); rules != "" {
		t.Errorf("it left %s", rules)
	}
	wantNoTrafficControl(t, ns)
}

// A daemon takes a kprobe only where there is no fentry, which Debian's kernels have.
func TestInGuestAKprobeSeesItsOwnRadiosFailedFrame(t *testing.T) {
	for _, kernel := range []string{guest.DefaultKernel, "6.12"} {
		t.Run(kernel, func(t *testing.T) {
			if !inGuest(t, kernel, lab.GuestModules(2)) {
				return
			}
			m := onRadios(t, scene.Line(2), hwsim.IBSS)
			var hook *txhook.Hook
			check(t, m.Node(1).Do(func() error {
				iface, err := net.InterfaceByName(testbed.Interface)
				if err == nil {
					hook, err = txhook.Open(iface, txhook.Kprobe)
				}
				return err
			}))
			var seen []string
			read := make(chan error)
			go func() {
				read <- hook.Read(func(r txhook.Report) {
					if frame, _ := dot11.ParseFrame(r.Frame); frame.EtherType == dot11.IPv4 {
						seen = append(seen, fmt.Sprint(r.Fate == txhook.Failed, scene.NodeOf(r.Station), len(frame.Payload)))
					}
				})
			}()
			m.ping(1, 2)
			m.cut(1, 2, time.Hour)
			for from := 1; from <= 2; from++ {
				_, _ = m.Node(from).Run("ping", "-n", "-c", "1", "-W", "1", "-s", "1000", scene.Address(3-from).String())
			}
			check(t, hook.Close())
			if err := <-read; !slices.Equal(seen, []string{"true 2 1028"}) {
				t.Errorf("the hook saw %q, and ended with %v", seen, err)
			}
		})
	}
}
