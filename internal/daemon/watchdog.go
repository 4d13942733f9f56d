package daemon

import (
	"os"
	"strconv"
	"time"

	"github.com/ulfra/ulfra/internal/base/deadline"
	"github.com/ulfra/ulfra/internal/core/control"
)

// feederVariable has a command of the shell that feeds the watchdog, under an init other than systemd.
const feederVariable = "ULFRA_WATCHDOG_COMMAND"

// feed tells the init system that all is well, once both loops have answered.
func (s *service) feed(watchdog *time.Timer) {
	microseconds, _ := strconv.ParseInt(os.Getenv("WATCHDOG_USEC"), 10, 64)
	if microseconds <= 0 {
		return
	}
	s.ask(control.Request{Command: control.GetLFN})
	_ = s.notifier.Notify("WATCHDOG=1")
	if line := os.Getenv(feederVariable); line != "" {
		if feeder, err := os.StartProcess("/bin/sh", []string{"sh", "-c", line},
			&os.ProcAttr{Files: []*os.File{os.Stdin, os.Stderr, os.Stderr}}); err == nil {
			go func() { _, _ = feeder.Wait() }()
		} else {
			s.Log.Warn("cannot feed the watchdog", "error", err)
		}
	}
	deadline.Arm(watchdog, deadline.Next(time.Now(), time.Duration(microseconds)*time.Microsecond/3))
}
