// Package dot11 reads and writes the parts of radiotap headers and 802.11
// frames that carry transmit status.
package dot11

import (
	"encoding/binary"
	"errors"
	"fmt"
)

// ErrMalformed marks bytes that are too short for what their header promises.
var ErrMalformed = errors.New("malformed frame")

var le = binary.LittleEndian

// Bits of radiotap's "present" word.
const (
	presentFlags    = 1
	presentRate     = 2
	presentTXFlags  = 15
	presentRetries  = 17
	presentExtended = 31
)

const (
	flagFCS    = 0x10
	txFlagFail = 0x0001
	txFlagNone = 0x0008 // no ACK was asked for
)

// fieldLayout is the alignment and size of each field up to the TX flags.
var fieldLayout = [presentTXFlags + 1]struct{ align, size int }{
	{8, 8}, {1, 1}, {1, 1}, {2, 4}, {2, 2}, {1, 1}, {1, 1}, {2, 2},
	{2, 2}, {2, 2}, {1, 1}, {1, 1}, {1, 1}, {1, 1}, {2, 2}, {2, 2},
}

// Report is a frame as a monitor interface shows it.
type Report struct {
	Sent   bool // by this radio, asking for an ACK; otherwise the frame tells nothing
	Failed bool
	Frame  []byte
}

// ParseReport reads a radiotap header.
func ParseReport(b []byte) (Report, error) {
	if len(b) < 8 || b[0] != 0 || le.Uint16(b[2:]) < 8 || int(le.Uint16(b[2:])) > len(b) {
		return Report{}, fmt.Errorf("%w: no radiotap header", ErrMalformed)
	}
	header, r := b[:le.Uint16(b[2:])], Report{Frame: b[le.Uint16(b[2:]):]}
	present, at := le.Uint32(header[4:]), 8
	for word := present; word>>presentExtended != 0; at += 4 {
		if at+4 > len(header) {
			return Report{}, fmt.Errorf("%w: radiotap bitmaps overrun the header", ErrMalformed)
		}
		word = le.Uint32(header[at:])
	}
	for bit, field := range fieldLayout {
		if present>>bit&1 == 0 {
			continue
		}
		at = (at + field.align - 1) &^ (field.align - 1)
		if at+field.size > len(header) {
			return Report{}, fmt.Errorf("%w: radiotap fields overrun the header", ErrMalformed)
		}
		switch {
		case bit == presentFlags && header[at]&flagFCS != 0:
			r.Frame = r.Frame[:max(len(r.Frame)-4, 0)]
		case bit == presentTXFlags:
			flags := le.Uint16(header[at:])
			r.Sent, r.Failed = flags&txFlagNone == 0, flags&txFlagFail != 0
		}
		at += field.size
	}
	return r, nil
}

// NewReport wraps a sent frame in the header that mac80211 gives it.
func NewReport(frame []byte, failed bool, retries int) []byte {
	b := le.AppendUint32([]byte{0, 0, 13, 0}, 1<<presentRate|1<<presentTXFlags|1<<presentRetries)
	b = append(b, 0, 0, 0, 0, byte(retries))
	if failed {
		b[10] = txFlagFail
	}
	return append(b, frame...)
}
