// Package feedback has what a device reports of its neighbours, and the choice of how to watch
// the device. It reads no clock and opens no socket.
package feedback

import (
	"time"

	"github.com/ulfra/ulfra/internal/base/mesh"
)

// DefaultHelloInterval is that of RFC 3561.
const DefaultHelloInterval = time.Second

// MaxWatched is how many neighbours the kernel's filter of acknowledgements tells apart. With more, it passes all.
const MaxWatched = 32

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
	Measured                 // the radio has told the Quality of its link
)

// Event is one piece of feedback.
type Event struct {
	Interface int
	Neighbour mesh.MAC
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
	MeshDestination, Destination mesh.MAC
	// Late is how long before Time a failure may have come, where counters are read.
	Late time.Duration
	// Method is set when Kind is Chosen.
	Method Method
	// Quality is set when Kind is Measured.
	Quality Quality
}

// Quality is what a radio knows of a link that works. What it does not know is zero.
type Quality struct {
	Signal  int // in dBm, as the radio averages it
	Bitrate int // at which it sends, in kbit/s
	// Frames are those that it has sent since it last told, and Retries their further attempts.
	Frames, Retries int
}

// HasFewRetries reports whether enough frames have been sent to show that hardly any collide.
// It is false of a slow link, whose neighbour may wait long for its turn even so.
func (q Quality) HasFewRetries() bool {
	const leastFrames = 32
	return q.Frames >= leastFrames && q.IsClean() && q.Bitrate >= slowBelow
}

// IsClean reports whether at most one frame in ten was retried.
func (q Quality) IsClean() bool { return 10*q.Retries <= q.Frames }

// IsSlow reports whether the link's bitrate is known, and low.
func (q Quality) IsSlow() bool { return q.Bitrate > 0 && q.Bitrate < slowBelow }

const slowBelow = 12_000 // kbit/s

// Nobody is an address that no radio has.
// A driver that calls a probe to it acknowledged says so of every management frame, as some ath10k firmware does.
var Nobody = mesh.MAC{2, 'u', 'l', 'f', 'r', 'a'}
