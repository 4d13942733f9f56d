package backlog

import (
	"hash/crc32"
	"time"
)

// MaxSalvages is how often one node takes back the same packet.
const MaxSalvages = 8

const ledgerSize = 1024

// ledger remembers failed frames that were sent again, so that one that fails
// once more keeps its place, its age and its count. Its zero value is empty.
type ledger struct {
	entries []ledgerEntry // a ring
	next    int
}

type ledgerEntry struct {
	Ticket
	sum      uint32
	length   int
	released time.Time
}

// note records that a failed frame's packet is being sent again.
func (l *ledger) note(now time.Time, t Ticket, packet []byte) {
	if l.entries == nil {
		l.entries = make([]ledgerEntry, ledgerSize)
	}
	l.entries[l.next] = ledgerEntry{t, crc32.ChecksumIEEE(packet), len(packet), now}
	l.next = (l.next + 1) % ledgerSize
}

func (l *ledger) lookup(now time.Time, packet []byte) (Ticket, bool) {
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
