package driverhooks

import (
	"bytes"
	"time"

	"github.com/ulfra/ulfra/internal/dot11"
	"github.com/ulfra/ulfra/internal/feedback"
)

// reporter tells the fate of each frame: a monitor interface, or the eBPF hook.
type reporter interface {
	// filter says whose successes leave the kernel. Failures always do.
	filter(watched []MAC, all bool) error
	read(func(fate)) error
}

// fate is what became of a frame that the radio was given.
type fate struct {
	dot11.Frame
	failed bool
	// dropped is set if it failed before the air, and says nothing of the radio's reports.
	dropped   bool
	malformed bool
}

// sealedProbe is the most that a data probe can take as ciphertext. ARP takes more.
const sealedProbe = 48

func (f fate) isProbe() bool {
	return f.EtherType == dot11.Ulfra || (f.Sealed > 0 && f.Sealed <= sealedProbe)
}

// event reports false for a frame whose fate means nothing. mac80211 calls one
// failed even if it asked for no ACK.
func (f fate) event(own MAC) (Event, bool) {
	e := Event{Neighbour: f.Receiver, Kind: Acked}
	if f.failed {
		e.Kind, e.Probe, e.MeshDestination, e.Destination = Failed, f.isProbe(), f.MeshDestination, f.Destination
		if f.EtherType == dot11.IPv4 || f.EtherType == dot11.IPv6 {
			e.Packet = bytes.Clone(f.Payload)
		}
	}
	return e, f.IsData && f.Transmitter == own && !f.NoAck && e.Neighbour.IsUnicast()
}

func (d *Device) takeFate(f fate, emit func(Event)) {
	if f.malformed {
		d.malformed.Add(1)
		return
	}
	neighbour := d.unstack(&f)
	// Some drivers report only frames that ask for it, as polls do.
	if f.IsData && f.Transmitter == d.radioMAC() && !f.dropped && !f.isProbe() {
		d.note(func(c *feedback.Chooser) {
			c.Reported(time.Now())
			c.Sealed = c.Sealed || f.Sealed > 0
		})
	}
	e, ok := f.event(d.radioMAC())
	switch {
	case !ok:
	case neighbour.IsUnicast():
		e.Neighbour = neighbour
		emit(e)
	default:
		d.emitForStation(e, emit)
	}
}
