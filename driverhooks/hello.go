package driverhooks

import (
	"bytes"
	"context"
	"encoding/binary"
	"math/rand/v2"
	"time"

	"golang.org/x/net/bpf"

	"github.com/ulfra/ulfra/driverhooks/feedback"
	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/linux/wire"
	"github.com/ulfra/ulfra/internal/proto/dot11"
)

// The hello interval's bounds.
const (
	MinHelloInterval = 20 * time.Millisecond
	MaxHelloInterval = time.Minute
)

// Our frames are "ulfr", a type byte, and for a hello its interval in milliseconds.
// A node that needs no hellos sends answers, for as long as it hears one that does.
var (
	helloHeader  = []byte("ulfr\x01")
	dataProbe    = []byte(dot11.Poll)
	answerHeader = []byte("ulfr\x03")
)

// answerFor is how many intervals answers go on after the last hello.
const answerFor = 5

func newHello(header []byte, interval time.Duration) []byte {
	return binary.BigEndian.AppendUint16(bytes.Clone(header), uint16(interval.Milliseconds()))
}

func parseHello(b []byte) (time.Duration, error) {
	rest, ok := bytes.CutPrefix(b, helloHeader)
	if !ok {
		rest, ok = bytes.CutPrefix(b, answerHeader)
	}
	if !ok || len(rest) < 2 {
		return 0, dot11.ErrMalformed
	}
	interval := time.Duration(binary.BigEndian.Uint16(rest)) * time.Millisecond
	if interval < MinHelloInterval || interval > MaxHelloInterval {
		return 0, dot11.ErrMalformed
	}
	return interval, nil
}

// helloDue returns the header of the hello to send, or nil.
func (d *Device) helloDue() []byte {
	d.mu.Lock()
	defer d.mu.Unlock()
	switch {
	case feedback.UsesHellos(d.chosen):
		return helloHeader
	case time.Since(d.helloAsked) < answerFor*d.interval:
		return answerHeader
	}
	return nil
}

func (d *Device) sendHellos(ctx context.Context) error {
	for ctx.Err() == nil {
		var next <-chan time.Time
		wanted := d.helloWanted
		if header := d.helloDue(); header != nil {
			hello := newHello(header, d.interval)
			if d.seal != nil {
				hello = d.seal.Sealed(mesh.Broadcast, hello)
			}
			if d.frames.Send(mesh.Broadcast, hello) == nil {
				d.hellos.Add(1)
			}
			// Jitter only shortens the wait, so the promised interval holds (RFC 5148).
			next, wanted = time.After(d.interval-rand.N(d.interval/20)), nil
		}
		select {
		case <-ctx.Done():
		case <-wanted:
		case <-next:
		}
	}
	return nil
}

// ignorePolls leaves the neighbours' polls and receipts in the kernel.
func ignorePolls(w *wire.Wire) {
	const pass = 1 << 16
	program, _ := bpf.Assemble([]bpf.Instruction{
		bpf.LoadExtension{Num: bpf.ExtLen}, bpf.JumpIf{Cond: bpf.JumpLessThan, Val: uint32(len(dataProbe)), SkipTrue: 3},
		bpf.LoadAbsolute{Off: 1, Size: 4}, bpf.JumpIf{Cond: bpf.JumpEqual, Val: binary.BigEndian.Uint32(dataProbe[1:]), SkipFalse: 1},
		bpf.RetConstant{}, bpf.RetConstant{Val: pass},
	})
	_ = w.Narrow(program) // readHellos ignores them too
}

func (d *Device) readHellos(emit func(feedback.Event)) error {
	return d.frames.Receive(64, func(from mesh.MAC, b []byte) {
		if d.pinger != nil && d.takeTunnelEcho(b, emit) {
			return
		}
		if bytes.HasPrefix(b, dataProbe) || (from == d.mac && d.pinger == nil) || (d.seal != nil && d.seal.IsClosed()) {
			return
		}
		if e, heard := d.TakeHello(from, b); heard {
			emit(e)
		}
	})
}

// IsHello reports whether a message begins as one.
func IsHello(message []byte) bool {
	return bytes.HasPrefix(message, helloHeader) || bytes.HasPrefix(message, answerHeader)
}

// TakeHello takes a neighbour's hello, and returns its event if the device is watched by hellos.
func (d *Device) TakeHello(from mesh.MAC, b []byte) (feedback.Event, bool) {
	switch interval, err := parseHello(b); {
	case err != nil:
		d.malformed.Add(1)
	case feedback.UsesHellos(d.Status().Choice):
		return feedback.Event{Interface: d.Index(), Time: time.Now(), Neighbour: from, Kind: feedback.Heard, Interval: interval}, true
	case bytes.HasPrefix(b, helloHeader):
		d.mu.Lock()
		d.helloAsked = time.Now()
		d.mu.Unlock()
		signal(d.helloWanted)
	}
	return feedback.Event{}, false
}
