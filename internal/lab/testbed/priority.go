package testbed

import (
	"os"
	"strconv"

	"golang.org/x/sys/unix"
)

// outrank lets this process run ahead of the daemons that it has started. It
// plays the air, the sender and the judge, none of which would wait for a real
// router's processor. Without the right to, it leaves things as they are.
func outrank() (restore func()) {
	renice := func(nice int) {
		threads, _ := os.ReadDir("/proc/self/task")
		for _, thread := range threads {
			id, _ := strconv.Atoi(thread.Name())
			_ = unix.Setpriority(unix.PRIO_PROCESS, id, nice)
		}
	}
	raw, err := unix.Getpriority(unix.PRIO_PROCESS, 0)
	if err != nil {
		return func() {}
	}
	renice(-15)
	return func() { renice(20 - raw) }
}
