package kernel

import (
	"errors"
	"fmt"
	"net"
	"os"
	"time"

	"golang.org/x/sys/unix"
)

// HasCapabilities reports whether the process has all of them.
func HasCapabilities(wanted ...uint) bool {
	var sets [2]unix.CapUserData
	if unix.Capget(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &sets[0]) != nil {
		return false
	}
	for _, c := range wanted {
		if sets[c/32].Effective>>(c%32)&1 == 0 {
			return false
		}
	}
	return true
}

// PeerCredentials returns who is at the other end of a connection.
func PeerCredentials(conn *net.UnixConn) (peer *unix.Ucred, err error) {
	raw, err := conn.SyscallConn()
	if err != nil {
		return nil, err
	}
	failure := raw.Control(func(fd uintptr) { peer, err = unix.GetsockoptUcred(int(fd), unix.SOL_SOCKET, unix.SO_PEERCRED) })
	return peer, errors.Join(failure, err)
}

// lockName is an abstract socket: it belongs to the network namespace, and
// goes with the process that holds it.
const lockName = "@ulfrad"

// Lock makes this the only daemon of its network namespace, which has one
// table, one bus and one port 654.
func Lock() (unlock func(), err error) {
	listener, err := net.Listen("unix", lockName)
	if err == nil {
		go func() {
			for {
				conn, err := listener.Accept()
				if err != nil {
					return
				}
				_ = conn.Close()
			}
		}()
		return func() { _ = listener.Close() }, nil
	}
	if !errors.Is(err, unix.EADDRINUSE) {
		return nil, err
	}
	pid, held := lockHolder()
	if !held {
		return func() {}, nil
	}
	return nil, fmt.Errorf("another ulfrad (process %d) already runs in this network namespace; one daemon serves all interfaces", pid)
}

// IsLocked reports whether a daemon runs in this network namespace.
func IsLocked() bool {
	_, held := lockHolder()
	return held
}

// lockHolder passes over a stranger. Any user can take the name, and must not be able to keep the daemon out.
func lockHolder() (pid int32, held bool) {
	conn, err := net.DialTimeout("unix", lockName, time.Second)
	if err != nil {
		return 0, false
	}
	defer func() { _ = conn.Close() }()
	holder, err := PeerCredentials(conn.(*net.UnixConn))
	if err != nil {
		return 0, false
	}
	return holder.Pid, holder.Uid == 0 || holder.Uid == uint32(os.Geteuid())
}
