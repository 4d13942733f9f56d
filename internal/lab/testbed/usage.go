package testbed

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"time"
)

// Memory returns what is resident, and the most that has been, in bytes.
func (p *Process) Memory() (now, peak int, err error) {
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", p.cmd.Process.Pid))
	if err != nil {
		return 0, 0, err
	}
	for label, kilobytes := range map[string]*int{"VmRSS:": &now, "VmHWM:": &peak} {
		_, rest, _ := strings.Cut(string(status), label)
		if _, err := fmt.Sscan(rest, kilobytes); err != nil {
			return 0, 0, err
		}
	}
	return now << 10, peak << 10, nil
}

// Descriptors counts those that are open.
func (p *Process) Descriptors() (int, error) {
	entries, err := os.ReadDir(fmt.Sprintf("/proc/%d/fd", p.cmd.Process.Pid))
	return len(entries), err
}

// Scheduled returns for how long the process's threads have run, and how many times.
func (p *Process) Scheduled() (ran time.Duration, times int, err error) {
	threads, _ := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/schedstat", p.cmd.Process.Pid))
	for _, path := range threads {
		var nanoseconds, waited int64
		var count int
		text, _ := os.ReadFile(path) // a thread may just have ended
		_, _ = fmt.Sscan(string(text), &nanoseconds, &waited, &count)
		ran, times = ran+time.Duration(nanoseconds), times+count
	}
	if times == 0 {
		return 0, 0, errors.New("the process has ended, or this kernel keeps no schedstat")
	}
	return ran, times, nil
}
