// Package driverhooks is the device-dependent half of link-failure detection.
// It turns each source of feedback into one kind of Event, and sends the probes
// that each source can report on. It keeps no verdicts and knows no routes.
package driverhooks

import (
	"net"
	"time"
)

// MAC is a neighbour's hardware address.
type MAC [6]byte

func (m MAC) String() string { return net.HardwareAddr(m[:]).String() }

// IsUnicast reports whether the address names one station.
func (m MAC) IsUnicast() bool { return m[0]&1 == 0 && m != MAC{} }

// Kind is what an event says of a neighbour.
type Kind uint8

// The kinds of event.
const (
	Acked    Kind = iota + 1 // the driver says that its radio acknowledged a frame
	Answered                 // its kernel answered an echo
	Failed                   // a frame to it failed after all retries
	Heard                    // its hello came, and another is due within Interval
	Joined                   // the driver added its station
	Left                     // the driver removed its station
	Chosen                   // not of a neighbour: the interface is to be watched by Method
)

// Event is one piece of feedback.
type Event struct {
	Interface int
	Neighbour MAC
	Kind      Kind
	Time      time.Time
	// Probe is set if the frame that failed was a probe.
	Probe bool
	// Interval is set when Kind is Heard.
	Interval time.Duration
	// Packet is the IP packet of a failed frame, where the source has it in the clear.
	Packet []byte
	// MeshDestination is the mesh point that a failed 802.11s frame was for, and
	// Destination the station, which may be behind it.
	MeshDestination, Destination MAC
	// Late is how long before Time a failure may have come, where counters are read.
	Late time.Duration
	// Method is set when Kind is Chosen.
	Method Method
}
