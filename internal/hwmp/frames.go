package hwmp

import (
	"hash/crc32"
	"maps"
	"slices"
	"time"

	"github.com/ulfra/ulfra/driverhooks"
	"github.com/ulfra/ulfra/salvage"
)

type frame struct {
	to       driverhooks.MAC
	packet   []byte
	taken    time.Time
	order    uint64
	salvages int
}

// sent is a frame that was released, and keeps its age and its count if it fails again.
type sent struct {
	frame
	sum uint32
	at  time.Time
}

// frames keeps the accounts.
type frames struct {
	salvage.Accounts
	sent []sent // oldest first
}

func newFrames() frames {
	return frames{Accounts: salvage.Accounts{Dropped: map[salvage.Reason]uint64{}}}
}

func (s *frames) accounts() salvage.Accounts {
	a := s.Accounts
	a.Dropped, a.FailedFrames = maps.Clone(a.Dropped), a.Taken
	return a
}

func (s *frames) take(e driverhooks.Event, hasQueue bool) (frame, bool) {
	s.Taken++
	f, sum := frame{to: e.Destination, packet: e.Packet, taken: e.Time, order: s.Taken}, crc32.ChecksumIEEE(e.Packet)
	if i := slices.IndexFunc(s.sent, func(old sent) bool { return old.sum == sum && e.Time.Sub(old.at) < time.Second }); i >= 0 {
		f.taken, f.order, f.salvages = s.sent[i].taken, s.sent[i].order, s.sent[i].salvages
		s.sent = slices.Delete(s.sent, i, i+1)
	}
	switch f.salvages++; {
	case f.salvages > salvage.MaxSalvages:
		s.Dropped[salvage.Exhausted]++
	case !hasQueue || s.Held >= MaxFrames:
		s.Dropped[salvage.Overflowed]++
	default:
		s.Held, s.HeldBytes = s.Held+1, s.HeldBytes+len(f.packet)
		return f, true
	}
	return f, false
}

func (s *frames) drop(list []frame, why salvage.Reason) {
	for _, f := range list {
		s.Held, s.HeldBytes = s.Held-1, s.HeldBytes-len(f.packet)
		s.Dropped[why]++
	}
}

func (s *frames) expire(now time.Time, list []frame) []frame {
	for len(list) > 0 && now.Sub(list[0].taken) >= salvage.DefaultLifetime {
		s.drop(list[:1], salvage.Expired)
		list = list[1:]
	}
	return list
}

func (s *frames) release(now time.Time, list []frame, send func(driverhooks.MAC, []byte) error) {
	for _, f := range list {
		if send(f.to, f.packet) != nil {
			s.drop([]frame{f}, salvage.Refused)
			continue
		}
		s.Released, s.Held, s.HeldBytes = s.Released+1, s.Held-1, s.HeldBytes-len(f.packet)
		sum := crc32.ChecksumIEEE(f.packet)
		f.packet = nil
		s.sent = append(s.sent[max(0, len(s.sent)+1-MaxFrames):], sent{f, sum, now})
	}
}
