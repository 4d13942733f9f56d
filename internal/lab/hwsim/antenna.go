package hwsim

import (
	"cmp"
	"encoding/binary"
	"fmt"
	"sync/atomic"

	"github.com/mdlayher/genetlink"
	"github.com/mdlayher/netlink"

	"github.com/ulfra/ulfra/internal/lab/medium"
	"github.com/ulfra/ulfra/internal/proto/dot11"
	"github.com/ulfra/ulfra/internal/proto/ippacket"
)

// From the kernel's mac80211_hwsim.h.
const (
	commandRegister = 1
	commandFrame    = 2
	commandTXInfo   = 3

	attrReceiver    = 1
	attrTransmitter = 2
	attrFrame       = 3
	attrFlags       = 4
	attrRXRate      = 5
	attrSignal      = 6
	attrTXInfo      = 7
	attrCookie      = 8

	flagNoAck = 1 << 1
	flagAck   = 1 << 2
)

const (
	beacon        = 0x80 // as a frame's first byte
	usualSignal   = -50  // in dBm, where the scene gives none
	sealedControl = 200  // an encrypted frame up to this size is taken for no data
	neverTried    = 31   // as a count of attempts, tells driver.c to drop the frame in silence
	dot11Bytes    = 32   // that the medium adds to a frame's size by itself
)

// antenna takes every frame from the module, and gives it to the lab's medium.
type antenna struct {
	conn    *genetlink.Conn
	family  genetlink.Family
	air     atomic.Pointer[medium.Live]
	closing atomic.Bool
	done    chan struct{}
}

func openAntenna() (*antenna, error) {
	conn, err := genetlink.Dial(nil)
	if err != nil {
		return nil, err
	}
	b := &antenna{conn: conn, done: make(chan struct{})}
	if b.family, err = conn.GetFamily("MAC80211_HWSIM"); err == nil {
		_, err = conn.Execute(genetlink.Message{Header: genetlink.Header{Command: commandRegister}},
			b.family.ID, netlink.Request|netlink.Acknowledge)
	}
	if err != nil {
		_ = conn.Close()
		return nil, fmt.Errorf("cannot become mac80211_hwsim's medium: %w", err)
	}
	_ = conn.SetReadBuffer(8 << 20)
	go b.read()
	return b, nil
}

func (b *antenna) close() {
	b.closing.Store(true)
	_ = b.conn.Close()
	<-b.done
}

// radioAddress is the module's own name for a node's radio.
func radioAddress(node int) []byte {
	return []byte{0x42, 0, 0, byte((node - 1) >> 8), byte(node - 1), 0}
}

func (b *antenna) read() {
	defer close(b.done)
	for !b.closing.Load() {
		// The errors are those of frames given to a radio that was off.
		messages, _, _ := b.conn.Receive()
		for _, m := range messages {
			if m.Header.Command == commandFrame {
				b.transmit(m.Data)
			}
		}
	}
}

func (b *antenna) transmit(attributes []byte) {
	d, err := netlink.NewAttributeDecoder(attributes)
	if err != nil {
		return
	}
	var f medium.Frame
	var rate byte
	for d.Next() {
		switch value := d.Bytes(); d.Type() {
		case attrTransmitter:
			f.From = int(binary.BigEndian.Uint16(value[3:])) + 1
		case attrFrame:
			f.Data = value
		case attrTXInfo:
			rate = value[0]
		case attrCookie:
			f.Cookie = binary.NativeEndian.Uint64(value)
		}
	}
	// The cookie is a counter; its top byte carries the rate to the report.
	f.Cookie |= uint64(rate) << 56
	frame, _ := dot11.ParseFrame(f.Data)
	f.To, f.Size = medium.Receiver(frame.Receiver), max(len(f.Data)-dot11Bytes, 0)
	frame.Untag()
	f.Describe(frame.EtherType, frame.Payload)
	// Where mac80211 has named a priority, that stands. Management frames go in the voice queue.
	if !frame.IsData {
		f.Access = medium.Voice
	} else if frame.Priority != 0 {
		f.Access = medium.AccessOf(frame.Priority)
	}
	if frame.IsProbe {
		f.Class = medium.Hook
	} else if frame.Sealed > sealedControl {
		f.Class = medium.Data
	} else if len(f.Data) > 0 && f.Data[0] == beacon {
		f.Class = medium.Beacon
	}
	if h, err := ippacket.Parse(frame.Payload); err == nil && (frame.EtherType == dot11.IPv4 || frame.EtherType == dot11.IPv6) {
		ippacket.FinishChecksum(h, frame.Payload) // as a radio does that has offered to
	}
	if air := b.air.Load(); air == nil || !air.Send(f) {
		b.Report(f, medium.Status{Dropped: true})
	}
}

// Deliver implements medium.Radios.
func (b *antenna) Deliver(to int, f medium.Frame) {
	b.send(commandFrame, f.Signal, func(e *netlink.AttributeEncoder) {
		e.Bytes(attrReceiver, radioAddress(to))
		e.Bytes(attrFrame, f.Data)
		e.Uint32(attrRXRate, 0)
	})
}

// Report implements medium.Radios.
func (b *antenna) Report(f medium.Frame, status medium.Status) {
	if status.Dropped {
		// The module must get every frame back. This one was never tried, so it has not failed.
		b.status(f, flagAck, neverTried)
		return
	}
	var flags uint32
	if !status.Failed && f.To == medium.Broadcast {
		flags = flagNoAck
	} else if !status.Failed {
		flags = flagAck
	}
	b.status(f, flags, status.Retries+1)
}

func (b *antenna) status(f medium.Frame, flags uint32, attempts int) {
	b.send(commandTXInfo, f.Signal, func(e *netlink.AttributeEncoder) {
		e.Bytes(attrTransmitter, radioAddress(f.From))
		e.Uint32(attrFlags, flags)
		e.Uint64(attrCookie, f.Cookie<<8>>8)
		e.Bytes(attrTXInfo, []byte{byte(f.Cookie >> 56), byte(attempts), 0xff, 0, 0xff, 0, 0xff, 0})
	})
}

func (b *antenna) send(command uint8, signal int, attributes func(*netlink.AttributeEncoder)) {
	e := netlink.NewAttributeEncoder()
	e.Int32(attrSignal, int32(cmp.Or(signal, usualSignal)))
	attributes(e)
	if data, err := e.Encode(); err == nil {
		// It fails only once the socket is closed.
		_, _ = b.conn.Send(genetlink.Message{Header: genetlink.Header{Command: command}, Data: data}, b.family.ID, netlink.Request)
	}
}
