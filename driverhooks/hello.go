package driverhooks

import (
	"bytes"
	"context"
	"encoding/binary"
	"math/rand/v2"
	"time"

	"github.com/ulfra/ulfra/internal/dot11"
)

// The hello interval's default (as in RFC 3561) and its bounds.
const (
	DefaultHelloInterval = time.Second
	MinHelloInterval     = 20 * time.Millisecond
	MaxHelloInterval     = time.Minute
)

// Our frames are "ulfr", a type byte, and for a hello its interval in milliseconds.
var (
	helloHeader = []byte("ulfr\x01")
	dataProbe   = []byte("ulfr\x02")
)

var broadcast = MAC{0xff, 0xff, 0xff, 0xff, 0xff, 0xff}

func newHello(interval time.Duration) []byte {
	return binary.BigEndian.AppendUint16(bytes.Clone(helloHeader), uint16(interval.Milliseconds()))
}

func parseHello(b []byte) (time.Duration, error) {
	rest, ok := bytes.CutPrefix(b, helloHeader)
	if !ok || len(rest) < 2 {
		return 0, dot11.ErrMalformed
	}
	interval := time.Duration(binary.BigEndian.Uint16(rest)) * time.Millisecond
	if interval < MinHelloInterval || interval > MaxHelloInterval {
		return 0, dot11.ErrMalformed
	}
	return interval, nil
}

func (d *Device) sendHellos(ctx context.Context) error {
	for {
		if d.frames.send(broadcast, newHello(d.interval)) == nil {
			d.hellos.Add(1)
		}
		// Jitter only shortens the wait, so the promised interval holds (RFC 5148).
		select {
		case <-ctx.Done():
			return nil
		case <-time.After(d.interval - rand.N(d.interval/20)):
		}
	}
}

func (d *Device) readHellos(emit func(Event)) error {
	return readFrames(d.frames.Conn, 64, func(from MAC, b []byte) {
		if bytes.HasPrefix(b, dataProbe) || from == d.mac {
			return
		}
		interval, err := parseHello(b)
		if err != nil {
			d.malformed.Add(1)
			return
		}
		emit(Event{Neighbour: from, Kind: Heard, Interval: interval})
	})
}
