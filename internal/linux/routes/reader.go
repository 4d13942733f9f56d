package routes

import (
	"errors"
	"fmt"
	"net/netip"

	"github.com/mdlayher/netlink"
	"github.com/mdlayher/socket"
	"golang.org/x/sys/unix"

	"github.com/ulfra/ulfra/internal/core/fib"
	"github.com/ulfra/ulfra/internal/proto/ippacket"
)

// ErrInterrupted means that the table changed during a dump, which may therefore lack some routes.
var ErrInterrupted = errors.New("the routing table changed while it was read")

// Reader reads routes from the kernel, one at a time. One goroutine must own it, though any may close it.
type Reader struct {
	conn     *socket.Conn
	buffer   []byte
	sequence uint32
}

// OpenReader returns one for dumps and lookups.
func OpenReader() (*Reader, error) { return openReader(0) }

// OpenFollower returns one for Follow.
func OpenFollower() (*Reader, error) {
	return openReader(unix.RTMGRP_IPV4_ROUTE | unix.RTMGRP_IPV6_ROUTE)
}

func openReader(groups uint32) (*Reader, error) {
	conn, err := socket.Socket(unix.AF_NETLINK, unix.SOCK_RAW, unix.NETLINK_ROUTE, "routes", nil)
	if err != nil {
		return nil, fmt.Errorf("cannot read routes: %w", err)
	}
	if err := conn.Bind(&unix.SockaddrNetlink{Groups: groups}); err != nil {
		return nil, errors.Join(fmt.Errorf("cannot read routes: %w", err), conn.Close())
	}
	return &Reader{conn: conn, buffer: make([]byte, 32<<10)}, nil
}

// Close closes the socket.
func (r *Reader) Close() { _ = r.conn.Close() }

type message struct {
	kind, flags uint16
	sequence    uint32
	body        []byte
}

// receive passes on messages until take reports false.
func (r *Reader) receive(take func(message) bool) error {
	for {
		n, err := r.conn.Read(r.buffer)
		if err != nil {
			return err
		}
		for b := r.buffer[:n]; len(b) >= unix.SizeofNlMsghdr; {
			length := native.Uint32(b)
			if length < unix.SizeofNlMsghdr || length > uint32(len(b)) {
				break
			}
			if !take(message{native.Uint16(b[4:]), native.Uint16(b[6:]), native.Uint32(b[8:]), b[unix.SizeofNlMsghdr:length]}) {
				return nil
			}
			b = b[min(int(length+3)&^3, len(b)):]
		}
	}
}

// Change is a route that has come or gone.
type Change struct {
	Entry
	Added, Replaces bool
}

// Follow passes on each change, until the reader is closed or falls behind.
func (r *Reader) Follow(take func(Change)) error {
	return r.receive(func(m message) bool {
		if e, ok := ParseEntry(m.body); ok && (m.kind == unix.RTM_NEWROUTE || m.kind == unix.RTM_DELROUTE) {
			take(Change{e, m.kind == unix.RTM_NEWROUTE, m.flags&unix.NLM_F_REPLACE != 0})
		}
		return true
	})
}

func (r *Reader) request(flags uint16, body []byte, take func(Entry)) (refusal error) {
	r.sequence++
	request := native.AppendUint16(native.AppendUint16(native.AppendUint32(nil, uint32(unix.SizeofNlMsghdr+len(body))), unix.RTM_GETROUTE),
		unix.NLM_F_REQUEST|flags)
	if _, err := r.conn.Write(append(native.AppendUint32(native.AppendUint32(request, r.sequence), 0), body...)); err != nil {
		return err
	}
	err := r.receive(func(m message) bool {
		switch {
		case m.sequence != r.sequence:
			return true
		case m.flags&unix.NLM_F_DUMP_INTR != 0:
			refusal = ErrInterrupted
		}
		if m.kind == unix.NLMSG_ERROR {
			refusal = unix.Errno(-int32(number(m.body)))
		} else if e, ok := ParseEntry(m.body); ok && m.kind == unix.RTM_NEWROUTE {
			take(e)
		}
		return m.kind == unix.RTM_NEWROUTE && m.flags&unix.NLM_F_MULTI != 0 && flags != 0
	})
	return errors.Join(err, refusal)
}

// Dump passes on every route of every table.
func (r *Reader) Dump(take func(Entry)) error {
	return r.request(unix.NLM_F_DUMP, make([]byte, unix.SizeofRtMsg), take)
}

// Lookup returns the route that the kernel would choose for a flow, with the one next hop that the flow would take.
func (r *Reader) Lookup(q fib.Question) (Entry, error) {
	matched, err := r.lookup(q, unix.RTM_F_FIB_MATCH|unix.RTM_F_LOOKUP_TABLE)
	if err != nil || len(matched.Hops) == 1 || matched.Type != unix.RTN_UNICAST {
		return matched, err
	}
	// It has several hops, or a nexthop object. The kernel cannot be asked how it would hash a copy.
	if q.IsCopy {
		return Entry{}, nil
	}
	chosen, err := r.lookup(q, 0)
	matched.Hops = chosen.Hops
	return matched, err
}

func (r *Reader) lookup(q fib.Question, flags uint32) (found Entry, err error) {
	header, e := make([]byte, unix.SizeofRtMsg), netlink.NewAttributeEncoder()
	header[0], header[1] = unix.AF_INET6, byte(q.Destination.BitLen())
	if q.Destination.Is4() {
		header[0] = unix.AF_INET
	}
	native.PutUint32(header[8:], flags)
	e.Bytes(unix.RTA_DST, q.Destination.AsSlice())
	e.Uint32(unix.RTA_MARK, q.Mark)
	if q.Source != (netip.Addr{}) {
		header[2] = byte(q.Source.BitLen())
		e.Bytes(unix.RTA_SRC, q.Source.AsSlice())
	}
	if q.In != 0 {
		e.Uint32(unix.RTA_IIF, uint32(q.In))
	} else {
		e.Uint32(unix.RTA_UID, q.User)
	}
	h, noPacket := ippacket.Parse(q.Packet)
	header[3] = h.Class &^ 3
	switch hasPorts := (h.Protocol == ippacket.TCP || h.Protocol == ippacket.UDP) && !h.LaterFragment && h.Length >= h.Offset+4; {
	case hasPorts:
		e.Uint8(unix.RTA_IP_PROTO, h.Protocol)
		e.Bytes(unix.RTA_SPORT, q.Packet[h.Offset:][:2])
		e.Bytes(unix.RTA_DPORT, q.Packet[h.Offset+2:][:2])
	case q.Destination.Is4() && (noPacket == nil || q.IsCopy):
		e.Uint8(unix.RTA_IP_PROTO, unix.IPPROTO_ICMP) // the kernel would assume UDP, and takes no other
	}
	encoded, err := e.Encode()
	if err != nil {
		return found, err
	}
	err = r.request(0, append(header, encoded...), func(e Entry) { found = e })
	return found, err
}
