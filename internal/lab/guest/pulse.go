package guest

import (
	"context"
	"errors"
	"os"
	"runtime"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

// A guest's init writes pulse to the console, which tells a machine that has
// frozen from a program that is slow.
const (
	pulse         = "\x02"
	pulseInterval = 2 * time.Second
	frozenAfter   = 20 * time.Second
	bootTime      = time.Minute
	maxBoots      = 3
)

// errFrozen means that the whole guest stood still, and not its program alone. With two processors, QEMU 7.2
// can do that when the kernel patches its own code, as it does for any tracepoint. One thread for both is safe, but slow.
var errFrozen = errors.New("the guest froze")

// beat visits each processor, since one may freeze alone.
func beat() {
	runtime.LockOSThread()
	for ; ; time.Sleep(pulseInterval) {
		for processor := range runtime.NumCPU() {
			var only unix.CPUSet
			only.Set(processor)
			_ = unix.SchedSetaffinity(0, &only)
		}
		// Another init may have hung the console up, so it is opened afresh.
		if console, err := os.OpenFile("/dev/ttyS0", os.O_WRONLY|unix.O_NOCTTY, 0); err == nil {
			_, _ = console.WriteString(pulse)
			_ = console.Close()
		}
	}
}

func watchPulse(ctx context.Context, console string, freeze func(error)) {
	var size int64
	for last := time.Now().Add(bootTime); time.Since(last) < frozenAfter; {
		select {
		case <-ctx.Done():
			return
		case <-time.After(pulseInterval):
		}
		if info, err := os.Stat(console); err == nil && info.Size() > size {
			size, last = info.Size(), time.Now()
		}
	}
	freeze(errFrozen)
}

// lastWords returns the end of what the guest's kernel has said.
func lastWords(console string) string {
	data, _ := os.ReadFile(console)
	text := strings.ReplaceAll(string(data), pulse, "")
	return text[max(0, len(text)-8000):]
}

// staleBreakpoint is the same fault in another form: QEMU runs the breakpoint that the kernel has put in its code for the moment of a patch.
const staleBreakpoint = "int3: 0000"
