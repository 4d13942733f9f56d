// Package guest runs this very program in a QEMU guest with Debian's kernel.
// The guest is self-contained: it has no disk, no network device and no view
// of the host's files, and speaks only through a serial port.
//
// Its clock counts instructions, one to a nanosecond, and skips idle time. So it sees the same
// processor on any host, however slow or busy, and what it measures is not the emulator's delay.
package guest

import (
	"bufio"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"time"
)

const (
	qemu     = "qemu-system-x86_64"
	planFile = "/plan.json"
	// exitLine ends the guest's output, and is followed by the exit status.
	exitLine = "\x01exit "
)

// Machine describes a guest. The program that boots it must call Init first in main.
type Machine struct {
	Kernel  string   // a series such as 6.12, DefaultKernel or MIPSKernel
	Modules []string // each a name, and then any parameters
	Shim    *Shim
	// WithoutBTF hides the kernel's types, and so takes eBPF's hooks away, as on OpenWrt.
	WithoutBTF bool
	// Slow gives it a quarter of the speed, 250 million instructions a second, which stands for a router of 560 MHz.
	// Its timers are as exact as a real machine's.
	Slow bool
	// Programs are copied from this machine into the guest's PATH.
	Programs []string
	Files    map[string][]byte
	Args     []string // of this program, in the guest
	// Init, if set, is the command line of a program that takes over as process 1.
	Init  []string
	Limit time.Duration // in the host's time
	Note  func(string)  // is told of a slow step
}

// plan is what the guest's init is to do.
type plan struct {
	Modules    []plannedModule
	Args, Init []string
	WithoutBTF bool
	Slow       bool
}

type plannedModule struct{ Path, Parameters string }

func (m Machine) initramfs(ctx context.Context, k kernel) ([]byte, error) {
	a := &archive{has: map[string]bool{}}
	p := plan{Args: m.Args, Init: m.Init, WithoutBTF: m.WithoutBTF, Slow: m.Slow}
	var modules []module
	parameters := map[string]string{}
	for _, line := range m.Modules {
		name, rest, _ := strings.Cut(line, " ")
		parameters[name] = rest
		var err error
		if modules, err = k.load(ctx, modules, name); err != nil {
			return nil, err
		}
	}
	if m.Shim != nil {
		var err error
		if modules, err = m.Shim.insert(ctx, k, modules, m.Note); err != nil {
			return nil, err
		}
		parameters[shimName] = m.Shim.Parameters
	}
	for _, module := range modules {
		p.Modules = append(p.Modules, plannedModule{"/modules/" + module.name, parameters[module.name]})
		a.addFile("/modules/"+module.name, module.code)
	}
	self, err := os.Executable()
	if err != nil {
		return nil, err
	}
	add := func(name, program string) error {
		if m.Kernel == MIPSKernel {
			return a.addMIPSProgram(k, name, program)
		}
		path, err := findProgram(program)
		if err != nil {
			return err
		}
		return a.addProgram(ctx, name, path)
	}
	if err := add("/init", self); err != nil {
		return nil, err
	}
	for _, program := range m.Programs {
		if err := add("/bin/"+filepath.Base(program), program); err != nil {
			return nil, err
		}
	}
	for name, data := range m.Files {
		a.addFile(name, data)
	}
	encoded, err := json.Marshal(p)
	a.addFile(planFile, encoded)
	return a.finish(), err
}

// findProgram looks in /usr/sbin too, which a user's PATH may lack.
func findProgram(name string) (string, error) {
	for _, candidate := range []string{name, "/usr/sbin/" + name} {
		if path, err := exec.LookPath(candidate); err == nil {
			return path, nil
		}
	}
	return "", fmt.Errorf("%s is not installed; the run script installs what each task needs", name)
}

