package guest

import (
	"errors"
	"fmt"
	"os"
	"time"

	"golang.org/x/sys/unix"
)

// Limit gives a process of the guest a quota of the processor in each period, by a control group of its own.
func Limit(pid int, quota, period time.Duration) error {
	const root = "/sys/fs/cgroup"
	if !Inside() {
		return errors.New("the lab makes control groups only in its guest")
	}
	if err := unix.Mount("cgroup2", root, "cgroup2", 0, ""); err != nil && !errors.Is(err, unix.EBUSY) {
		return fmt.Errorf("cannot mount the control groups: %w", err)
	}
	group := fmt.Sprintf("%s/slow%d", root, pid)
	return errors.Join(
		os.WriteFile(root+"/cgroup.subtree_control", []byte("+cpu"), 0), os.Mkdir(group, 0o755),
		os.WriteFile(group+"/cpu.max", fmt.Append(nil, quota.Microseconds(), period.Microseconds()),
			0), os.WriteFile(group+"/cgroup.procs", fmt.Append(nil, pid), 0))
}
