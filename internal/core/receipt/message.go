package receipt

import (
	"bytes"
	"encoding/binary"
	"errors"
	"net/netip"
	"time"

	"github.com/ulfra/ulfra/internal/proto/dot11"
)

// Kind is what a message is for.
type Kind uint8

// The kinds. docs/protocols/receipts.md has their layout.
const (
	Ask     Kind = iota + 1 // which of these packets has the neighbour heard?
	Receipt                 // its answer
	Trace                   // which has any node heard, on the way to their destination?
	Traced                  // the answer to a Trace or a Trial, which returns by the same nodes
	_                       // package hail has these two
	_
	Trial  // have any of these packets reached the end of their way round?
	Return // the sender's only way for these packets leads back to the receiver, which is to send them again from its log
	Aged   // these packets have been held, and are on their way now
	Short  // the last tally has counted packets that have not come
	kinds
)

// LastKind is the highest.
const LastKind = kinds - 1

// Limits of a message. The longest fits the least MTU of IPv6.
const (
	MaxDigests = 224
	MaxHops    = 16
	MaxMessage = 1280
	maxSpan    = 65535 * time.Millisecond
)

const flagHigh, flagStopsCopies, hopsMask = 0x80, 0x40, 0x3f

// ErrMalformed marks a frame that begins as a message, and is none. ErrOther marks a hello, a poll or a kind from a later release.
var (
	ErrMalformed = errors.New("malformed receipt")
	ErrOther     = errors.New("not a receipt")
)

// Message is one frame between neighbours.
type Message struct {
	Kind Kind
	ID   uint16 // an answer repeats it
	// Span is, in a Receipt, for how long its sender has missed no packet that it has heard.
	// In a Trace or an Aged it is the age of the oldest packet.
	// In a Short it is the time since a tally last proved right.
	Span time.Duration
	// Unvouched has, in a Receipt, the flows of which it can say nothing.
	Unvouched []uint32
	// Cooperates is set in an Ask or a Receipt by a node that knows the kinds from Trial on, and that lets a flow skip it and come back.
	Cooperates bool
	// Rejoins is set in a Trial that ends with the bypass, and not at the packets' last node.
	Rejoins bool
	// Met is set once a trace has met the packets' own path, at a node that remembers so far back. What is unheard then did not get there.
	// In the answer to a trial, it says that a relay has heard packets, and not passed them on.
	Met bool
	// StopsCopies, in a Trace, asks the packets' last node to let each of them pass only once. In its answer, it says that the trace has
	// reached that node, which has done as asked. A packet that is unheard may then be sent again, though it may be on its way.
	// In the answer to a Trial, it says that a relay holds the packets.
	StopsCopies         bool
	Hops                uint8 // that a Trace may yet take
	Source, Destination netip.Addr
	Digests             []Digest // of all but an answer. In an Aged, the TTL is the packet's age, in 255ths of the Span
	Heard               []bool   // of a Trace or an answer, one for each digest
}

// Queues reports whether the message is to wait in the radio's ordinary queue, behind the packets that it asks about.
func (m Message) Queues() bool { return m.Kind == Ask && len(m.Digests) > 0 }

func (m Message) hasDigests() bool { return m.Kind != Receipt && m.Kind != Traced }
func (m Message) hasHeard() bool   { return m.Kind == Trace || !m.hasDigests() }

// follows reports whether the message is passed along the route of a flow.
func (m Message) follows() bool { return m.Kind == Trace || m.Kind == Trial || m.Kind == Aged }

// highFlag returns the field that the highest bit of the flags stands for.
func (m *Message) highFlag() *bool {
	switch m.Kind {
	case Ask, Receipt:
		return &m.Cooperates
	case Trial:
		return &m.Rejoins
	}
	return &m.Met
}

// Marshal returns the frame's payload. It begins as a poll does, so a driver reports on it as on one.
func (m Message) Marshal() []byte {
	be, flags := binary.BigEndian, m.Hops
	if *m.highFlag() {
		flags |= flagHigh
	}
	if m.StopsCopies {
		flags |= flagStopsCopies
	}
	b := append([]byte(dot11.Poll), byte(m.Kind), flags, byte(max(len(m.Digests), len(m.Heard))))
	b = be.AppendUint16(be.AppendUint16(b, m.ID), uint16(min(m.Span, maxSpan).Milliseconds()))
	if m.follows() {
		b = append(append(append(b, byte(m.Source.BitLen()/8)), m.Source.AsSlice()...), m.Destination.AsSlice()...)
	}
	for _, d := range m.Digests {
		b = append(be.AppendUint32(b, d.Sum), d.TTL)
	}
	for i, heard := range m.Heard {
		if i%8 == 0 {
			b = append(b, 0)
		}
		if heard {
			b[len(b)-1] |= 0x80 >> (i % 8)
		}
	}
	if len(m.Unvouched) > 0 {
		b = append(b, byte(len(m.Unvouched)))
	}
	for _, flow := range m.Unvouched {
		b = be.AppendUint32(b, flow)
	}
	return b
}

// Parse reads a payload, and keeps none of it. Padding may follow the message.
func Parse(payload []byte) (Message, error) {
	const header, digestSize = 7, 5
	b, ours := bytes.CutPrefix(payload, []byte(dot11.Poll))
	if !ours || len(b) == 0 || Kind(b[0]) < Ask || Kind(b[0]) > LastKind || (Kind(b[0]) > Traced && Kind(b[0]) < Trial) {
		return Message{}, ErrOther
	}
	if len(b) < header || b[2] > MaxDigests || b[1]&hopsMask > MaxHops {
		return Message{}, ErrMalformed
	}
	be, count := binary.BigEndian, int(b[2])
	m := Message{
		Kind: Kind(b[0]), StopsCopies: b[1]&flagStopsCopies != 0, Hops: b[1] & hopsMask,
		ID: be.Uint16(b[3:]), Span: time.Duration(be.Uint16(b[5:])) * time.Millisecond,
	}
	*m.highFlag() = b[1]&flagHigh != 0
	b = b[header:]
	if m.follows() {
		if len(b) == 0 || (b[0] != 4 && b[0] != 16) || len(b) < 1+2*int(b[0]) {
			return Message{}, ErrMalformed
		}
		size := int(b[0])
		m.Source, _ = netip.AddrFromSlice(b[1 : 1+size])
		m.Destination, _ = netip.AddrFromSlice(b[1+size : 1+2*size])
		b = b[1+2*size:]
	}
	if m.hasDigests() && len(b) < count*digestSize {
		return Message{}, ErrMalformed
	}
	for ; m.hasDigests() && len(m.Digests) < count; b = b[digestSize:] {
		m.Digests = append(m.Digests, Digest{be.Uint32(b), b[4]})
	}
	if m.hasHeard() && len(b)*8 < count {
		return Message{}, ErrMalformed
	}
	for i := 0; m.hasHeard() && i < count; i++ {
		m.Heard = append(m.Heard, b[i/8]&(0x80>>(i%8)) != 0)
	}
	if m.Kind != Receipt || len(b) == (count+7)/8 {
		return m, nil
	}
	flows, b := int(b[(count+7)/8]), b[(count+7)/8+1:]
	if flows > MaxUnvouched || len(b) < 4*flows {
		return Message{}, ErrMalformed
	}
	for i := range flows {
		m.Unvouched = append(m.Unvouched, be.Uint32(b[4*i:]))
	}
	return m, nil
}
