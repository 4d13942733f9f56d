package plugin

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"

	"github.com/mdlayher/socket"
	"golang.org/x/sys/unix"

	"github.com/ulfra/ulfra/internal/linux/wire"
)

// helloGroup is where clients call for the daemon. Joining a group takes
// CAP_NET_ADMIN, so nobody can keep the daemon out by taking its address, as
// any user could with a fixed port.
const helloGroup = 21

// peer is the sender of a message, as the kernel vouches for it.
type peer struct {
	port uint32
	unix.Ucred
}

// inGroup reports whether the sending process has the group. The kernel sends
// only its main one. The user must match too, in case the process ID was reused.
func (p peer) inGroup(gid uint32) bool {
	if p.Gid == gid {
		return true
	}
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", p.Pid))
	if err != nil {
		return false
	}
	has := func(label string, id uint32) bool {
		_, rest, _ := strings.Cut(string(status), "\n"+label+":")
		line, _, _ := strings.Cut(rest, "\n")
		return slices.Contains(strings.Fields(line), strconv.FormatUint(uint64(id), 10))
	}
	return has("Uid", p.Uid) && has("Groups", gid)
}

// conn is a netlink socket that learns who sent each message.
type conn struct {
	*socket.Conn
	data, control []byte
}

func listen(groups uint32) (*conn, error) {
	s, err := socket.Socket(unix.AF_NETLINK, unix.SOCK_RAW, unix.NETLINK_USERSOCK, "ulfra bus", nil)
	if err != nil {
		return nil, fmt.Errorf("cannot open the plugin bus: %w", err)
	}
	err = errors.Join(s.SetsockoptInt(unix.SOL_SOCKET, unix.SO_PASSCRED, 1), s.Bind(&unix.SockaddrNetlink{Groups: groups}))
	if err != nil {
		_ = s.Close()
		return nil, fmt.Errorf("cannot open the plugin bus: %w", err)
	}
	return &conn{s, make([]byte, maxMessage+1), make([]byte, unix.CmsgSpace(unix.SizeofUcred))}, nil
}

// receive returns the next datagram, valid until the next call.
func (c *conn) receive(ctx context.Context) ([]byte, peer, error) {
	for {
		n, controlLen, _, from, err := c.Recvmsg(ctx, c.data, c.control, 0)
		if errors.Is(err, unix.ENOBUFS) {
			continue // only a hello is lost so, and it will be repeated
		}
		if err != nil {
			return nil, peer{}, err
		}
		address, isNetlink := from.(*unix.SockaddrNetlink)
		messages, err := unix.ParseSocketControlMessage(c.control[:controlLen])
		if err != nil || !isNetlink || len(messages) == 0 {
			continue
		}
		if credentials, err := unix.ParseUnixCredentials(&messages[0]); err == nil {
			return c.data[:n], peer{address.Pid, *credentials}, nil
		}
	}
}

// send never waits. It gives EAGAIN if the receiver is full, and ECONNREFUSED if it is gone.
func (c *conn) send(to unix.SockaddrNetlink, m message) error {
	b, err := marshal(m)
	if err != nil {
		return err
	}
	err = wire.SendNow(c, b, nil, &to)
	if to.Groups != 0 && errors.Is(err, unix.ECONNREFUSED) {
		return nil // the group got it; the kernel, at port 0, is who refused
	}
	return err
}
