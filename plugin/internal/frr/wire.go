package frr

import (
	"encoding/binary"
	"errors"
	"io"
	"math"
	"net/netip"

	"github.com/ulfra/ulfra/plugin"
	"github.com/ulfra/ulfra/plugin/internal/bfd"
)

// The protocol is version 1 of FRR's bfddp, in network order.
const (
	version    = 1
	headerSize = 8
)

type messageType uint16

const (
	typeEchoRequest messageType = iota
	typeEchoReply
	typeAdd
	typeDelete
	typeState
	typeCountersRequest
	typeCounters
)

// The flags of a session.
const (
	flagMultihop    = 1 << 0
	flagIndependent = 1 << 2
	flagIPv6        = 1 << 4
	flagPassive     = 1 << 5
	flagShutdown    = 1 << 6
)

type message struct {
	kind messageType
	id   uint16 // a reply has that of its request
	body []byte
}

var errMalformed = errors.New("bfdd sent a message that is malformed, or of an unknown version")

func readMessage(r io.Reader) (message, error) {
	var header [headerSize]byte
	if _, err := io.ReadFull(r, header[:]); err != nil {
		return message{}, err
	}
	be := binary.BigEndian
	if header[0] != version || be.Uint16(header[6:]) < headerSize {
		return message{}, errMalformed
	}
	m := message{messageType(be.Uint16(header[2:])), be.Uint16(header[4:]), make([]byte, be.Uint16(header[6:])-headerSize)}
	_, err := io.ReadFull(r, m.body)
	return m, err
}

func (m message) marshal() []byte {
	be := binary.BigEndian
	b := be.AppendUint16(be.AppendUint16([]byte{version, 0}, uint16(m.kind)), m.id)
	return append(be.AppendUint16(b, uint16(headerSize+len(m.body))), m.body...)
}

// path is where a session's packets go. The local address and the interface may be unset.
type path struct {
	local    netip.Addr
	peer     plugin.Hop
	multihop bool
}

// order is the body of an add or a delete.
type order struct {
	path
	bfd.Settings
	discriminator uint32
	leastTTL      int
}

func parseOrder(b []byte) (o order, ok bool) {
	const size = 68 // and then the interface's name
	if len(b) < size {
		return o, false
	}
	be := binary.BigEndian
	flags := be.Uint32(b)
	o.local, o.peer.Address = netip.AddrFrom4([4]byte(b[4:])), netip.AddrFrom4([4]byte(b[20:]))
	if flags&flagIPv6 != 0 {
		o.local, o.peer.Address = netip.AddrFrom16([16]byte(b[4:])), netip.AddrFrom16([16]byte(b[20:]))
	}
	if o.local.IsUnspecified() {
		o.local = netip.Addr{}
	}
	o.discriminator, o.leastTTL, o.peer.Interface = be.Uint32(b[36:]), int(b[60]), int(be.Uint32(b[64:])&math.MaxInt32)
	o.multihop = flags&flagMultihop != 0
	o.Settings = bfd.Settings{
		Timers:  bfd.Timers{Send: bfd.Microseconds(b[40:]), Receive: bfd.Microseconds(b[44:]), Multiplier: b[61]},
		Passive: flags&flagPassive != 0, Shutdown: flags&flagShutdown != 0, Independent: flags&flagIndependent != 0,
	}
	return o, o.discriminator != 0
}

func stateMessage(discriminator uint32, state bfd.State, remote bfd.Packet) message {
	be := binary.BigEndian
	var flags uint32
	if remote.Flags&bfd.Independent != 0 {
		flags = 1
	}
	b := be.AppendUint32(be.AppendUint32(be.AppendUint32(nil, discriminator), remote.Mine), flags)
	b = bfd.AppendMicroseconds(b, remote.Send, remote.Receive, 0)
	return message{kind: typeState, body: append(b, byte(state), byte(remote.Diagnostic), remote.Multiplier, 0)}
}

// countersMessage has four counters of echoes too, which stay zero.
func countersMessage(id uint16, discriminator uint32, received, sent uint64) message {
	const packetSize = 24
	b := binary.BigEndian.AppendUint64(nil, uint64(discriminator)<<32)
	for _, count := range [8]uint64{received * packetSize, received, sent * packetSize, sent} {
		b = binary.BigEndian.AppendUint64(b, count)
	}
	return message{typeCounters, id, b}
}
