// Package txhook asks the kernel, by eBPF, for the fate of one interface's
// frames: mac80211's transmit status, and the frames that a driver drops.
// Only 64-bit little-endian machines have it.
package txhook

import (
	"encoding/binary"
	"errors"
)

// Fate is what became of a frame.
type Fate uint16

// The fates, as hook.c numbers them.
const (
	Acked   Fate = iota
	Failed       // after all retries
	Unasked      // it was sent, and asked for no ACK
	Dropped      // by the driver, before the air or the wire
)

// Report is the fate of one frame.
type Report struct {
	Fate    Fate
	Station [6]byte // the receiver, unless the frame was Dropped
	// Frame starts with an 802.11 or an Ethernet header. It may be cut short of
	// Length, and is empty if the driver has kept it. It is valid until the next report.
	Frame  []byte
	Length int
}

var errShort = errors.New("a report of the eBPF hook is cut short")

func parseReport(b []byte) (Report, error) {
	const header = 16
	le := binary.LittleEndian
	if len(b) < header || le.Uint32(b[12:]) > uint32(len(b)-header) {
		return Report{}, errShort
	}
	return Report{Fate(le.Uint16(b[6:])), [6]byte(b), b[header:][:le.Uint32(b[12:])], int(le.Uint32(b[8:]) & 0xffffff)}, nil
}

// Attachment is a way to reach mac80211's function.
type Attachment string

// The attachments.
const (
	Fentry Attachment = "fentry"
	Kprobe Attachment = "kprobe"
)
