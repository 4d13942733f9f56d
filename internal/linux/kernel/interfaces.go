package kernel

import (
	"context"
	"errors"
	"fmt"

	"github.com/mdlayher/socket"
	"golang.org/x/sys/unix"
)

// FollowInterfaces calls changed whenever an interface or an address may have
// changed, until the context ends. It reads no message, so an overflow loses nothing.
func FollowInterfaces(ctx context.Context, changed func()) error {
	conn, err := socket.Socket(unix.AF_NETLINK, unix.SOCK_RAW, unix.NETLINK_ROUTE, "interfaces", nil)
	if err == nil {
		if err = conn.Bind(&unix.SockaddrNetlink{Groups: unix.RTMGRP_LINK | unix.RTMGRP_IPV4_IFADDR}); err != nil {
			_ = conn.Close()
		}
	}
	if err != nil {
		return fmt.Errorf("cannot follow the interfaces: %w", err)
	}
	context.AfterFunc(ctx, func() { _ = conn.Close() })
	go func() {
		for buffer := make([]byte, 1); ; changed() {
			if _, err := conn.Read(buffer); err != nil && !errors.Is(err, unix.ENOBUFS) {
				return
			}
		}
	}()
	return nil
}
