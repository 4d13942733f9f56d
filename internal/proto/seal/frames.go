package seal

import (
	"bytes"
	"encoding/binary"
	"sync"
	"time"

	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/proto/dot11"
)

// A sealed frame is the Envelope, the receiver's address, a stamp, the length of the message, the
// message, and a tag that also covers the sender's address.

// Envelope begins a sealed frame. An ulfrad with no key takes that for a poll, and so takes the sender for a node with no ulfrad.
const Envelope = dot11.Poll + "\x20"

const (
	toAt, stampAt, lengthAt = len(Envelope), len(Envelope) + 6, len(Envelope) + 6 + StampSize
	messageAt               = lengthAt + 2
	// Overhead is what a seal adds to a message.
	Overhead = messageAt + TagSize
)

// These begin the two messages that are the seal's own.
const question, proof = 0xfe, 0xff

// Frames seals and opens the frames between ulfrads. Its methods are safe for concurrent use.
type Frames struct {
	mu          sync.Mutex
	keys        func(time.Time) Keys
	window      *Window[mesh.Link, []byte]
	unauthentic uint64
}

// NewFrames takes the function that returns the keys in force. It calls that under its lock.
func NewFrames(now time.Time, keys func(time.Time) Keys) *Frames {
	return &Frames{keys: keys, window: NewWindow[mesh.Link, []byte](now)}
}

// Close returns the frame to send for a message. It is the opposite of Open, and frees nothing.
func (f *Frames) Close(now time.Time, from, to mesh.MAC, message []byte) []byte {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.close(now, from, to, message)
}

func (f *Frames) close(now time.Time, from, to mesh.MAC, message []byte) []byte {
	keys := f.keys(now)
	if !keys.Seals() {
		return message
	}
	b := f.window.Next(now).Append(append([]byte(Envelope), to[:]...))
	b = append(binary.BigEndian.AppendUint16(b, uint16(len(message))), message...)
	return append(b, keys.Tag(from[:], b)...)
}

// Inside returns the message in a sealed frame, whether that is authentic or not.
// It reports false for any other frame, and returns that as it is.
func Inside(frame []byte) (message []byte, sealed bool) {
	if len(frame) < Overhead || !bytes.HasPrefix(frame, []byte(Envelope)) {
		return frame, false
	}
	length := int(binary.BigEndian.Uint16(frame[lengthAt:]))
	if length == 0 || length > len(frame)-Overhead {
		return frame, false
	}
	return frame[messageAt:][:length], true
}

// Open returns the messages that may now be acted on, and any frame that is to go back to the neighbour. It keeps none of the frame.
func (f *Frames) Open(now time.Time, own mesh.MAC, from mesh.Link, frame []byte) (taken [][]byte, reply []byte) {
	f.mu.Lock()
	defer f.mu.Unlock()
	keys := f.keys(now)
	message, sealed := Inside(frame)
	if sealed && len(keys) == 0 {
		return nil, nil
	}
	authentic := sealed && (mesh.MAC(frame[toAt:]) == own || mesh.MAC(frame[toAt:]) == mesh.Broadcast) &&
		keys.Verify(from.MAC[:], frame[:Overhead+len(message)])
	switch {
	case authentic && message[0] == question:
		if f.window.MayProve(now) {
			reply = f.close(now, own, from.MAC, append([]byte{proof}, message[1:]...))
		}
		return nil, reply
	case authentic && message[0] == proof:
		return f.window.Proved(now, from, ReadStamp(frame[stampAt:]), message[1:]), nil
	case keys.TakeUnsealed():
		return [][]byte{bytes.Clone(message)}, nil
	case !authentic:
		f.unauthentic++
		return nil, nil
	}
	taken, asked := f.window.Take(now, from, ReadStamp(frame[stampAt:]), bytes.Clone(message))
	if asked != nil {
		reply = f.close(now, own, from.MAC, append([]byte{question}, asked...))
	}
	return taken, reply
}

// IsClosed reports whether only sealed frames are taken.
func (f *Frames) IsClosed(now time.Time) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	return !f.keys(now).TakeUnsealed()
}

// Trusts reports whether the mesh is open, or a neighbour has shown that it has a key.
func (f *Frames) Trusts(now time.Time, s mesh.Link) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.keys(now).TakeUnsealed() || f.window.HasProved(s)
}

// Refused counts the frames that had no good seal, or were replayed.
func (f *Frames) Refused() uint64 {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.unauthentic + f.window.Replayed
}
