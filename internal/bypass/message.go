package bypass

import (
	"encoding/binary"
	"errors"
	"net/netip"
	"time"
)

const (
	version    = 1
	headerSize = 16
)

// Kind is what a message says.
type Kind uint8

// The kinds.
const (
	Seek  Kind = iota + 1 // spreads out from the node whose packets are stranded
	Found                 // comes back from the destination, and makes the bypass
	Lost                  // withdraws a Found; with no destination, all of them
	// earlySeek is a Seek with Early set. A release that does not know it would make a long bypass, so it is a kind that such a one ignores.
	earlySeek
)

// Message is one frame. Every one is a broadcast.
type Message struct {
	Kind        Kind
	Destination netip.Addr
	ID          uint32 // of the Seek
	Depth       uint8  // the sender's hops from the seeker
	Bits        uint8  // the length of the prefix that the seeker had a route to
	// Sequence is the destination's. A Seek has the highest that it has met.
	Sequence uint32
	Lifetime time.Duration // for which the sender of a Found has a way; in an early Seek, for which one is wanted
	// Via is, in a Found, the sender's address on the interface, which the caller fills in. In a Seek that
	// is passed on, it is the next hop of the sender's own route to the destination, if it has one.
	Via netip.Addr
	// Early marks a Seek that comes before the verdict on a link. Its Witness is the digest's sum of a
	// packet that has gone the usual way. Only the gateway that has heard it may answer: another's NAT would end the flow's connections.
	Early   bool
	Witness uint32
}

// Marshal returns the frame's payload.
func (m Message) Marshal() []byte {
	be, destination, via := binary.BigEndian, m.Destination.AsSlice(), m.Via.AsSlice()
	b := be.AppendUint32(be.AppendUint32([]byte{version, byte(m.Kind), m.Depth, m.Bits}, m.ID), m.Sequence)
	b = append(be.AppendUint16(b, uint16(m.Lifetime.Milliseconds())), byte(len(destination)), byte(len(via)))
	b = append(append(b, destination...), via...)
	if m.Early {
		b[1] = byte(earlySeek)
		b = be.AppendUint32(b, m.Witness)
	}
	return b
}

var errMalformed = errors.New("malformed bypass message")

// Parse reads a payload, which may be padded.
func Parse(b []byte) (Message, error) {
	if len(b) < headerSize || b[0] != version || len(b) < headerSize+int(b[14])+int(b[15]) {
		return Message{}, errMalformed
	}
	be, addresses := binary.BigEndian, b[headerSize:]
	m := Message{
		Kind: Kind(b[1]), Depth: b[2], Bits: b[3], ID: be.Uint32(b[4:]), Sequence: be.Uint32(b[8:]),
		Lifetime: time.Duration(be.Uint16(b[12:])) * time.Millisecond,
	}
	m.Destination, _ = netip.AddrFromSlice(addresses[:b[14]])
	m.Via, _ = netip.AddrFromSlice(addresses[b[14]:][:b[15]])
	if rest := addresses[int(b[14])+int(b[15]):]; m.Kind == earlySeek && len(rest) >= 4 {
		m.Kind, m.Early, m.Witness = Seek, true, be.Uint32(rest)
	}
	routable := m.Destination.IsGlobalUnicast() && !m.Destination.Is4In6() && int(m.Bits) <= m.Destination.BitLen()
	usable := (m.Via.IsGlobalUnicast() || m.Via.IsLinkLocalUnicast()) && !m.Via.Is4In6() && (m.Via.Is6() || m.Destination.Is4())
	if (m.Kind == Seek && routable) || (m.Kind == Found && routable && usable) || (m.Kind == Lost && (routable || b[14] == 0)) {
		return m, nil
	}
	return Message{}, errMalformed
}
