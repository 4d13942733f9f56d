// Package nowait sends and receives without ever blocking, and wakes a loop at the least cost. A loop
// that serves many links must not wait for one full socket, as Go's own sends would.
package nowait

import (
	"syscall"

	"golang.org/x/sys/unix"
)

// Send gives EAGAIN if the socket has no room.
func Send(conn syscall.Conn, data, control []byte, to unix.Sockaddr) error {
	raw, err := conn.SyscallConn()
	if err != nil {
		return err
	}
	var sendErr error
	if err := raw.Control(func(fd uintptr) { sendErr = unix.Sendmsg(int(fd), data, control, to, unix.MSG_DONTWAIT) }); err != nil {
		return err
	}
	return sendErr
}
