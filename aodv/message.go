package aodv

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"time"
)

// Port is the UDP port of AODV.
const Port = 654

// ErrMalformed marks a packet that is not an AODV message, or that no honest
// node would send.
var ErrMalformed = errors.New("malformed AODV message")

const (
	typeRREQ = 1
	typeRREP = 2
	typeRERR = 3
	typeACK  = 4

	// maxUnreachable keeps a RERR inside any MTU.
	maxUnreachable = 64
)

// sequence is a destination sequence number.
type sequence uint32

// after compares in signed arithmetic, so that numbers may wrap (§6.1).
func (s sequence) after(other sequence) bool { return int32(s-other) > 0 }

func later(a, b sequence) sequence {
	if b.after(a) {
		return b
	}
	return a
}

type message interface{ marshal() []byte }

// rreq is a route request (§5.1).
type rreq struct {
	gratuitous, destinationOnly, unknown bool
	hops                                 uint8
	id                                   uint32
	destination, originator              netip.Addr
	destinationSeq, originatorSeq        sequence
}

// rrep is a route reply (§5.2).
type rrep struct {
	wantsAck                bool
	hops                    uint8
	destination, originator netip.Addr
	destinationSeq          sequence
	lifetime                time.Duration
}

// rerr is a route error (§5.3).
type rerr struct {
	noDelete    bool
	unreachable []unreachable
}

type unreachable struct {
	destination netip.Addr
	seq         sequence
}

// rrepAck acknowledges a route reply (§5.4).
type rrepAck struct{}

var be = binary.BigEndian

func bit(set bool, mask byte) byte {
	if set {
		return mask
	}
	return 0
}

func appendNode(b []byte, addr netip.Addr, word uint32) []byte {
	return be.AppendUint32(append(b, addr.AsSlice()...), word)
}

func readNode(b []byte) (netip.Addr, sequence) {
	return netip.AddrFrom4([4]byte(b)), sequence(be.Uint32(b[4:]))
}

func (m rreq) marshal() []byte {
	flags := bit(m.gratuitous, 0x20) | bit(m.destinationOnly, 0x10) | bit(m.unknown, 0x08)
	b := be.AppendUint32([]byte{typeRREQ, flags, 0, m.hops}, m.id)
	return appendNode(appendNode(b, m.destination, uint32(m.destinationSeq)), m.originator, uint32(m.originatorSeq))
}

func (m rrep) marshal() []byte {
	b := appendNode([]byte{typeRREP, bit(m.wantsAck, 0x40), 0, m.hops}, m.destination, uint32(m.destinationSeq))
	return appendNode(b, m.originator, uint32(m.lifetime.Milliseconds()))
}

func (m rerr) marshal() []byte {
	b := []byte{typeRERR, bit(m.noDelete, 0x80), 0, byte(len(m.unreachable))}
	for _, u := range m.unreachable {
		b = appendNode(b, u.destination, uint32(u.seq))
	}
	return b
}

func (rrepAck) marshal() []byte { return []byte{typeACK, 0} }

func parse(b []byte) (message, error) {
	var m message
	var size int
	switch {
	case len(b) >= 24 && b[0] == typeRREQ:
		q := rreq{gratuitous: b[1]&0x20 != 0, destinationOnly: b[1]&0x10 != 0, unknown: b[1]&0x08 != 0, hops: b[3], id: be.Uint32(b[4:])}
		q.destination, q.destinationSeq = readNode(b[8:])
		q.originator, q.originatorSeq = readNode(b[16:])
		m, size = q, 24
	case len(b) >= 20 && b[0] == typeRREP:
		p := rrep{wantsAck: b[1]&0x40 != 0, hops: b[3], lifetime: time.Duration(be.Uint32(b[16:])) * time.Millisecond}
		p.destination, p.destinationSeq = readNode(b[4:])
		p.originator, _ = readNode(b[12:])
		m, size = p, 20
	case len(b) >= 12 && b[0] == typeRERR && b[3] > 0 && len(b) >= 4+8*int(b[3]):
		e := rerr{noDelete: b[1]&0x80 != 0, unreachable: make([]unreachable, b[3])}
		for i := range e.unreachable {
			e.unreachable[i].destination, e.unreachable[i].seq = readNode(b[4+8*i:])
		}
		m, size = e, 4+8*len(e.unreachable)
	case len(b) >= 2 && b[0] == typeACK:
		m, size = rrepAck{}, 2
	default:
		return nil, fmt.Errorf("%w: unknown type, or too short at %d bytes", ErrMalformed, len(b))
	}
	return m, checkExtensions(b[size:])
}

// checkExtensions skips extensions. Types from 128 up may not be skipped (§9).
func checkExtensions(b []byte) error {
	for len(b) > 0 {
		if len(b) < 2 || len(b) < 2+int(b[1]) {
			return fmt.Errorf("%w: truncated extension", ErrMalformed)
		}
		if b[0] >= 128 {
			return fmt.Errorf("%w: unknown mandatory extension %d", ErrMalformed, b[0])
		}
		b = b[2+int(b[1]):]
	}
	return nil
}
