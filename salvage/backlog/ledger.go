package backlog

import (
	"cmp"
	"hash/crc32"
	"time"

	"github.com/ulfra/ulfra/internal/proto/ippacket"
)

// MaxSalvages is how often one node takes back the same packet.
const MaxSalvages = 8

const (
	ledgerSize = 1024
	// ledgerMemory outlasts a radio's queue. It is short because a later packet
	// may have the very same bytes.
	ledgerMemory = time.Second
)

// Ledger remembers failed frames that were sent again, so that one that fails
// once more keeps its place, its age and its count. Its zero value is empty.
type Ledger struct {
	entries []ledgerEntry // a ring
	next    int
}

type ledgerEntry struct {
	Ticket
	sum      uint32
	length   int
	released time.Time
}

// Note records that a failed frame's packet is being sent again.
func (l *Ledger) Note(now time.Time, t Ticket, packet []byte) {
	if l.entries == nil {
		l.entries = make([]ledgerEntry, ledgerSize)
	}
	l.entries[l.next] = ledgerEntry{t, crc32.ChecksumIEEE(packet), len(packet), now}
	l.next = (l.next + 1) % ledgerSize
}

// TakeBack makes a failed frame's packet fit to be sent again: it cuts off the frame's padding, and
// finishes a checksum that the kernel had left to the device. Its ticket is that of Again.
func (l *Ledger) TakeBack(now time.Time, place Ticket, h ippacket.Header, frame []byte) (packet []byte, t Ticket, exhausted bool) {
	packet = frame[:h.Length]
	ippacket.FinishChecksum(h, packet)
	t, exhausted = l.Again(now, place, packet)
	return packet, t, exhausted
}

// Again gives a packet the ticket of its last release, or else a new one with the place given. It is exhausted if it has failed too often.
func (l *Ledger) Again(now time.Time, place Ticket, packet []byte) (t Ticket, exhausted bool) {
	t, known := l.lookup(now, packet)
	if !known {
		t = Ticket{Taken: now, Left: cmp.Or(place.Left, now), Order: place.Order, Resent: true, MaxAge: place.MaxAge, HeldBefore: place.HeldBefore}
	}
	t.Salvages++
	return t, t.Salvages > MaxSalvages
}

func (l *Ledger) lookup(now time.Time, packet []byte) (Ticket, bool) {
	sum := crc32.ChecksumIEEE(packet)
	for back := 1; back <= len(l.entries); back++ {
		e := &l.entries[(l.next-back+ledgerSize)%ledgerSize]
		if now.Sub(e.released) > ledgerMemory {
			break
		}
		if e.sum == sum && e.length == len(packet) {
			e.length = 0
			return e.Ticket, true
		}
	}
	return Ticket{}, false
}
