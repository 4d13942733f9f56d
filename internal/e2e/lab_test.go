package e2e

import (
	"bytes"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/ulfra/ulfra/internal/lab/labtest"
	"github.com/ulfra/ulfra/internal/lab/testbed"
)

// lanes are for the tests that run several meshes each.
// More of those at once leave two cores no idle time, and any test may then lose a packet.
var lanes = make(chan struct{}, 2)

func awaitLane(t *testing.T) {
	lanes <- struct{}{}
	t.Cleanup(func() { <-lanes })
}

// startLab starts ulfralab. The function that it returns checks that nothing is left.
func startLab(t *testing.T, args ...string) (*testbed.Process, func()) {
	return startLabAt(t, binary("ulfralab"), args...)
}

func startLabAt(t *testing.T, program string, args ...string) (*testbed.Process, func()) {
	t.Parallel()
	awaitLane(t)
	ns, scratch := labtest.Namespace(t), filepath.Dir(socketPath(t))
	before, cmd := network(t, ns), exec.Command(program, args...)
	cmd.Env = append(os.Environ(), "TMPDIR="+scratch)
	p, err := testbed.StartProcess(ns, cmd)
	check(t, err)
	t.Cleanup(func() { p.Stop(syscall.SIGTERM) })
	return p, func() {
		wantNetwork(t, ns, before)
		if files, _ := os.ReadDir(scratch); len(files) > 0 {
			t.Errorf("it left %v", files)
		}
		processes, _ := filepath.Glob("/proc/[0-9]*/cmdline")
		for _, path := range processes {
			if line, _ := os.ReadFile(path); strings.Contains(string(line), scratch+"/") {
				t.Errorf("it left %q running", line)
			}
		}
	}
}

func TestTheDemoOfTheInstalledDeb(t *testing.T) {
	labtest.Long(t)
	p, wantNothingLeft := startLabAt(t, installed(t, "usr/bin/ulfralab"), "demo")
	status, output := p.WaitFor(3*time.Minute), p.Output()
	wantNothingLeft()
	// A relay takes with it a packet that it had acknowledged, if it has one.
	wantText(t, output, `stream: packets lost ([2-9]\d|\d{3}) of 500 [0-5] of 500`, `download: arrived by the end .* 100.0% download`)
	if status != 0 || strings.Count(output, " fails ") != 5 || strings.Count(output, "\n") > 24 {
		t.Errorf("exit status %d:\n%s", status, output)
	}
}

func TestCtrlCLeavesNothing(t *testing.T) {
	p, wantNothingLeft := startLab(t, "demo", "--verbose")
	eventually(t, "it is under way", func() bool {
		return strings.Contains(p.Output(), "  FAILURE ") && strings.Contains(p.Output(), "  suspect ")
	})
	if status := p.Stop(syscall.SIGINT); status != 130 {
		t.Errorf("exit status %d:\n%s", status, p.Output())
	}
	wantNothingLeft()
}

func TestWithoutRightsTheLabRunsOrSaysWhatToRun(t *testing.T) {
	t.Parallel()
	status, output := finish(t, labtest.Namespace(t), labtest.AsNobody(exec.Command(binary("ulfralab"), "run", "--duration", "1s")))
	// Which, depends on the machine's user namespaces and on the mode of its tun device.
	if status != 0 {
		wantOneLine(t, status, output, "run: sudo "+binary("ulfralab")+" run --duration 1s")
	} else if !strings.Contains(output, "100.000%") {
		t.Error(output)
	}
}

// The shortest timers are left out: whether a daemon finds any route with them is a matter of speed.
func TestCompareRunsRealPeers(t *testing.T) {
	labtest.Long(t)
	labtest.NeedPrograms(t, "babeld", "bird", "zebra")
	out := t.TempDir()
	args := []string{"compare", "--scene", "quick", "--duration", "9s", "--out", out}
	for _, name := range []string{"ulfra", "babeld$", "babeld +", "babeld, 500", "BIRD + ulfra,", "FRR +", "FRR, 100"} {
		args = append(args, "--only", name)
	}
	p, wantNothingLeft := startLab(t, args...)
	status, output := p.WaitFor(3*time.Minute), p.Output()
	wantNothingLeft()
	var rows []string
	for _, row := range regexp.MustCompile(`(?m)^(\S.*?) +[0-9.]+% \((\d+)\)`).FindAllStringSubmatch(output, -1) {
		rows = append(rows, row[1])
		// Of 225 packets. Each of the three relays that fail may take one with it, and a fade before a failure another.
		const few = 6
		if lost, _ := strconv.Atoi(row[2]); (lost > few && strings.HasSuffix(row[1], "ulfra")) || (lost <= few && row[1] == "FRR, 100 ms") {
			t.Errorf("%s lost %d", row[1], lost)
		}
	}
	const want = "ulfra; babeld; babeld + ulfra; babeld + ulfra, no bypass; babeld, 500 ms; BIRD + ulfra, no bypass; FRR + ulfra; FRR + ulfra, no bypass; FRR, 100 ms"
	if _, err := os.Stat(filepath.Join(out, "compare.png")); status != 0 || err != nil || strings.Join(rows, "; ") != want {
		t.Errorf("exit status %d, %v:\n%s", status, err, output)
	}
}

// A second is too short to meet the targets, and enough to run every scene.
func TestTheBenchmarkOfBalancingRunsIperfAndDrawsItsPlot(t *testing.T) {
	labtest.Long(t)
	labtest.NeedPrograms(t, "iperf3")
	plot := filepath.Join(t.TempDir(), "balance.png")
	p, wantNothingLeft := startLab(t, "bench", "--only", "balance", "--duration", "1s", "--plot", plot)
	p.WaitFor(5 * time.Minute)
	wantNothingLeft()
	image, _ := os.ReadFile(plot)
	if output := p.Output(); strings.Count(output, " Mbit/s)") != 6 || !strings.Contains(output, "intact: true") || !bytes.HasPrefix(image, []byte("\x89PNG")) {
		t.Errorf("with a plot of %d bytes:\n%s", len(image), output)
	}
}
