// Package e2e tests the real binaries, on the real kernel, in network namespaces.
package e2e

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"syscall"
	"testing"
	"time"
	"unsafe"

	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"

	"github.com/ulfra/ulfra/internal/core/control"
	"github.com/ulfra/ulfra/internal/lab/air"
	"github.com/ulfra/ulfra/internal/lab/guest"
	"github.com/ulfra/ulfra/internal/lab/judge"
	"github.com/ulfra/ulfra/internal/lab/labtest"
	"github.com/ulfra/ulfra/internal/lab/netns"
	"github.com/ulfra/ulfra/internal/lab/scene"
	"github.com/ulfra/ulfra/internal/lab/testbed"
	"github.com/ulfra/ulfra/internal/linux/wire"
)

const ms = time.Millisecond

var (
	binaries   = "/bin" // where a guest has them
	check      = labtest.Check
	eventually = labtest.Eventually
)

func binary(name string) string { return filepath.Join(binaries, name) }

func TestMain(m *testing.M) {
	guest.Init()
	if os.Getenv("WITHOUT_NETFILTER") != "" {
		panic(execWithoutNetfilter(os.Args[1:]))
	}
	os.Exit(buildAndRun(m))
}

func buildAndRun(m *testing.M) int {
	if guest.Inside() {
		return m.Run()
	}
	// The air of every test runs in this process. With only a thread for each core, a goroutine that starts a program
	// or computes would keep some air waiting for tens of milliseconds, and its nodes would find their channel crowded.
	runtime.GOMAXPROCS(max(runtime.NumCPU(), 24))
	go favourMeshes()
	var err error
	if binaries, err = os.MkdirTemp("", "ulfra-e2e"); err != nil {
		panic(err)
	}
	defer func() { _ = os.RemoveAll(binaries) }()
	build := exec.Command("go", "build", "-o", binaries+"/", "github.com/ulfra/ulfra/cmd/...", "github.com/ulfra/ulfra/plugin/dsr")
	build.Env = append(os.Environ(), "CGO_ENABLED=0")
	if output, err := build.CombinedOutput(); errors.Join(err, os.Chmod(binaries, 0o755)) != nil {
		fmt.Printf("cannot build the programs: %v\n%s", err, output)
		return 1
	}
	return m.Run()
}

// execWithoutNetfilter runs a program on a kernel that seems to lack nfnetlink.
func execWithoutNetfilter(args []string) error {
	runtime.LockOSThread()
	// The offsets are those of struct seccomp_data, on a little-endian machine.
	is := func(value uint32, skip uint8) bpf.Instruction {
		return bpf.JumpIf{Cond: bpf.JumpEqual, Val: value, SkipFalse: skip}
	}
	raw, err := bpf.Assemble([]bpf.Instruction{
		bpf.LoadAbsolute{Off: 0, Size: 4}, is(unix.SYS_SOCKET, 5),
		bpf.LoadAbsolute{Off: 16, Size: 4}, is(unix.AF_NETLINK, 3),
		bpf.LoadAbsolute{Off: 32, Size: 4}, is(unix.NETLINK_NETFILTER, 1),
		bpf.RetConstant{Val: unix.SECCOMP_RET_ERRNO | uint32(unix.EPROTONOSUPPORT)}, bpf.RetConstant{Val: unix.SECCOMP_RET_ALLOW},
	})
	if err != nil {
		return err
	}
	if _, _, errno := unix.Syscall(unix.SYS_PRCTL, unix.PR_SET_SECCOMP, unix.SECCOMP_MODE_FILTER, uintptr(unsafe.Pointer(wire.Program(raw)))); errno != 0 {
		return errno
	}
	return syscall.Exec(args[0], args, nil)
}

// mesh is a scene on the air tier, for one test.
type mesh struct {
	*testbed.Mesh
	t      *testing.T
	radios *air.Radios
}

// build makes the nodes, and starts no daemon.
func build(t *testing.T, s scene.Scene) mesh {
	t.Parallel()
	return buildAlone(t, s)
}

// buildAlone is for a test that needs the machine to itself.
func buildAlone(t *testing.T, s scene.Scene) mesh {
	labtest.NeedRoot(t)
	labtest.NeedPrograms(t, "ip", "nft", "ping")
	radios := &air.Radios{Driver: s.Driver}
	m, err := testbed.Build(t.Context(), s, radios, binary("ulfrad"))
	check(t, err)
	t.Cleanup(m.Close)
	stop := m.OnOtherEnded(func(err error) { t.Error(err) })
	t.Cleanup(func() {
		stop()
		showLogs(t, m)
	})
	return mesh{m, t, radios}
}

// showLogs adds what the nodes' programs have said to a test that has failed.
func showLogs(t *testing.T, m *testbed.Mesh) {
	for number := 1; t.Failed() && number <= m.Scene.Nodes; number++ {
		if d := m.Node(number).Daemon; d != nil && d.Output() != "" {
			t.Logf("ulfrad on node %d:\n%s", number, d.Output())
		}
	}
}

