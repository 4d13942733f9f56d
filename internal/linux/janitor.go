package linux

import (
	"cmp"
	"os"
	"os/exec"
	"syscall"
	"time"

	"github.com/ulfra/ulfra/internal/core/bypass"
	"github.com/ulfra/ulfra/internal/linux/kernel"
	"github.com/ulfra/ulfra/internal/linux/routes"
)

// The kernel ends our filter's part by itself when ulfrad is killed, but a route of IPv4 has no lifetime. A detour would
// stay for good, and a placeholder could hide the uplink. So a shell waits beside ulfrad, and has them removed if it ends without a word.

// SweepFlag is the one by which the program runs SweepAfterCrash.
const SweepFlag = "sweep"

// sweepDelay outlasts a bypass, whose last packets must not be left to this node's own routes.
const sweepDelay = bypass.Lifetime * 3 / 2

// startJanitor costs a sleeping shell, and not a second Go program.
func (h *Host) startJanitor() {
	program, err := os.Executable()
	janitor := exec.Command("/bin/sh", "-c", `trap '' HUP INT TERM; read -r line || exec "$0" --`+SweepFlag, program)
	janitor.Dir, janitor.SysProcAttr = "/", &syscall.SysProcAttr{Setsid: true}
	word, noPipe := janitor.StdinPipe()
	if err = cmp.Or(err, noPipe); err == nil {
		err = janitor.Start()
	}
	if err != nil {
		h.log.Debug("cannot start a shell; after a crash, our routes will stay until the next start", "error", err)
		return
	}
	h.onClose(func() {
		_, _ = word.Write([]byte("done\n")) // if it has been killed, there is nobody to tell
		_ = janitor.Wait()
	})
}

// SweepAfterCrash removes the detours, bypasses and placeholders of an ulfrad that was killed, unless another has started.
// AODV's routes go on forwarding.
func SweepAfterCrash() error {
	time.Sleep(sweepDelay)
	if kernel.IsLocked() {
		return nil
	}
	return routes.SweepOverrides()
}
