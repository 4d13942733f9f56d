package batadv

import (
	"encoding/binary"
	"errors"

	"github.com/ulfra/ulfra/internal/base/mesh"
)

// Message is an originator message, as one node has passed it on.
type Message struct {
	Originator mesh.MAC
	Sequence   uint32
	TTL        uint8
	// Metric is a transmit quality under BATMAN_IV, and a throughput under BATMAN_V. More is better.
	Metric uint32
	// NextHop is the sender's own towards the originator. Only BATMAN_IV tells it.
	NextHop mesh.MAC
}

// ErrMalformed marks a frame that begins as an originator message, and is cut short.
var ErrMalformed = errors.New("malformed originator message")

// ParseMessages returns those in a frame that stand for the sender's route. BATMAN_IV also echoes
// its neighbours' own, for them to measure their links by. The messages end where padding begins.
func ParseMessages(frame []byte) (messages []Message, err error) {
	const headerIV, headerV, notBestNextHop = 24, 20, 1
	be := binary.BigEndian
	for len(frame) >= 2 && frame[1] == Version && (Kind(frame[0]) == OGM || Kind(frame[0]) == OGM2) {
		isIV, header := Kind(frame[0]) == OGM, headerV
		if isIV {
			header = headerIV
		}
		if len(frame) < header {
			return messages, ErrMalformed
		}
		m := Message{TTL: frame[TTLOffset], Sequence: be.Uint32(frame[4:]), Originator: mesh.MAC(frame[8:]), Metric: be.Uint32(frame[16:])}
		length := header + int(be.Uint16(frame[14:]))
		if isIV {
			m.NextHop, m.Metric, length = mesh.MAC(frame[14:]), uint32(frame[21]), header+int(be.Uint16(frame[22:]))
		}
		if len(frame) < length {
			return messages, ErrMalformed
		}
		if m.Originator.IsUnicast() && (!isIV || frame[3]&notBestNextHop == 0) {
			messages = append(messages, m)
		}
		frame = frame[length:]
	}
	return messages, nil
}

// Table is the kernel's table of originators.
type Table struct {
	Algorithm string
	Own       mesh.MAC // this node's originator address
	Routes    []Route
}

// Route is one neighbour by which the kernel has heard of an originator.
type Route struct {
	Originator mesh.MAC
	Interface  int
	NextHop    mesh.MAC
	Metric     uint32 // with the link to that neighbour
	Best       bool   // it is the one in use
}
