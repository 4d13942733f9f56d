package wire

import (
	"fmt"
	"os"
	"syscall"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Alarm is a timer of the kernel's. One of Go's own would wake the runtime's monitor thread too, even after it had been put off.
type Alarm struct {
	// C has a token when the alarm may have gone off.
	C    chan struct{}
	file *os.File
	raw  syscall.RawConn
	due  time.Time
}

// NewAlarm returns one that is not set, and has a token.
func NewAlarm() (*Alarm, error) {
	fd, err := unix.TimerfdCreate(unix.CLOCK_MONOTONIC, unix.TFD_NONBLOCK|unix.TFD_CLOEXEC)
	if err != nil {
		return nil, fmt.Errorf("cannot make a timer: %w", err)
	}
	a := &Alarm{C: make(chan struct{}, 1), file: os.NewFile(uintptr(fd), "alarm")}
	a.raw, _ = a.file.SyscallConn() // it has just been opened
	go func() {
		_ = a.raw.Read(func(uintptr) bool { // each expiry is a new edge, so none need be read. It ends as the file closes
			a.ring()
			return false
		})
	}()
	return a, nil
}

func (a *Alarm) ring() {
	select {
	case a.C <- struct{}{}:
	default:
	}
}

// Set has it go off at a time, or with the zero time never.
func (a *Alarm) Set(at time.Time) {
	var wait unix.ItimerSpec
	switch left := time.Until(at); {
	case at.IsZero():
	case left <= 0:
		a.ring()
		return
	default:
		wait.Value = unix.NsecToTimespec(int64(left))
	}
	if at.Equal(a.due) {
		return
	}
	a.due = at
	_ = a.raw.Control(func(fd uintptr) {
		_, _, _ = unix.RawSyscall6(unix.SYS_TIMERFD_SETTIME, fd, 0, uintptr(unsafe.Pointer(&wait)), 0, 0, 0)
	})
}

// Close ends it.
func (a *Alarm) Close() { _ = a.file.Close() }
