package e2e

import (
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

// A real radio never waits for a processor, and a real node shares its own with no other. Here a dozen meshes share a few cores with
// every program that the tests start. A poll that waits 2 ms for one of those looks slow, and enough of them make a channel crowded.

// favourMeshes keeps this process, which plays the air, and each ulfrad that it has started ahead of those programs.
func favourMeshes() {
	for range time.Tick(250 * time.Millisecond) {
		favour("self")
		lists, _ := filepath.Glob("/proc/self/task/*/children")
		for _, list := range lists {
			children, _ := os.ReadFile(list) // a thread or a process may end at any time
			for child := range strings.FieldsSeq(string(children)) {
				if name, _ := os.ReadFile("/proc/" + child + "/comm"); string(name) == "ulfrad\n" {
					favour(child)
				}
			}
		}
	}
}

// favour gives a process's threads more weight and, from Linux 6.12, a short slice, with which they run as soon as they wake.
// It leaves alone those of the idle class. Without the privilege it does nothing, and the tests then need a quieter machine.
func favour(process string) {
	favoured := unix.SchedAttr{Nice: -9, Runtime: uint64(100 * time.Microsecond), Flags: unix.SCHED_FLAG_RESET_ON_FORK}
	threads, _ := os.ReadDir("/proc/" + process + "/task")
	for _, thread := range threads {
		id, _ := strconv.Atoi(thread.Name())
		if now, err := unix.SchedGetAttr(id, 0); err == nil && now.Policy == unix.SCHED_NORMAL && now.Nice == 0 {
			_ = unix.SchedSetAttr(id, &favoured, 0)
		}
	}
}