func start(t *testing.T, s scene.Scene, flags ...string) mesh {
	m := build(t, s)
	check(t, m.StartAll(t.Context(), flags...))
	return m
}

// stats checks that the accounts balance.
func stats(t *testing.T, d *testbed.Daemon) *control.Stats {
	t.Helper()
	reply, err := d.Ask(t.Context(), control.GetStats)
	if err != nil {
		t.Fatal(err, d.Output())
	}
	if s := reply.Stats; s.Taken != s.Released+s.Dropped+uint64(s.Held) {
		t.Errorf("the accounts do not balance: %+v", s)
	}
	return reply.Stats
}

func (m mesh) stats(node int) *control.Stats {
	m.t.Helper()
	return stats(m.t, m.Node(node).Daemon)
}

// cut silences a link, or with no peer a node, from now on.
func (m mesh) cut(node, peer int, d time.Duration) {
	m.Air.Add(time.Now(), scene.Outage{Node: node, Peer: peer, For: d})
}

// run runs a command line, whose words have no spaces.
func run(t *testing.T, ns *netns.Namespace, line string) string {
	t.Helper()
	words := strings.Fields(line)
	output, err := ns.Run(words[0], words[1:]...)
	// The kernel interrupts a listing if ulfrad changes its rules meanwhile.
	for tries := 0; tries < 10 && err != nil && strings.HasPrefix(line, "nft list") && strings.Contains(err.Error(), "Interrupted system call"); tries++ {
		output, err = ns.Run(words[0], words[1:]...)
	}
	check(t, err)
	return output
}

func (m mesh) run(node int, lines ...string) (output string) {
	m.t.Helper()
	for _, line := range lines {
		output += run(m.t, m.Node(node).Namespace, line)
	}
	return output
}

// ping fails the test unless its one packet is answered.
func (m mesh) ping(from, to int) {
	m.t.Helper()
	m.run(from, fmt.Sprint("ping -n -c 1 -W 20 ", scene.Address(to)))
}

// flow starts a stream. The function that it returns waits for the score.
func flow(t *testing.T, s testbed.Stream, d time.Duration) func() judge.Score {
	var score judge.Score
	done := make(chan error, 1)
	go func() {
		var err error
		score, err = s.Run(t.Context(), time.Now(), d)
		done <- err
	}()
	return func() judge.Score {
		t.Helper()
		check(t, <-done)
		return score
	}
}

func (m mesh) flow(from, to int, d time.Duration) func() judge.Score {
	return flow(m.t, m.Stream(scene.Flow{From: from, To: to, Rate: 20, Size: 1400}), d)
}

func wantAll(t *testing.T, s judge.Score) {
	t.Helper()
	if s.Delivered != s.Sent || s.Duplicated+s.Reordered > 0 {
		t.Errorf("not all came, once and in order: %+v", s)
	}
}

// network is all that a daemon might change in a namespace.
func network(t *testing.T, ns *netns.Namespace) string {
	t.Helper()
	state := run(t, ns, "ip -4 route show table all") + run(t, ns, "ip rule") + run(t, ns, "nft --terse list ruleset") + run(t, ns, "ip -brief link")
	check(t, ns.Do(func() error {
		paths, err := filepath.Glob("/proc/sys/net/ipv4/*/*/*")
		for _, path := range append(paths, "/proc/sys/net/ipv4/ip_forward") {
			value, _ := os.ReadFile(path)
			state += path + " " + string(value)
		}
		return err
	}))
	return state
}

// daemon starts ulfrad in a namespace of the test's own making.
func daemon(t *testing.T, ns *netns.Namespace, flags ...string) *testbed.Daemon {
	t.Helper()
	d, err := testbed.StartDaemon(t.Context(), ns, binary("ulfrad"), socketPath(t), flags...)
	check(t, err)
	t.Cleanup(func() {
		d.Stop(syscall.SIGTERM)
		if t.Failed() {
			t.Logf("ulfrad %v:\n%s", flags, d.Output())
		}
	})
	return d
}

// socketPath is short, and within the reach of any user.
func socketPath(t *testing.T) string {
	directory, err := os.MkdirTemp("", "ulfra")
	check(t, err, os.Chmod(directory, 0o755))
	t.Cleanup(func() { _ = os.RemoveAll(directory) })
	return filepath.Join(directory, "s")
}

// finish runs a program to its end.
func finish(t *testing.T, ns *netns.Namespace, cmd *exec.Cmd) (status int, output string) {
	t.Helper()
	p, err := testbed.StartProcess(ns, cmd)
	check(t, err)
	return p.Wait(), p.Output()
}

// within returns a context for a wait that is to be in vain.
func within(t *testing.T, d time.Duration) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), d)
	t.Cleanup(cancel)
	return ctx
}
