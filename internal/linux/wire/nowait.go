package wire

import (
	"syscall"

	"golang.org/x/sys/unix"
)

// SendNow gives EAGAIN if the socket has no room.
func SendNow(conn syscall.Conn, data, control []byte, to unix.Sockaddr) error {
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
