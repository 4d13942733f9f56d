package linux

import (
	"fmt"
	"os"
	"path"
	"runtime"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/ulfra/ulfra/internal/core/node"
)

// quotaLife is for how long a reading of the control group stands.
const quotaLife = 10 * time.Second

func (h *Host) processor() node.Processor {
	if now := time.Now(); now.Sub(h.quotaRead) >= quotaLife {
		groups, _ := os.ReadFile("/proc/self/cgroup") // a kernel without them has no quota
		h.quota, h.quotaRead = quotaOf("/sys/fs/cgroup", string(groups)), now
	}
	var used unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_PROCESS_CPUTIME_ID, &used) // every kernel has that clock
	keepsLogs := slices.ContainsFunc(h.devices, func(d *device) bool { return d.log.isWanted && d.log.slow != nil })
	return node.Processor{Used: time.Duration(used.Nano()), Cores: runtime.NumCPU(), Quota: h.quota, KeepsLogs: keepsLogs}
}

// quotaOf returns the least share of a core that cgroup v2 allows a process with those groups, or zero if it sets none.
func quotaOf(root, groups string) (least float64) {
	_, group, found := strings.Cut("\n"+groups, "\n0::/")
	group, _, _ = strings.Cut(group, "\n")
	for group = path.Clean("/" + group); found; group, found = path.Dir(group), group != "/" {
		var quota, period float64
		text, _ := os.ReadFile(path.Join(root, group, "cpu.max")) // the file is missing, or says max, where there is no quota
		if _, err := fmt.Sscan(string(text), &quota, &period); err == nil && (least == 0 || quota/period < least) {
			least = quota / period
		}
	}
	return least
}
