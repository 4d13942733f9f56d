// Package ippacket reads the few fields of IPv4 and IPv6 packets that salvage
// needs, and writes the ICMP errors that it returns.
package ippacket

import (
	"encoding/binary"
	"errors"
	"net/netip"
)

// ErrMalformed marks bytes that are not one whole IP packet.
var ErrMalformed = errors.New("malformed IP packet")

// Protocol numbers.
const (
	ICMP   = 1
	TCP    = 6
	UDP    = 17
	ICMPv6 = 58
)

// NetworkControl is the Class of a routing protocol's messages (CS6).
const NetworkControl = 0xc0

// Header describes a packet.
type Header struct {
	Source, Destination netip.Addr
	TTL                 uint8
	Class               uint8 // DSCP and ECN
	Protocol            uint8 // for IPv6, the first next header
	Offset              int   // where the header ends
	Length              int   // where the packet ends; a frame may have padding after it
	LaterFragment       bool  // IPv4 only: the packet has no transport header
}

// Parse reads the header, and checks that the whole packet is there.
func Parse(b []byte) (Header, error) {
	h, err := ParseStart(b)
	if err != nil || h.Length > len(b) {
		return Header{}, ErrMalformed
	}
	return h, nil
}

// ParseStart reads the header of a packet whose end may be cut off.
func ParseStart(b []byte) (Header, error) {
	var h Header
	switch {
	case len(b) >= 20 && b[0]>>4 == 4:
		h = Header{
			Source:        netip.AddrFrom4([4]byte(b[12:])),
			Destination:   netip.AddrFrom4([4]byte(b[16:])),
			TTL:           b[8],
			Class:         b[1],
			Protocol:      b[9],
			Offset:        int(b[0]&0xf) * 4,
			Length:        int(binary.BigEndian.Uint16(b[2:])),
			LaterFragment: binary.BigEndian.Uint16(b[6:])&0x1fff != 0,
		}
	case len(b) >= 40 && b[0]>>4 == 6:
		h = Header{
			Source:      netip.AddrFrom16([16]byte(b[8:])),
			Destination: netip.AddrFrom16([16]byte(b[24:])),
			TTL:         b[7],
			Class:       b[0]<<4 | b[1]>>4,
			Protocol:    b[6],
			Offset:      40,
			Length:      40 + int(binary.BigEndian.Uint16(b[4:])),
		}
	}
	if h.Offset < 20 || h.Length < h.Offset || h.Offset > len(b) {
		return Header{}, ErrMalformed
	}
	return h, nil
}

// IsNumbered reports whether an IPv4 packet has the reserved bit, which says that
// a mesh node has numbered it, and the last one will drop its copies.
func IsNumbered(b []byte) bool { return len(b) >= 20 && b[0]>>4 == 4 && b[6]&0x80 != 0 }

// IsFragment reports whether an IPv4 packet is any part of a larger one.
func IsFragment(b []byte) bool {
	return len(b) >= 20 && b[0]>>4 == 4 && binary.BigEndian.Uint16(b[6:])&0x3fff != 0
}

// MarkCongested sets ECN's CE (RFC 3168), and reports whether the packet's sender would understand it.
func MarkCongested(b []byte) bool {
	const ecn = 3
	h, err := Parse(b)
	switch {
	case err != nil || h.Class&ecn == 0:
		return false
	case h.Source.Is6():
		b[1] |= ecn << 4
	default:
		b[1], b[10], b[11] = b[1]|ecn, 0, 0
		binary.BigEndian.PutUint16(b[10:], Checksum(b[:h.Offset]))
	}
	return true
}

// Checksum is the Internet checksum of RFC 1071.
func Checksum(b []byte) uint16 {
	var sum uint32
	for ; len(b) >= 2; b = b[2:] {
		sum += uint32(binary.BigEndian.Uint16(b))
	}
	if len(b) == 1 {
		sum += uint32(b[0]) << 8
	}
	for sum > 0xffff {
		sum = sum>>16 + sum&0xffff
	}
	return ^uint16(sum)
}

// NewUDP builds a UDP packet with no UDP checksum, which IPv4 allows.
func NewUDP(from, to netip.AddrPort, ttl uint8, payload []byte) []byte {
	b := binary.BigEndian.AppendUint16(begin(from, to, ttl, UDP, 8+len(payload)), uint16(8+len(payload)))
	return append(append(b, 0, 0), payload...)
}

// NewTCP builds a segment of an open connection, with no TCP checksum.
func NewTCP(from, to netip.AddrPort, sequence uint32, payload []byte) []byte {
	const size, ack = 20, 0x10
	b := binary.BigEndian.AppendUint32(begin(from, to, 64, TCP, size+len(payload)), sequence)
	return append(append(b, 0, 0, 0, 0, size<<2, ack, 0, 0, 0, 0, 0, 0), payload...)
}

// NewControlHeader returns the header of a packet for a neighbour, as a routing protocol would send it.
func NewControlHeader(from, to netip.Addr, protocol uint8, length int) []byte {
	return newHeader(from, to, NetworkControl, 255, protocol, length)
}

// begin returns an IP header, and the ports.
func begin(from, to netip.AddrPort, ttl, protocol uint8, length int) []byte {
	b := newHeader(from.Addr(), to.Addr(), 0, ttl, protocol, length)
	return binary.BigEndian.AppendUint16(binary.BigEndian.AppendUint16(b, from.Port()), to.Port())
}

func newHeader(from, to netip.Addr, class, ttl, protocol uint8, length int) (b []byte) {
	be := binary.BigEndian
	if to.Is4() {
		b = be.AppendUint16([]byte{0x45, class}, uint16(20+length))
		b = append(b, 0, 0, 0x40, 0, ttl, protocol, 0, 0)
	} else {
		b = be.AppendUint16([]byte{0x60 | class>>4, class << 4, 0, 0}, uint16(length))
		b = append(b, protocol, ttl)
	}
	b = append(append(b, from.AsSlice()...), to.AsSlice()...)
	if to.Is4() {
		be.PutUint16(b[10:], Checksum(b))
	}
	return b
}
