package aodv

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"slices"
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
	// maxMessage fits the longest RERR that the format allows, and our extensions.
	maxMessage = 2304
)

// Our extensions. A node that does not know them may skip them (§9).
const (
	extensionAvoid    = 64 // on a RREQ: the neighbours to which the sender's link is marginal
	extensionAnswer   = 65 // on a hello: it is sent for a neighbour's sake, and asks for none
	extensionSeal     = 66
	extensionQuestion = 67
	extensionProof    = 68
	extensionQuery    = 69 // on a RREQ: it seeks an alternate
	extensionEnd      = 70 // on a RREP for a subnet: the router that it leads to; on a RREQ: the one that it must lead to
	extensionShun     = 71 // on a RREQ: a node that is to take no part
	extensionMove     = 72 // on a RREQ: it seeks a better way than a link that still works

	maxAvoided = 8
)

type message interface{ marshal() []byte }

// rreq is a route request (§5.1).
type rreq struct {
	gratuitous, destinationOnly, unknown bool
	hops                                 uint8
	id                                   uint32
	destination, originator              netip.Addr
	destinationSeq, originatorSeq        sequence
	avoid                                []netip.Addr
	query                                query
	end, shunned                         netip.Addr
	move                                 move
	repeated                             int  // how often this node has broadcast it. This is not sent
	isSpent                              bool // the last link has taken all that was left of the move's budget. This is not sent
}

// rrep is a route reply (§5.2).
type rrep struct {
	wantsAck                bool
	hops                    uint8
	destination, originator netip.Addr
	destinationSeq          sequence
	lifetime                time.Duration
	bits                    uint8 // of the subnet that the route is for; zero for a host
	answer                  bool
	end                     netip.Addr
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
	b = appendNode(appendNode(b, m.destination, uint32(m.destinationSeq)), m.originator, uint32(m.originatorSeq))
	if len(m.avoid) > 0 {
		b = append(b, extensionAvoid, byte(4*len(m.avoid)))
	}
	for _, address := range m.avoid {
		b = append(b, address.AsSlice()...)
	}
	if q := m.query; q.asker.IsValid() {
		b = slices.Concat(b, []byte{extensionQuery, 9}, q.asker.AsSlice(), q.around.AsSlice(), []byte{q.within})
	}
	if m.move.leaves.IsValid() {
		b = slices.Concat(b, []byte{extensionMove, 5}, m.move.leaves.AsSlice(), []byte{m.move.budget})
	}
	return appendAddress(appendAddress(b, extensionEnd, m.end), extensionShun, m.shunned)
}

// appendAddress adds an extension that holds one, if it is valid.
func appendAddress(b []byte, kind byte, address netip.Addr) []byte {
	if !address.IsValid() {
		return b
	}
	return append(append(b, kind, 4), address.AsSlice()...)
}

func findAddress(extensions []byte, kind byte) netip.Addr {
	if data, _ := findExtension(extensions, kind); len(data) == 4 {
		return netip.AddrFrom4([4]byte(data))
	}
	return netip.Addr{}
}

func (m rrep) marshal() []byte {
	b := appendNode([]byte{typeRREP, bit(m.wantsAck, 0x40), m.bits, m.hops}, m.destination, uint32(m.destinationSeq))
	b = appendNode(b, m.originator, uint32(m.lifetime.Milliseconds()))
	if m.answer {
		b = append(b, extensionAnswer, 1, 0)
	}
	return appendAddress(b, extensionEnd, m.end)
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
	switch {
	case len(b) > maxMessage:
		return nil, fmt.Errorf("%w: over %d bytes", ErrMalformed, maxMessage)
	case len(b) >= 24 && b[0] == typeRREQ:
		m := rreq{gratuitous: b[1]&0x20 != 0, destinationOnly: b[1]&0x10 != 0, unknown: b[1]&0x08 != 0, hops: b[3], id: be.Uint32(b[4:])}
		m.destination, m.destinationSeq = readNode(b[8:])
		m.originator, m.originatorSeq = readNode(b[16:])
		avoid, err := findExtension(b[24:], extensionAvoid)
		for ; len(avoid) >= 4 && len(m.avoid) < maxAvoided; avoid = avoid[4:] {
			m.avoid = append(m.avoid, netip.AddrFrom4([4]byte(avoid)))
		}
		if q, _ := findExtension(b[24:], extensionQuery); len(q) == 9 {
			m.query = query{netip.AddrFrom4([4]byte(q)), netip.AddrFrom4([4]byte(q[4:])), q[8]}
		}
		if data, _ := findExtension(b[24:], extensionMove); len(data) == 5 {
			m.move = move{netip.AddrFrom4([4]byte(data)), data[4]}
		}
		m.end, m.shunned = findAddress(b[24:], extensionEnd), findAddress(b[24:], extensionShun)
		return m, err
	case len(b) >= 20 && b[0] == typeRREP:
		m := rrep{wantsAck: b[1]&0x40 != 0, bits: b[2] & 0x1f, hops: b[3], lifetime: time.Duration(be.Uint32(b[16:])) * time.Millisecond}
		m.destination, m.destinationSeq = readNode(b[4:])
		m.originator, _ = readNode(b[12:])
		answer, err := findExtension(b[20:], extensionAnswer)
		m.answer, m.end = answer != nil, findAddress(b[20:], extensionEnd)
		return m, err
	case len(b) >= 12 && b[0] == typeRERR && b[3] > 0 && len(b) >= 4+8*int(b[3]):
		m := rerr{noDelete: b[1]&0x80 != 0, unreachable: make([]unreachable, b[3])}
		for i := range m.unreachable {
			m.unreachable[i].destination, m.unreachable[i].seq = readNode(b[4+8*i:])
		}
		_, err := findExtension(b[4+8*len(m.unreachable):], 0)
		return m, err
	case len(b) >= 2 && b[0] == typeACK:
		_, err := findExtension(b[2:], 0)
		return rrepAck{}, err
	}
	return nil, fmt.Errorf("%w: unknown type, or too short at %d bytes", ErrMalformed, len(b))
}

// findExtension checks them all, and returns the data of one. Types from 128 up may not be skipped (§9).
func findExtension(b []byte, kind byte) (data []byte, err error) {
	for len(b) > 0 {
		if len(b) < 2 || len(b) < 2+int(b[1]) {
			return nil, fmt.Errorf("%w: truncated extension", ErrMalformed)
		}
		if b[0] >= 128 {
			return nil, fmt.Errorf("%w: unknown mandatory extension %d", ErrMalformed, b[0])
		}
		if b[0] == kind {
			data = b[2:][:b[1]]
		}
		b = b[2+int(b[1]):]
	}
	return data, nil
}
