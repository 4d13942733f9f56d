package bypass

import (
	"encoding/binary"
	"errors"
	"math"
	"net/netip"

	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/core/receipt"
)

// Version is the first byte of every message.
const Version = 2

const headerSize = 15 + 4*receipt.SampleCount

// The bits of a message's flags.
const flagSilenced, flagRenews, flagBusy, flagEarly = 1, 2, 4, 8

// Kind is what a message says.
type Kind uint8

// The kinds.
const (
	Seek  Kind = iota + 1 // spreads out from the node whose packets wait
	Found                 // comes back from a node further along the flow's path, and makes the bypass
	Done                  // ends a bypass: from the seeker, whose own route works again, or towards it, from a node whose trial has failed
	Lost                  // withdraws all that its sender has found
)

// anySkips is for a flow that no firewall follows packet by packet.
const anySkips = math.MaxUint8

// Goal says which nodes may end a bypass: those that have heard one of the samples.
type Goal struct {
	receipt.Samples
	// Skips is how many nodes of the flow's path, after the one that took the samples, are known to let it skip them and come back.
	Skips uint8
}

// isPathless reports whether its one sample is of a packet that has not left the seeker.
func (g Goal) isPathless() bool { return g.TTL == 0 }

// Message is one frame.
type Message struct {
	Kind Kind
	mesh.Flow
	ID uint32 // of the Seek
	// Sequence orders the flow's bypasses. A Seek has the highest that it has met, and its Found the next. Zero is none.
	Sequence uint32
	// Busy is set in a Found if the flow has lately had packets, and in a Done if its sender's own route now leads to the receiver.
	Busy bool

	// The rest is of a Seek.
	Goal
	Hops uint8 // from the seeker
	// Silenced is set once it has met a link of the flow's path that has lately failed. Any other route was withdrawn on purpose.
	Silenced bool
	// Renews is set if it follows a bypass that stands, and is not broadcast.
	Renews bool
	// Early is set while the seeker's link may be only fading.
	Early bool
	// Leaves is set if it seeks a better way than the link to that neighbour, which still works. Budget is what its further links may cost.
	Leaves netip.Addr
	Budget uint8
	// Shunned are relays that have failed their trial, and are to take no part.
	Shunned [2]netip.Addr
}

// Moves reports whether it is the Seek of a flow that is to leave a link.
func (m Message) Moves() bool { return m.Leaves.IsValid() }

// Outgoing is a message for a neighbour, or with the zero Link for all.
type Outgoing struct {
	To mesh.Link
	Message
}

func flag(set bool, bit byte) byte {
	if set {
		return bit
	}
	return 0
}

// Marshal returns the frame's payload.
func (m Message) Marshal() []byte {
	be := binary.BigEndian
	flags := flag(m.Silenced, flagSilenced) | flag(m.Renews, flagRenews) | flag(m.Busy, flagBusy) | flag(m.Early, flagEarly)
	b := be.AppendUint32([]byte{Version, byte(m.Kind), m.Hops, flags}, m.ID)
	b = append(be.AppendUint32(b, m.Sequence), m.TTL, m.Skips, m.Budget)
	for _, sum := range m.Sums {
		b = be.AppendUint32(b, sum)
	}
	for _, address := range []netip.Addr{m.Source, m.Destination, m.Shunned[0], m.Shunned[1], m.Leaves} {
		b = append(append(b, byte(address.BitLen()/8)), address.AsSlice()...)
	}
	return b
}

var errMalformed = errors.New("malformed bypass message")

// Parse reads a payload, which may be padded.
func Parse(b []byte) (Message, error) {
	if len(b) < headerSize || b[0] != Version || Kind(b[1]) < Seek || Kind(b[1]) > Lost {
		return Message{}, errMalformed
	}
	be := binary.BigEndian
	m := Message{Kind: Kind(b[1]), Hops: b[2], ID: be.Uint32(b[4:]), Sequence: be.Uint32(b[8:])}
	m.Silenced, m.Renews, m.Busy = b[3]&flagSilenced != 0, b[3]&flagRenews != 0, b[3]&flagBusy != 0
	m.TTL, m.Skips = b[12], b[13]
	m.Early, m.Budget = b[3]&flagEarly != 0, b[14]
	for i := range m.Sums {
		m.Sums[i] = be.Uint32(b[15+4*i:])
	}
	b = b[headerSize:]
	for _, address := range []*netip.Addr{&m.Source, &m.Destination, &m.Shunned[0], &m.Shunned[1], &m.Leaves} {
		if len(b) == 0 || len(b) <= int(b[0]) {
			return Message{}, errMalformed
		}
		*address, _ = netip.AddrFromSlice(b[1:][:b[0]])
		b = b[1+int(b[0]):]
	}
	if m.Kind != Lost && (!isRouted(m.Source) || !isRouted(m.Destination) || m.Source.Is4() != m.Destination.Is4()) {
		return Message{}, errMalformed
	}
	return m, nil
}

func isRouted(a netip.Addr) bool { return a.IsGlobalUnicast() && !a.Is4In6() }

// isAfter compares sequence numbers as RFC 1982 does.
func isAfter(a, b uint32) bool { return a != 0 && (b == 0 || int32(a-b) > 0) }

func latest(a, b uint32) uint32 {
	if isAfter(a, b) {
		return a
	}
	return b
}
