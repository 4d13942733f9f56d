package backlog

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/base/deadline"
	"github.com/ulfra/ulfra/internal/proto/ippacket"
)

// MaxAge says how old a held packet may get. Its zero value has the default for every class.
type MaxAge struct {
	All     time.Duration
	ByClass map[uint8]time.Duration // by DSCP
}

// Of returns the limit for a packet, or zero for TCP, whose sender would only send it again. A frame that is not IP has the common limit.
func (a MaxAge) Of(packet []byte) time.Duration {
	h, err := ippacket.ParseStart(packet)
	switch {
	case h.Protocol == ippacket.TCP:
		return 0
	case err == nil && a.ByClass[h.Class>>2] > 0:
		return a.ByClass[h.Class>>2]
	}
	return cmp.Or(a.All, DefaultMaxAge)
}

// Longest returns the highest limit that has been set, or zero.
func (a MaxAge) Longest() time.Duration {
	return slices.Max(append(slices.Collect(maps.Values(a.ByClass)), a.All))
}

// Slack is the part of a limit that is left for the packet's way to its receiver, and for holds that are too short to be announced.
func Slack(limit time.Duration) time.Duration { return limit / 10 }

// Since returns when the packet was first held, or first left this node.
func (t Ticket) Since() time.Time { return deadline.Earliest(t.Taken, t.Left, t.HeldBefore) }

// lateAt returns zero for a packet that never is.
func (t Ticket) lateAt() time.Time {
	if t.MaxAge == 0 {
		return time.Time{}
	}
	return t.Since().Add(t.MaxAge - Slack(t.MaxAge))
}

// DropLate hands the packets that are too old to take, but for so many at the end of the line.
func (q *Queue[P]) DropLate(now time.Time, spared int, take func(P)) {
	if spared == 0 && !deadline.Due(q.nextLate, now) {
		return
	}
	q.nextLate = time.Time{}
	behind := len(q.packets)
	q.RemoveIf(func(p P) bool {
		behind--
		at := p.Place().lateAt()
		if !deadline.Due(at, now) {
			q.nextLate = deadline.Earliest(q.nextLate, at)
			return false
		}
		return behind >= spared
	}, take)
}

// Live packets wait behind a backlog, so one that takes long to leave makes them late as well.
// A repair's own backlog is shorter than longRepair.
const keptPackets, keptBytes = 256, 256 << 10

// Shorten is for a backlog that is about to leave.
// If its flow goes on, the oldest packets are handed to take, until the rest can leave briskly.
// It spares those of TCP, and those whose owner has raised their limit and so prefers them late to lost.
func (q *Queue[P]) Shorten(now time.Time, take func(P)) {
	if q.paced > 0 || len(q.packets) == 0 || now.Sub(q.Last().Place().Taken) > flowPause {
		return
	}
	packets, bytes := 0, 0
	isPerishable := func(t Ticket) bool { return t.MaxAge > 0 && t.MaxAge <= DefaultMaxAge }
	for _, p := range q.packets {
		if isPerishable(p.Place()) {
			packets, bytes = packets+1, bytes+p.Size()
		}
	}
	q.shortened = packets > 0 && now.Sub(q.First().Place().Since()) >= longRepair
	q.RemoveIf(func(p P) bool {
		if t := p.Place(); !isPerishable(t) || now.Sub(t.Since()) < longRepair || (packets <= keptPackets && bytes <= keptBytes) {
			return false
		}
		packets, bytes = packets-1, bytes-p.Size()
		return true
	}, take)
}
