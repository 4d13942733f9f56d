// Package driverhooks is the device-dependent half of link-failure detection.
// It turns each source of feedback into one kind of Event, and sends the probes
// that each source can report on. It keeps no verdicts and knows no routes.
package driverhooks

import (
	"github.com/ulfra/ulfra/internal/feedback"
	"github.com/ulfra/ulfra/internal/mesh"
)

// MAC is a neighbour's hardware address, of six bytes.
type MAC = mesh.MAC

// Event is one piece of feedback: an Interface, a Neighbour, a Kind and a Time. A failed
// frame's has its IP Packet too, where the source has that in the clear.
type Event = feedback.Event

// Kind is what an event says of a neighbour.
type Kind = feedback.Kind

// The kinds of event.
const (
	Acked    = feedback.Acked    // the driver says that its radio acknowledged a frame
	Answered = feedback.Answered // its kernel answered an echo
	Failed   = feedback.Failed   // a frame to it failed after all retries
	Heard    = feedback.Heard    // its hello came, and another is due within Interval
	Joined   = feedback.Joined   // the driver added its station
	Left     = feedback.Left     // the driver removed its station
	Chosen   = feedback.Chosen   // not of a neighbour: the interface is to be watched by Method
)

// Source is a source of feedback.
type Source = feedback.Source

// The sources, from the best down.
const (
	Auto    = feedback.Auto    // the first of the others that is seen to work
	EBPF    = feedback.EBPF    // the status of each frame, and the frame itself, from a hook in the kernel
	Monitor = feedback.Monitor // the same, from a monitor interface
	NL80211 = feedback.NL80211 // station events and counters, and the status of probes
	Probe   = feedback.Probe   // polls or echoes, on links that carry traffic
	Hello   = feedback.Hello   // a broadcast in each interval
	Bus     = feedback.Bus     // only what a plugin reports; Auto never takes it
)

// Method is how an interface's failures are to be found.
type Method = feedback.Method

// The methods. A poll is a data frame whose status the driver reports. An echo
// is a probe that the neighbour's kernel answers, and needs nothing of the
// driver. Both go only over links that carry traffic.
const (
	Trusted    = feedback.Trusted    // the driver's word stands
	Audited    = feedback.Audited    // and an echo each second checks it
	Polled     = feedback.Polled     // polls find failures, and an echo each second checks the driver
	Echoed     = feedback.Echoed     // echoes find failures, of neighbours that have answered one
	EchoedOnly = feedback.EchoedOnly // as Echoed, and a neighbour that has never answered is down too
	ByHellos   = feedback.ByHellos   // a neighbour that is silent for two intervals is down
)

// Choice is how a device is being watched: its Source and Method, and the Reason for them.
type Choice = feedback.Choice
