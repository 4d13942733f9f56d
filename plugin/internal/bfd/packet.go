// Package bfd is Bidirectional Forwarding Detection (RFC 5880): its packet, a
// pure session, and a notifier that ends another daemon's sessions.
package bfd

import (
	"encoding/binary"
	"time"
)

// The ports of RFC 5881 and RFC 5883.
const (
	Port         = 3784
	MultihopPort = 4784
)

// State is that of a session.
type State uint8

// The states.
const (
	AdminDown State = iota
	Down
	Init
	Up
)

// Diagnostic says why a session last left Up.
type Diagnostic uint8

// Those of §4.1 that are used here.
const (
	NoDiagnostic     Diagnostic = 0
	TimeExpired      Diagnostic = 1
	NeighbourSaidSo  Diagnostic = 3
	PathDown         Diagnostic = 5
	Administratively Diagnostic = 7
)

// Flags are the bits after the state.
type Flags uint8

// The flags.
const (
	multipoint Flags = 1 << iota
	Demand
	Authenticated
	Independent // of the control plane
	Final
	Poll
)

// Timers are what one side asks for.
type Timers struct {
	Send, Receive time.Duration // the least intervals
	Multiplier    uint8
}

// Packet is a control packet, without its authentication.
type Packet struct {
	State       State
	Diagnostic  Diagnostic
	Flags       Flags
	Mine, Yours uint32 // the discriminators
	Timers
}

const packetSize = 24

// Parse reports false for a packet that §6.8.6 discards.
func Parse(b []byte) (Packet, bool) {
	if len(b) < packetSize || b[0]>>5 != 1 || b[3] < packetSize || int(b[3]) > len(b) {
		return Packet{}, false
	}
	be := binary.BigEndian
	p := Packet{
		State(b[1] >> 6), Diagnostic(b[0] & 0x1f), Flags(b[1] & 0x3f), be.Uint32(b[4:]), be.Uint32(b[8:]),
		Timers{Microseconds(b[12:]), Microseconds(b[16:]), b[2]},
	}
	return p, p.Multiplier > 0 && p.Flags&multipoint == 0 && p.Mine != 0 && (p.Yours != 0 || p.State <= Down)
}

// Marshal returns the packet, which asks for no echoes.
func (p Packet) Marshal() []byte {
	be := binary.BigEndian
	b := []byte{1<<5 | byte(p.Diagnostic), byte(p.State)<<6 | byte(p.Flags), p.Multiplier, packetSize}
	return AppendMicroseconds(be.AppendUint32(be.AppendUint32(b, p.Mine), p.Yours), p.Send, p.Receive, 0)
}

// Microseconds reads an interval.
func Microseconds(b []byte) time.Duration {
	return time.Duration(binary.BigEndian.Uint32(b)) * time.Microsecond
}

// AppendMicroseconds writes intervals.
func AppendMicroseconds(b []byte, intervals ...time.Duration) []byte {
	for _, d := range intervals {
		b = binary.BigEndian.AppendUint32(b, uint32(d.Microseconds()))
	}
	return b
}
