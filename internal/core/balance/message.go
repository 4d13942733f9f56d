package balance

import (
	"encoding/binary"
	"errors"
	"math"
	"net/netip"
	"time"

	"github.com/ulfra/ulfra/internal/base/mesh"
)

// Tag begins every message, and tells it from the others of its EtherType.
const Tag = 0xb1

const (
	headerSize = 32
	// MaxMessage is the size of the longest.
	MaxMessage = headerSize + 2*16 + 4*maxMarks
	// maxMarks covers the packets between two reports.
	maxMarks = reportEvery
	heldUnit = 10 * time.Microsecond
)

// Price is in packets.
type Price uint16

// Infinite is the price of a path that does not work.
const Infinite Price = math.MaxUint16

// Kind is what a message says.
type Kind uint8

// The kinds.
const (
	Ask    Kind = iota + 1 // goes with the flow, in the same queue as its packets
	Report                 // comes back, ahead of any queue
)

// Flags say more.
type Flags uint8

// The flags. The first four are an Ask's. In a Report, Carrying says that the whole path is ready for it.
const (
	Carrying Flags = 1 << iota // the flow is spread, and not only measured
	Mixed                      // paths have joined upstream, so this link's packets may be out of order
	Ending                     // no more will be asked
	Urgent                     // the Ask has gone ahead of the queue, and so gets no Answer
	Answer                     // the Report answers the Ask with its Stamp
	Yields                     // the path is to be left to a poorer flow
	allFlags = Yields<<1 - 1
)

// Tally is the count that a flow's last node keeps.
type Tally struct {
	End   uint32 // names that node
	Bytes uint32 // of data that have come, repeats aside
	Clock uint32 // in milliseconds
}

// Message is one frame.
type Message struct {
	Kind  Kind
	Flags Flags
	mesh.Flow
	Stamp uint32 // the asker's clock, in microseconds
	Rate  uint32 // of the whole flow, in bytes a second

	// The rest is a Report's.
	Price Price
	Delay time.Duration // from the reporter to the end
	Tally
	// Marks name packets that the reporter has taken. The last came Held ago.
	Marks []uint32
	Held  time.Duration
}

// Queues reports whether the message is to wait behind a link's packets.
func (m Message) Queues() bool { return m.Kind == Ask && m.Flags&Urgent == 0 }

func clamp16(n time.Duration) uint16 { return uint16(min(max(n, 0), math.MaxUint16)) }

// Marshal returns the frame's payload.
func (m Message) Marshal() []byte {
	be := binary.BigEndian
	b := append(make([]byte, 0, MaxMessage), Tag, byte(m.Kind), byte(m.Flags), byte(m.Source.BitLen()/8))
	for _, word := range []uint32{m.Stamp, m.Rate, m.End, m.Bytes, m.Clock} {
		b = be.AppendUint32(b, word)
	}
	for _, half := range []uint16{uint16(m.Price), clamp16(m.Delay / time.Millisecond), clamp16(m.Held / heldUnit), uint16(len(m.Marks))} {
		b = be.AppendUint16(b, half)
	}
	b = append(append(b, m.Source.AsSlice()...), m.Destination.AsSlice()...)
	for _, mark := range m.Marks {
		b = be.AppendUint32(b, mark)
	}
	return b
}

var errMalformed = errors.New("malformed balance message")

// Parse reads a payload, which may be padded.
func Parse(b []byte) (Message, error) {
	be := binary.BigEndian
	if len(b) < headerSize || b[0] != Tag {
		return Message{}, errMalformed
	}
	size, marks, rest := int(b[3]), int(be.Uint16(b[30:])), b[headerSize:]
	if marks > maxMarks || len(rest) < 2*size+4*marks {
		return Message{}, errMalformed
	}
	m := Message{
		Kind: Kind(b[1]), Flags: Flags(b[2]) & allFlags, Stamp: be.Uint32(b[4:]), Rate: be.Uint32(b[8:]),
		Tally: Tally{be.Uint32(b[12:]), be.Uint32(b[16:]), be.Uint32(b[20:])}, Price: Price(be.Uint16(b[24:])),
		Delay: time.Duration(be.Uint16(b[26:])) * time.Millisecond, Held: time.Duration(be.Uint16(b[28:])) * heldUnit,
	}
	m.Source, _ = netip.AddrFromSlice(rest[:size])
	m.Destination, _ = netip.AddrFromSlice(rest[size : 2*size])
	for i := range marks {
		m.Marks = append(m.Marks, be.Uint32(rest[2*size+4*i:]))
	}
	if (m.Kind != Ask && m.Kind != Report) || !isRoutable(m.Flow) {
		return Message{}, errMalformed
	}
	return m, nil
}
