// Package batadv reads the frames of batman-adv, compatibility version 15. Each function takes what follows the Ethernet header.
package batadv

import (
	"bytes"
	"encoding/binary"
	"net/netip"

	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/proto/dot11"
)

// EtherType is batman-adv's.
const EtherType = 0x4305

// Version is the second byte of every frame.
const Version = 15

// Kind is a frame's first byte.
type Kind uint8

// The kinds. Those from Data to LastUnicast are routed to one originator, and all begin alike.
const (
	OGM         Kind = 0x00 // of BATMAN_IV
	OGM2        Kind = 0x04 // of BATMAN_V
	Data        Kind = 0x40
	Fragment    Kind = 0x41
	FourAddress Kind = 0x42
	LastUnicast Kind = 0x44
)

// The places of the fields that every unicast frame has.
const (
	TTLOffset         = 2
	DestinationOffset = 4
	UnicastHeader     = 10
)

// A FourAddress frame has a longer header. It carries a client's frame only if its subtype says so.
const FourAddressHeader, SubtypeOffset, SubtypeData = 18, 16, 1

// FirstTTL is the TTL with which an originator sends every frame.
const FirstTTL = 50

const ethernetHeader = 14

// Unicast is a frame for one originator.
type Unicast struct {
	Kind        Kind
	TTL         uint8
	Destination mesh.MAC
	// Client is the Ethernet frame that it carries, from its header on. A fragment and batman-adv's own frames have none.
	Client []byte
}

// IsUnicast reports whether a frame is one. No IP packet begins as these do: its header would be too short.
func IsUnicast(frame []byte) bool {
	return len(frame) >= UnicastHeader && Kind(frame[0]) >= Data && Kind(frame[0]) <= LastUnicast && frame[1] == Version
}

// ParseUnicast takes a frame, or its start.
func ParseUnicast(frame []byte) (Unicast, bool) {
	if !IsUnicast(frame) {
		return Unicast{}, false
	}
	u := Unicast{Kind: Kind(frame[0]), TTL: frame[TTLOffset], Destination: mesh.MAC(frame[DestinationOffset:])}
	switch {
	case u.Kind == Data && len(frame) >= UnicastHeader+ethernetHeader:
		u.Client = frame[UnicastHeader:]
	case u.Kind == FourAddress && len(frame) >= FourAddressHeader+ethernetHeader && frame[SubtypeOffset] == SubtypeData:
		u.Client = frame[FourAddressHeader:]
	}
	return u, true
}

// AreSiblings reports whether two frames are fragments of one. Their headers then end in the same originator, sequence number and size.
func AreSiblings(a, b []byte) bool {
	const fragmentHeader = 20
	return len(a) >= fragmentHeader && len(b) >= fragmentHeader && IsUnicast(a) &&
		IsUnicast(b) && Kind(a[0]) == Fragment && Kind(b[0]) == Fragment &&
		bytes.Equal(a[UnicastHeader:fragmentHeader], b[UnicastHeader:fragmentHeader])
}

// Payload returns the EtherType of the client's frame and what follows that, past one VLAN tag.
func (u Unicast) Payload() (etherType uint16, payload []byte) {
	if u.Client == nil {
		return 0, nil
	}
	etherType, payload = binary.BigEndian.Uint16(u.Client[12:]), u.Client[ethernetHeader:]
	if etherType == dot11.VLAN && len(payload) >= 4 {
		return binary.BigEndian.Uint16(payload[2:]), payload[4:]
	}
	return etherType, payload
}

// Packet returns the client's IP packet, or nil.
func (u Unicast) Packet() []byte {
	if etherType, payload := u.Payload(); etherType == dot11.IPv4 || etherType == dot11.IPv6 {
		return payload
	}
	return nil
}

// Class returns the 802.1D class that batman-adv gives a unicast frame: that of the client's VLAN tag, or else of its DSCP.
func Class(frame []byte) uint8 {
	u, _ := ParseUnicast(frame) // any other frame has class 0
	if u.Kind == Fragment {
		return frame[3] >> 1 & 7
	}
	if len(u.Client) < ethernetHeader+2 {
		return 0
	}
	switch next := u.Client[ethernetHeader:]; binary.BigEndian.Uint16(u.Client[12:]) {
	case dot11.VLAN:
		return next[0] >> 5
	case dot11.IPv4:
		return next[1] >> 5
	case dot11.IPv6:
		return next[0] >> 1 & 7
	}
	return 0
}

// Address is an originator in the place of an IP address, as receipts name it. It lies in 100::/64, which no host may have (RFC 6666).
func Address(originator mesh.MAC) netip.Addr {
	address := [16]byte{1}
	copy(address[10:], originator[:])
	return netip.AddrFrom16(address)
}

// OriginatorAt undoes Address.
func OriginatorAt(address netip.Addr) (mesh.MAC, bool) {
	bytes := address.As16()
	originator := mesh.MAC(bytes[10:])
	return originator, Address(originator) == address
}
