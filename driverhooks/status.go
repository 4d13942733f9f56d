package driverhooks

import (
	"bytes"
	"time"

	"github.com/ulfra/ulfra/driverhooks/feedback"
	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/proto/dot11"
)

// reporter tells the fate of each frame: a monitor interface, or the eBPF hook.
type reporter interface {
	// filter says whose successes leave the kernel. Failures always do.
	filter(watched []mesh.MAC, all bool) error
	read(func(fate)) error
	Close() error
}

// fate is what became of a frame that the radio was given.
type fate struct {
	dot11.Frame
	failed bool
	// dropped is set if it failed before the air, and says nothing of the radio's reports.
	dropped   bool
	frameless bool // the driver has kept the frame
	malformed bool
}

// sealedProbe is the most that a data probe can take as ciphertext. ARP takes more.
const sealedProbe = 48

func (f fate) isProbe() bool {
	return f.EtherType == dot11.Ulfra || (f.Sealed > 0 && f.Sealed <= sealedProbe)
}

// event reports false for a frame whose fate means nothing. mac80211 calls one
// failed even if it asked for no ACK.
func (f fate) event(own mesh.MAC) (feedback.Event, bool) {
	e := feedback.Event{Neighbour: f.Receiver, Kind: feedback.Acked}
	if f.failed {
		e.Kind, e.Probe, e.MeshDestination, e.Destination = feedback.Failed, f.isProbe(), f.MeshDestination, f.Destination
		if f.EtherType == dot11.IPv4 || f.EtherType == dot11.IPv6 {
			e.Packet = bytes.Clone(f.Payload)
		}
	}
	return e, f.IsData && f.Transmitter == own && !f.NoAck && e.Neighbour.IsUnicast()
}

// testify leaves polls out of the proof of a source: some drivers report only frames that ask for it.
func (f fate) testify(c *feedback.Chooser) {
	now, ours := time.Now(), f.EtherType == dot11.Ulfra
	switch {
	case ours && dot11.IsPoll(f.Payload):
		c.PollReported()
	case ours && bytes.HasPrefix(f.Payload, trialFrame[:len(dot11.Poll)+1]):
		c.TrialReported(now)
	case !f.isProbe():
		c.Reported(now)
		c.Sealed, c.Frameless = c.Sealed || f.Sealed > 0, c.Frameless || f.frameless
		if f.Sealed > 0 || f.frameless {
			c.TrialReported(now)
		}
	}
}

func (d *Device) takeFate(f fate, emit func(feedback.Event)) {
	if f.malformed {
		d.malformed.Add(1)
		return
	}
	neighbour := d.unstack(&f)
	if f.IsData && f.Transmitter == d.radioMAC() && !f.dropped {
		d.note(f.testify)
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