// Run boots the guest, and passes on each line that the program prints there.
// It fails if the program does.
func (m Machine) Run(ctx context.Context, line func(string)) error {
	if _, err := findProgram(m.emulator()[0]); err != nil {
		return err
	}
	if m.Kernel == MIPSKernel && (m.Shim != nil || m.Slow) {
		return errors.New("the MIPS guest has hwsim's own driver, and no counted clock")
	}
	k, err := kernelOf(ctx, m.Kernel, m.Note)
	if err != nil {
		return err
	}
	image, err := m.initramfs(ctx, k)
	if err != nil {
		return err
	}
	work, err := os.MkdirTemp("", "ulfralab")
	if err != nil {
		return err
	}
	defer func() { _ = os.RemoveAll(work) }()
	if err := os.WriteFile(filepath.Join(work, "initramfs"), image, 0o600); err != nil {
		return err
	}
	return m.boot(ctx, k, work, line)
}

// bootOptions leave out what is slow to emulate.
// Busy waits are the slowest, so no timer is checked or calibrated, and RDRAND stands in for the wait for entropy.
const bootOptions = "console=ttyS0 quiet panic=-1 mitigations=off nokaslr init_on_alloc=0 audit=0 apparmor=0 cgroup_disable=memory hardened_usercopy=off " +
	"randomize_kstack_offset=off cryptomgr.notests tsc=reliable tsc_early_khz=1000000 no_timer_check noapictimer"

// emulator returns the start of its command line.
func (m Machine) emulator() []string {
	if m.Kernel == MIPSKernel {
		return []string{mipsEmulator, "-M", "malta", "-cpu", "74Kf", "-m", "512"}
	}
	clock := "shift=0,sleep=off"
	if m.Slow {
		clock = "shift=2,sleep=off"
	}
	return []string{qemu, "-accel", "tcg", "-icount", clock, "-rtc", "clock=vm", "-cpu", "qemu64,+rdrand", "-m", "1024"}
}

func (m Machine) boot(ctx context.Context, k kernel, work string, line func(string)) error {
	limited, stop := context.WithTimeoutCause(ctx, m.Limit, fmt.Errorf("the guest did not finish in %v", m.Limit))
	defer stop()
	args := append(m.emulator(), "-nodefaults", "-display", "none", "-no-reboot",
		"-nic", "none", "-serial", "file:console", "-serial", "stdio",
		"-kernel", k.image, "-initrd", "initramfs", "-append", bootOptions)
	cmd := exec.CommandContext(limited, args[0], args[1:]...)
	cmd.Dir, cmd.SysProcAttr = work, &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL, Setpgid: true}
	var complaints strings.Builder
	cmd.Stderr = &complaints
	serial, err := cmd.StdoutPipe()
	if err != nil {
		return err
	}
	if err := cmd.Start(); err != nil {
		return err
	}
	status, finished := relay(serial, line)
	_ = cmd.Wait() // the guest's own status is the one that counts
	switch {
	case ctx.Err() != nil:
		return ctx.Err()
	case finished && status != 0:
		return fmt.Errorf("%w with status %d", ErrFailed, status)
	case finished:
		return nil
	}
	return fmt.Errorf("%w: %s%s", cmp.Or(context.Cause(limited), errors.New("the guest stopped")),
		&complaints, lastWords(filepath.Join(work, "console")))
}

// lastWords returns the end of what the guest's kernel has said.
func lastWords(console string) string {
	text, _ := os.ReadFile(console)
	return string(text[max(0, len(text)-8000):])
}

// ErrFailed means that the guest ran, and its program failed.
var ErrFailed = errors.New("the program in the guest ended")

func relay(serial io.Reader, line func(string)) (status int, finished bool) {
	lines := bufio.NewScanner(serial)
	lines.Buffer(nil, 1<<20)
	for lines.Scan() {
		text := strings.TrimRight(lines.Text(), "\r")
		if _, number, ok := strings.Cut(text, exitLine); ok {
			status, _ = strconv.Atoi(number)
			finished = true
		} else {
			line(text)
		}
	}
	return status, finished
}
