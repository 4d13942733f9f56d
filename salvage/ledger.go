package salvage

import (
	"hash/crc32"
	"time"
)

const (
	ledgerSize = 1024
	// ledgerMemory outlasts a radio's queue. It is short because a later packet
	// may have the very same bytes.
	ledgerMemory = time.Second
)

// ledger remembers failed frames that were sent again, so that one that fails
// once more keeps its place, its age and its count.
type ledger struct {
	entries [ledgerSize]ledgerEntry
	next    int
}

type ledgerEntry struct {
	sum      uint32
	length   int
	released time.Time
	taken    time.Time
	order    uint64
	salvages int
}

func (l *ledger) note(now time.Time, p held) {
	l.entries[l.next] = ledgerEntry{crc32.ChecksumIEEE(p.Data), len(p.Data), now, p.taken, p.order, p.salvages}
	l.next = (l.next + 1) % ledgerSize
}

// recall gives p the history of its last release, if it had one.
func (l *ledger) recall(now time.Time, p *held) {
	sum := crc32.ChecksumIEEE(p.Data)
	for back := 1; back <= ledgerSize; back++ {
		e := &l.entries[(l.next-back+ledgerSize)%ledgerSize]
		if now.Sub(e.released) > ledgerMemory {
			return
		}
		if e.sum == sum && e.length == len(p.Data) {
			p.taken, p.order, p.salvages = e.taken, e.order, e.salvages
			e.length = 0
			return
		}
	}
}
