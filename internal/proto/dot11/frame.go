package dot11

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"slices"
)

// EtherTypes.
const (
	IPv4         = 0x0800
	ARP          = 0x0806
	IPv6         = 0x86dd
	VLAN, dot1AD = 0x8100, 0x88a8
	// Ulfra is IEEE 802's first local experimental type. It carries hellos and probes.
	Ulfra = 0x88b5
)

// nonceSize is that of CCMP and GCMP.
const nonceSize = 8

var snap = []byte{0xaa, 0xaa, 3, 0, 0, 0}

// probeBody is a vendor-specific public action, under a locally administered
// OUI. A public action needs neither a station entry nor a key.
var probeBody = []byte{4, 9, 0x02, 'u', 'l', 1}

// Frame is what matters of an 802.11 frame.
type Frame struct {
	Receiver, Transmitter [6]byte
	// In 802.11s a frame is on its way to a mesh point, and to a Destination that may be behind that.
	MeshDestination, Destination [6]byte
	// Source is the station that it is from, where that is not the Transmitter.
	Source   [6]byte
	IsData   bool
	IsProbe  bool // it is what NewProbe makes
	NoAck    bool
	Priority uint8 // of 802.1D, if it has a QoS field
	// EtherType and Payload are set if the frame holds one whole packet in the clear.
	EtherType uint16
	Payload   []byte
	Sealed    int // the length of its body, if that is ciphertext
}

// ParseFrame reads a frame. Of a control frame it reads nothing.
func ParseFrame(b []byte) (Frame, error) {
	const control, data = 1, 2
	if len(b) >= 10 && b[0]>>2&3 == control {
		return Frame{}, nil
	}
	if len(b) < 24 || b[0]&3 != 0 {
		return Frame{}, fmt.Errorf("%w: no 802.11 header", ErrMalformed)
	}
	f := Frame{Receiver: [6]byte(b[4:]), Transmitter: [6]byte(b[10:]), IsData: b[0]>>2&3 == data}
	if !f.IsData {
		f.IsProbe = b[0] == 0xd0 && bytes.Equal(b[24:], probeBody)
		return f, nil
	}
	at, hasQoS := 24, b[0]&0x80 != 0
	if b[1]&3 == 3 {
		at += 6 // a fourth address
		f.MeshDestination, f.Destination = [6]byte(b[16:]), [6]byte(b[16:])
	}
	var qos uint16
	if hasQoS {
		if len(b) < at+2 {
			return Frame{}, fmt.Errorf("%w: no QoS field", ErrMalformed)
		}
		qos = le.Uint16(b[at:])
		at += 2 + int(b[1]>>7)*4 // and the HT control field
	}
	f.NoAck, f.Priority = qos&0x60 == 0x20, uint8(qos&7)
	protected, fragment, aggregate := b[1]&0x40 != 0, b[1]&0x04 != 0 || b[22]&0x0f != 0, qos&0x80 != 0
	if fragment || aggregate || at > len(b) {
		return f, nil
	}
	body, meshControl := b[at:], qos&0x100 != 0 && b[1]&2 != 0
	// Linux relays a mesh frame without the bit that announces its mesh control.
	read := func(b []byte) bool {
		return f.readBody(b, meshControl) || (f.MeshDestination != [6]byte{} && f.readBody(b, true))
	}
	// A radio that encrypts by itself is given the frame in the clear, perhaps with room for the nonce.
	if !read(body) && protected && !read(body[min(nonceSize, len(body)):]) {
		f.Sealed = len(body)
	}
	return f, nil
}

func (f *Frame) readBody(b []byte, meshControl bool) bool {
	var control []byte
	if meshControl && len(b) > 0 {
		size := min(6+6*int(b[0]&3), len(b))
		control, b = b[:size], b[size:]
	}
	if len(b) < 8 || !bytes.HasPrefix(b, snap) {
		return false
	}
	if len(control) == 18 {
		f.Destination, f.Source = [6]byte(control[6:]), [6]byte(control[12:])
	}
	f.EtherType, f.Payload = binary.BigEndian.Uint16(b[6:]), b[8:]
	return true
}

// Untag takes the VLAN tags off a frame's packet, and returns their numbers, outermost first.
func (f *Frame) Untag() (vlans []uint16) {
	for (f.EtherType == VLAN || f.EtherType == dot1AD) && len(f.Payload) >= 4 {
		vlans = append(vlans, binary.BigEndian.Uint16(f.Payload)&0xfff)
		f.EtherType, f.Payload = binary.BigEndian.Uint16(f.Payload[2:]), f.Payload[4:]
	}
	return vlans
}

// ParseEthernet reads a frame that has not been given its 802.11 header.
func ParseEthernet(b []byte) (Frame, error) {
	if len(b) < 14 {
		return Frame{}, fmt.Errorf("%w: no Ethernet header", ErrMalformed)
	}
	return Frame{
		Receiver: [6]byte(b), Transmitter: [6]byte(b[6:]), IsData: true, EtherType: binary.BigEndian.Uint16(b[12:]), Payload: b[14:],
	}, nil
}

// NewProbe builds a management frame that the receiver's radio will acknowledge.
func NewProbe(from, to [6]byte) []byte { return newAction(from, to, probeBody) }

// NewPathSelection builds the management frame that carries an element of HWMP.
func NewPathSelection(from, to [6]byte, element []byte) []byte {
	const mesh, pathSelection = 13, 1
	return newAction(from, to, append([]byte{mesh, pathSelection}, element...))
}

func newAction(from, to [6]byte, body []byte) []byte {
	return slices.Concat([]byte{0xd0, 0, 0, 0}, to[:], from[:], from[:], []byte{0, 0}, body)
}

// FromEthernet gives an Ethernet frame the form that it has in an IBSS.
func FromEthernet(frame []byte, bssid [6]byte) []byte {
	return slices.Concat([]byte{0x08, 0, 0, 0}, frame[:12], bssid[:], []byte{0, 0}, snap, frame[12:])
}
