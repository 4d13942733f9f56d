// Package tally has the rules of the log that a node keeps of each interface: which packets it records, what it counts
// for each neighbour, and when it wakes the daemon. The kernel follows them in package tap's filter. Log follows them
// here, for the simulator and for a kernel that cannot load that filter. It reads no clock and opens no socket.
package tally

import (
	"bytes"
	"encoding/binary"
	"time"

	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/proto/dot11"
)

// Tally is what a node has sent to a neighbour, other than TCP, whose own ends look after it. A poll carries it, and the
// neighbour's kernel compares it with what it has heard. While the two agree, neither daemon looks at any packet.
type Tally struct {
	Count uint32
	Sum   Sum
	Stage Stage
}

// Stage says how a tally is to be taken.
type Stage uint8

// The stages.
const (
	Running Stage = iota + 1 // some of its packets may still be on their way
	Final                    // none should be
	Afresh                   // it is not to be checked, and the count goes on from it
)

// Sum is the exclusive or of some bytes of each packet. It shows when a later packet has been counted in the place of a lost one.
type Sum [4]byte

// Settle is how long after a packet a tally is final.
const Settle = 50 * time.Millisecond

// The places of a tally's fields in a poll. A poll with no tally ends before them, or is padded with zeros.
const StageAt, CountAt, SumAt, PollSize = 6, 7, 11, 15

// Poll returns the payload of a poll that carries the tally.
func (t Tally) Poll() []byte {
	b := append(append(make([]byte, 0, PollSize), dot11.Poll...), 0, byte(t.Stage))
	return append(binary.BigEndian.AppendUint32(b, t.Count), t.Sum[:]...)
}

// Parse reports false of any payload but a poll with a tally.
func Parse(payload []byte) (Tally, bool) {
	if len(payload) < PollSize || !bytes.HasPrefix(payload, []byte(dot11.Poll+"\x00")) ||
		Stage(payload[StageAt]) < Running || Stage(payload[StageAt]) > Afresh {
		return Tally{}, false
	}
	return Tally{binary.BigEndian.Uint32(payload[CountAt:]), Sum(payload[SumAt:]), Stage(payload[StageAt])}, true
}

// Counts are what the log knows of a neighbour. A time is zero if there has been no such thing.
type Counts struct {
	Packets uint32 // that it has been sent, of every kind that is logged
	// These are the times of the last packet that it was sent, and of the last that was TCP, and that was not.
	Sent, SentTCP, SentTallied time.Time
	// Heard is when any frame of its own last came for this node.
	Heard time.Time
	// Overheard is when its last broadcast did, once it has been sent or has sent anything else.
	Overheard time.Time
	// Agreed is when the last of its tallies came that has proved right.
	Agreed time.Time

	Tallied uint32
	Sum     Sum
}

// Tally returns the one that is to be sent now.
func (c Counts) Tally(now time.Time, afresh bool) Tally {
	switch {
	case afresh:
		return Tally{c.Tallied, c.Sum, Afresh}
	case now.Sub(c.SentTallied) >= Settle:
		return Tally{c.Tallied, c.Sum, Final}
	}
	return Tally{c.Tallied, c.Sum, Running}
}

// Bell wakes the daemon for a neighbour.
type Bell struct {
	Neighbour mesh.MAC
	// Short is set if its tally has shown that packets from it are missing. Otherwise it is being sent packets.
	Short bool
}

// MostAhead is how many tallies in a row may be behind what has been heard. The poll that carries one can be overtaken,
// but not so often: the two counts are then out of step, and begin anew.
const MostAhead = 4

// hearing is the count of what has come from a neighbour, and the tally that it has yet to reach.
type hearing struct {
	count     uint32
	sum       Sum
	awaited   Tally
	awaitedAt time.Time // zero if none is
	ahead     int
	agreed    time.Time
}

// takePacket reports whether the packet has shown a tally to be wrong.
func (h *hearing) takePacket(sum Sum) (short bool) {
	h.count++
	h.sum.add(sum[:])
	if h.awaitedAt.IsZero() || h.count != h.awaited.Count {
		return false
	}
	if h.sum == h.awaited.Sum {
		h.ahead, h.agreed = 0, h.awaitedAt
	} else {
		h.ahead = MostAhead
	}
	h.awaitedAt = time.Time{}
	return h.ahead > 0
}

// takeTally reports whether packets may be missing. The count then goes on from the tally.
func (h *hearing) takeTally(now time.Time, t Tally) (short bool) {
	switch lacking := int32(t.Count - h.count); {
	case t.Stage == Afresh:
		*h = hearing{count: t.Count, sum: t.Sum, agreed: now}
	case h.ahead >= MostAhead || !h.awaitedAt.IsZero() || (lacking > 0 && t.Stage == Final) || (lacking == 0 && t.Sum != h.sum):
		*h = hearing{count: t.Count, sum: t.Sum, agreed: h.agreed}
		return true
	case lacking > 0:
		h.awaited, h.awaitedAt = t, now
	case lacking < 0:
		h.ahead++
	default:
		h.ahead, h.agreed = 0, now
	}
	return false
}

// add takes bytes that begin at a multiple of 4 in their packet.
func (s *Sum) add(b []byte) {
	for i, value := range b {
		s[i%len(s)] ^= value
	}
}
