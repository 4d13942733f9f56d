package spot

import (
	"bytes"
	"encoding/binary"
	"errors"
	"math"
	"net/netip"
	"time"

	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/proto/dot11"
)

// Kind is what a message is for. The numbers follow those of the receipts. docs/protocols/faults.md has the layout.
type Kind uint8

// The kinds.
const (
	Check  Kind = iota + 11 // what has become of these flows' packets?
	Answer                  // its answer
)

// MaxFlows is how many a check names.
const MaxFlows = 6

// Fate is what a neighbour has done with a flow's packets.
type Fate uint8

// The fates.
const (
	Unproven  Fate = iota // it has heard none, they end there, or it has no way for them
	Forwarded             // it has sent some on
	Stopped               // it has a way for them, holds none, and has sent none on
)

// Message is one frame between neighbours.
type Message struct {
	Kind Kind
	ID   uint16 // an answer repeats it
	// Span is how far back the neighbour is to look.
	Span time.Duration
	// Size is that of the largest packet in that time: sent, in a check, and heard, in its answer.
	Size  int
	Flows []mesh.Flow
	Fates []Fate // of an answer, one for each flow
}

// Queues reports whether the message is to wait in the radio's ordinary queue, where it holds up no poll.
func (m Message) Queues() bool { return m.Kind == Check }

// ErrMalformed marks a frame that begins as a message, and is none.
var ErrMalformed = errors.New("malformed spot check")

// IsMessage reports whether a payload begins as one.
func IsMessage(payload []byte) bool {
	b, ours := bytes.CutPrefix(payload, []byte(dot11.Poll))
	return ours && len(b) > 0 && (Kind(b[0]) == Check || Kind(b[0]) == Answer)
}

// Marshal returns the frame's payload.
func (m Message) Marshal() []byte {
	be := binary.BigEndian
	b := be.AppendUint16(append([]byte(dot11.Poll), byte(m.Kind), byte(len(m.Flows)+len(m.Fates))), m.ID)
	b = be.AppendUint16(b, uint16(min(m.Span, longestSpan).Milliseconds()))
	b = be.AppendUint16(b, uint16(min(m.Size, math.MaxUint16)))
	for _, f := range m.Flows {
		b = append(b, byte(f.Source.BitLen()/8))
		b = append(b, f.Source.AsSlice()...)
		b = append(b, f.Destination.AsSlice()...)
	}
	for _, fate := range m.Fates {
		b = append(b, byte(fate))
	}
	return b
}

// Parse reads a payload, and keeps none of it. Padding may follow the message.
func Parse(payload []byte) (Message, error) {
	const header = len(dot11.Poll) + 8
	if !IsMessage(payload) || len(payload) < header {
		return Message{}, ErrMalformed
	}
	be, b, rest := binary.BigEndian, payload[len(dot11.Poll):], payload[header:]
	m := Message{Kind: Kind(b[0]), ID: be.Uint16(b[2:]), Size: int(be.Uint16(b[6:]))}
	m.Span = time.Duration(be.Uint16(b[4:])) * time.Millisecond
	if b[1] > MaxFlows || m.Span > longestSpan {
		return Message{}, ErrMalformed
	}
	for range b[1] {
		switch {
		case len(rest) > 0 && m.Kind == Answer && Fate(rest[0]) <= Stopped:
			m.Fates, rest = append(m.Fates, Fate(rest[0])), rest[1:]
		case len(rest) > 0 && m.Kind == Check && (rest[0] == 4 || rest[0] == 16) && len(rest) > 2*int(rest[0]):
			size := int(rest[0])
			source, _ := netip.AddrFromSlice(rest[1:][:size])
			destination, _ := netip.AddrFromSlice(rest[1+size:][:size])
			m.Flows, rest = append(m.Flows, mesh.Flow{Source: source, Destination: destination}), rest[1+2*size:]
		default:
			return Message{}, ErrMalformed
		}
	}
	return m, nil
}
