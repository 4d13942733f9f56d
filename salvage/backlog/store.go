// Package backlog is the one store of held packets. It keeps them in their order, settles those that may have arrived
// already, drops those that are late, paces their release, and accounts for each. Package salvage holds IP packets
// in it, and package layer2 frames. It reads no clock.
package backlog

import (
	"cmp"
	"time"
)

// Store is what a set of queues share. Its zero value is empty, and has the default limits.
type Store struct {
	MaxAge MaxAge

	lfn                     time.Duration
	ledger                  ledger
	packets, bytes          int
	taken, released, failed uint64
	dropped                 [reasons]uint64
}

// SetLFN gives the timeout that the neighbours are taken to have.
func (s *Store) SetLFN(lfn time.Duration) { s.lfn = lfn }

// Take counts a packet, and returns its place in line. The caller must release it, drop it or put it in a queue.
// A frame is aged by the packet that it carries.
func (s *Store) Take(now time.Time, packet []byte) Ticket {
	s.taken++
	return Ticket{Taken: now, Order: s.taken, MaxAge: s.MaxAge.Of(packet)}
}

// TakeBack follows Take for a packet that has left once, at a time that may be zero. A packet that has been here
// before gets its old place and age. It is exhausted if it has failed too often.
func (s *Store) TakeBack(now time.Time, t Ticket, packet []byte, left time.Time) (_ Ticket, exhausted bool) {
	s.failed++
	if old, known := s.ledger.lookup(now, packet); known {
		t = old
	} else {
		t.Left, t.Resent = cmp.Or(left, now), true
	}
	t.Salvages++
	return t, t.Salvages > MaxSalvages
}

// Release counts a packet as sent on.
func (s *Store) Release(now time.Time, t Ticket, packet []byte) {
	s.released++
	if t.Resent {
		s.ledger.note(now, t, packet)
	}
}

// Drop counts one as ended.
func (s *Store) Drop(why Reason) { s.dropped[why]++ }

// Size returns what all the queues hold.
func (s *Store) Size() (packets, bytes int) { return s.packets, s.bytes }

// Accounts returns the counters.
func (s *Store) Accounts() Accounts {
	a := Accounts{Taken: s.taken, Released: s.released, FailedFrames: s.failed, Dropped: map[Reason]uint64{}}
	a.Held, a.HeldBytes = s.Size()
	for why, count := range s.dropped {
		a.Dropped[Reason(why)] = count
	}
	return a
}
