package guest

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"time"

	"golang.org/x/sys/unix"
)

const (
	insideVariable = "ULFRALAB_GUEST"
	besideVariable = "ULFRALAB_BESIDE_INIT"
)

// timerSlack lets timers share a wake. Go's runtime sleeps 20 µs at a time, and a switch of process is slow to emulate.
const timerSlack = 500 * time.Microsecond

// Inside reports whether this process runs in a guest.
func Inside() bool { return os.Getenv(insideVariable) != "" }

// Init returns at once, unless this process is a guest's init. Then it readies
// the machine, runs the program again with the planned arguments, and powers off.
func Init() {
	data, err := os.ReadFile(planFile)
	if (os.Getpid() != 1 && os.Getenv(besideVariable) == "") || os.Args[0] != "/init" || err != nil {
		return
	}
	var p plan
	if err = json.Unmarshal(data, &p); err == nil && os.Getpid() == 1 {
		if err = mountAll(); err == nil && p.Init != nil {
			err = handOver(p.Init)
		}
	}
	serial, err2 := os.OpenFile("/dev/ttyS1", os.O_WRONLY|unix.O_NOCTTY, 0)
	if err := errors.Join(err, err2); err != nil {
		panic(err) // the host shows the console
	}
	status := 0
	if err := runPlan(serial, p); err != nil {
		status = 1
		if !errors.As(err, new(*exec.ExitError)) {
			_, _ = fmt.Fprintln(serial, err)
		}
	}
	_, _ = fmt.Fprintf(serial, "%s%d\n", exitLine, status)
	_ = unix.IoctlSetInt(int(serial.Fd()), unix.TCSBRK, 1) // waits until all is sent
	_ = unix.Reboot(unix.LINUX_REBOOT_CMD_POWER_OFF)
	os.Exit(1)
}

// handOver leaves the plan to a child, and becomes another init.
func handOver(line []string) error {
	beside := exec.Command("/init")
	beside.Env = []string{besideVariable + "=1"}
	if err := beside.Start(); err != nil {
		return err
	}
	return unix.Exec(line[0], line, []string{"PATH=/bin"})
}

func mountAll() error {
	for _, m := range [][2]string{
		{"devtmpfs", "/dev"}, {"proc", "/proc"}, {"sysfs", "/sys"}, {"tmpfs", "/tmp"}, {"tmpfs", "/run"},
		{"debugfs", "/sys/kernel/debug"}, {"tracefs", "/sys/kernel/tracing"},
	} {
		if err := errors.Join(os.MkdirAll(m[1], 0o755), unix.Mount(m[0], m[1], m[0], 0, "")); err != nil {
			return fmt.Errorf("cannot mount %s: %w", m[1], err)
		}
	}
	return nil
}

func runPlan(serial *os.File, p plan) error {
	for _, m := range p.Modules {
		code, err := os.ReadFile(m.Path)
		if err == nil {
			err = unix.InitModule(code, m.Parameters)
		}
		if err != nil {
			return fmt.Errorf("cannot load %s: %w", m.Path, err)
		}
	}
	if p.WithoutBTF {
		if err := unix.Mount("tmpfs", "/sys/kernel/btf", "tmpfs", 0, ""); err != nil {
			return fmt.Errorf("cannot hide the kernel's types: %w", err)
		}
	}
	runtime.LockOSThread() // the child takes the slack from this thread
	slack := timerSlack
	if p.Slow {
		slack = 0 // the kernel's own
	}
	if err := unix.Prctl(unix.PR_SET_TIMERSLACK, uintptr(slack), 0, 0, 0); err != nil {
		return fmt.Errorf("cannot set the timers' slack: %w", err)
	}
	cmd := exec.Command("/init", p.Args...)
	cmd.Stdout, cmd.Stderr, cmd.Env = serial, serial, []string{"PATH=/bin", insideVariable + "=1"}
	return cmd.Run()
}
