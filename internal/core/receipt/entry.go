package receipt

import (
	"time"

	"github.com/ulfra/ulfra/internal/base/mesh"
)

// delivery is what is known of a packet's way over its link. docs/architecture.md has the table of its transitions.
type delivery uint8

const (
	open     delivery = iota // it is to be asked about
	presumed                 // no receipt has said that it has arrived, but nothing has cast doubt on that
	received                 // a receipt has
)

// content is what a packet is to the rules on full queues and on copies.
type content uint8

const (
	datagram content = iota // anything but TCP
	segment
	bareAck
)

// likeness says how far a packet's digest tells it from others.
type likeness uint8

const (
	distinct likeness = iota
	twin              // another packet has had its digest, so a receipt for it proves nothing
	alike             // its flow repeats itself, so a copy of it cannot be told from a new packet, and does no harm
)

// entry is a packet that has been sent.
type entry struct {
	Digest
	link     *link
	packet   []byte // nil once the book has let it go
	sent     time.Time
	ends     mesh.Flow
	flow     uint32
	content  content
	likeness likeness
	video    bool // it took that queue
	repeat   bool // its digest has been sent before, so a receipt for it says nothing of the packets before it

	delivery delivery
	failed   bool // the driver has given it back, though it may have arrived
	faded    bool // it was sent into a fade, whose receipt has yet to come
	// missed is when a receipt first lacked it, and waited how long it had been on its way when that was asked for.
	missed    time.Time
	waited    time.Duration
	doubt     *doubt // set once salvage has it
	takenBack bool   // from salvage, with no receipt yet
}

func (e *entry) isGone() bool     { return e.packet == nil }
func (e *entry) isOpen() bool     { return e.delivery == open && !e.isGone() }
func (e *entry) hasArrived() bool { return e.delivery != open }
func (e *entry) isTCP() bool      { return e.content != datagram }
func (e *entry) hasTwin() bool    { return e.likeness != distinct }

func (e *entry) fail() { e.failed, e.link.hasFailed = true, true }
