package wire

import (
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

// A system call made in the usual way wakes the runtime's monitor thread, in case it should block. That thread then wakes every 20 µs
// until the daemon is idle again, which on a small router costs more than the work itself.
// These calls cannot block, and so are made directly.

// SendFrame sends on a packet socket. It gives EAGAIN if that has no room.
func SendFrame(conn syscall.RawConn, data []byte, to *unix.RawSockaddrLinklayer) (err error) {
	closed := conn.Control(func(fd uintptr) {
		_, _,
			errno := unix.RawSyscall6(unix.SYS_SENDTO, fd, uintptr(unsafe.Pointer(unsafe.SliceData(data))), uintptr(len(data)), unix.MSG_DONTWAIT,
			uintptr(unsafe.Pointer(to)), unix.SizeofSockaddrLinklayer)
		if errno != 0 {
			err = errno
		}
	})
	if closed != nil {
		return closed
	}
	return err
}

// Receiver reads the frames of a packet socket into its own buffers, which each reading overwrites.
type Receiver struct {
	From           unix.RawSockaddrLinklayer
	frame, control []byte
	vector         unix.Iovec
	header         unix.Msghdr
}

// NewReceiver has room for so many bytes of a frame, and of its control messages.
func NewReceiver(frameBytes, controlBytes int) *Receiver {
	r := &Receiver{frame: make([]byte, frameBytes), control: make([]byte, controlBytes)}
	r.vector.Base = unsafe.SliceData(r.frame)
	r.vector.SetLen(frameBytes)
	r.header = unix.Msghdr{Name: (*byte)(unsafe.Pointer(&r.From)), Iov: &r.vector, Iovlen: 1, Control: unsafe.SliceData(r.control)}
	return r
}

// Receive gives EAGAIN once no frame waits.
func (r *Receiver) Receive(fd uintptr, flags int) (frame, control []byte, err error) {
	for {
		r.header.Namelen = unix.SizeofSockaddrLinklayer
		r.header.SetControllen(len(r.control))
		n, _, errno := unix.RawSyscall(unix.SYS_RECVMSG, fd, uintptr(unsafe.Pointer(&r.header)), uintptr(flags|unix.MSG_DONTWAIT))
		switch errno {
		case 0:
			return r.frame[:n], r.control[:r.header.Controllen], nil
		case unix.EINTR, unix.ENETDOWN: // the second is reported once, and the socket works again when its interface is up
		default:
			return nil, nil, errno
		}
	}
}
