// Package layer2 keeps the frames of a mesh that forwards below IP, while their link is in trouble, and sends them on in their order.
// A back end says which way they can take: package hwmp for 802.11s, and package batman for batman-adv.
// It reads no clock and opens no socket.
package layer2

import (
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/core/detour"
)

// Frame is an Ethernet frame.
type Frame struct {
	To        mesh.Link
	From      mesh.MAC // zero for the interface's own address
	EtherType uint16
	Data      []byte
	// Offload is the kernel's note of what the device is yet to do, such as finish a checksum. It returns with the frame.
	Offload [10]byte
	// Priority is that of a socket, or zero for the kernel to choose.
	Priority uint32
	// Arriving is set for a frame that has come from a neighbour, and is to go up into this node.
	Arriving bool
}

// Path is a destination whose frames have met trouble, and the link that the kernel sends them by.
type Path struct {
	Destination mesh.MAC
	Via         mesh.Link
}

// Way is what a back end says of a path's frames. With its zero value they wait.
type Way struct {
	Open bool
	// GivenUp has those that wait dropped first.
	GivenUp bool
	// Link is the one that they leave by. It is zero where the kernel chooses.
	Link mesh.Link
	// Stands keeps the path when no frame waits, for the sake of its rules.
	Stands bool
}

// Paths is a back end.
type Paths interface {
	Way(now time.Time, p Path) Way
	// Address readies a frame for the open way that was last returned for its path. It reports false if the frame may not take that.
	Address(p Path, f Frame) (Frame, bool)
	// Rules are the path's, for the kernel. They are to hold its live frames while others wait.
	Rules(now time.Time, p Path, waits bool) []Rule
}

// Rule tells the kernel what to do with some frames of an interface.
type Rule struct {
	Match
	// Detour, if set, is the link that they take. With none, or with less TTL than the least, they come to the node as held frames.
	Detour   mesh.Link
	LeastTTL uint8
	Video    bool // they take at least that queue
}

// Match chooses frames.
type Match struct {
	// Link is the one that they are to leave by. With no MAC, they are those that arrive on its interface.
	Link mesh.Link
	// Originator is that of batman-adv which they are for. With none, the rule takes the link's frames that no other rule does.
	Originator mesh.MAC
}

// DetourCost is what a detour takes from a frame's TTL. Later nodes so see that it has had one.
const DetourCost = 12

// Steering is all that the kernel is to do.
// The rules stand only for as long as the lease, so a daemon that hangs or dies leaves the mesh as it would be alone.
type Steering struct {
	Rules   []Rule
	Renewed time.Time
}

// The lease, and the pause between its renewals.
const (
	Lease   = 300 * time.Millisecond
	Renewal = 100 * time.Millisecond
)

// Set takes the rules that are wanted now, and reports whether the kernel must be told.
func (s *Steering) Set(now time.Time, rules []Rule) bool {
	if slices.Equal(rules, s.Rules) && (len(rules) == 0 || now.Before(s.Deadline())) {
		return false
	}
	s.Rules, s.Renewed = rules, now
	return true
}

// Deadline returns when the lease is to be renewed, or zero.
func (s *Steering) Deadline() time.Time {
	if len(s.Rules) == 0 {
		return time.Time{}
	}
	return s.Renewed.Add(Renewal)
}

// Work is what a keeper wants done.
type Work struct {
	Frames   []Frame
	Rules    []Rule
	Outcomes []Outcome
}

// Outcome is what one step has done with the frames of a path.
type Outcome struct {
	Path
	Released, Purged, Expired, Late int
	Ended                           bool // the path is forgotten
}

// Move says that a path's frames now take another link, or with an Ending, no longer do.
type Move struct {
	Path Path
	detour.Change[mesh.Link]
}
