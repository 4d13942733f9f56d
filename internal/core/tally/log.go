package tally

import (
	"bytes"
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/proto/dot11"
)

// Frame is a unicast frame that an interface has sent or heard.
type Frame struct {
	Neighbour mesh.MAC
	EtherType uint16
	Payload   []byte
	Segment   int // as in Packet
}

// Log is that of one interface. Its zero value is empty.
type Log struct {
	Config
	// Pause is the least time between two bells for the packets that one neighbour is sent.
	Pause time.Duration

	neighbours  map[mesh.MAC]*neighbour
	sent, heard records
}

type neighbour struct {
	Counts
	hearing
	rung time.Time
}

// records are the last packets of one direction.
type records struct {
	packets  []Packet
	bytes    int
	wereRead int       // so many of the oldest
	missed   time.Time // the last that has made room before it was read
}

func (r *records) add(room int, p Packet) {
	r.packets, r.bytes = append(r.packets, p), r.bytes+RecordSize(len(p.Data))
	for r.bytes > room {
		r.bytes -= RecordSize(len(r.packets[0].Data))
		if r.wereRead > 0 {
			r.wereRead--
		} else {
			r.missed = r.packets[0].At
		}
		r.packets[0], r.packets = Packet{}, r.packets[1:]
	}
}

func (r *records) read(now time.Time, handle func(Packet)) (missed time.Time) {
	missed = r.missed
	for _, p := range r.unread() {
		if now.Sub(p.At) > Memory {
			missed = p.At
		} else {
			handle(p)
		}
	}
	r.wereRead, r.missed = len(r.packets), time.Time{}
	return missed
}

func (r *records) unread() []Packet { return r.packets[r.wereRead:] }

func (r *records) lately(since time.Time, visit func(Packet) bool) {
	for _, p := range slices.Backward(r.packets) {
		if !p.At.After(since) || !visit(p) {
			return
		}
	}
}

func (l *Log) ensure(mac mesh.MAC) *neighbour {
	if l.neighbours == nil {
		l.neighbours = map[mesh.MAC]*neighbour{}
	}
	if l.neighbours[mac] == nil {
		if len(l.neighbours) >= MaxNeighbours {
			delete(l.neighbours, l.idlest())
		}
		l.neighbours[mac] = &neighbour{}
	}
	return l.neighbours[mac]
}

// idlest goes by what was sent, which no stranger can change.
func (l *Log) idlest() (idlest mesh.MAC) {
	var sent *time.Time
	for mac, n := range l.neighbours {
		if sent == nil || n.Sent.Before(*sent) {
			idlest, sent = mac, &n.Sent
		}
	}
	return idlest
}

func (f Frame) record(now time.Time, whole bool) Packet {
	p := Packet{Neighbour: f.Neighbour, At: now, Data: f.Payload, Segment: f.Segment}
	if !whole && len(p.Data) > Snap {
		p.Data, p.Cut = p.Data[:Snap], true
	}
	p.Data = bytes.Clone(p.Data)
	return p
}

// Sent takes a frame, and reports whether the bell rings.
func (l *Log) Sent(now time.Time, f Frame) (rings bool) {
	kind := l.KindOf(f.EtherType, f.Payload)
	if kind == Upkeep {
		return false
	}
	l.sent.add(SentBytes, f.record(now, len(f.Payload) <= Largest && f.Segment == 0))
	n := l.ensure(f.Neighbour)
	n.Packets++
	n.Sent = now
	if kind == TCP {
		n.SentTCP = now
	} else {
		sum := sumOf(f.EtherType, f.Payload)
		n.Sum.add(sum[:])
		n.Tallied++
		n.SentTallied = now
	}
	rings = now.Sub(n.rung) >= l.Pause
	if rings {
		n.rung = now
	}
	return rings
}

// Heard takes a frame, and reports whether the bell rings because a tally is short.
func (l *Log) Heard(now time.Time, f Frame) (short bool) {
	n := l.ensure(f.Neighbour)
	n.Heard = now
	if t, isTally := Parse(f.Payload); isTally && f.EtherType == dot11.Ulfra {
		return n.takeTally(now, t)
	}
	kind := l.KindOf(f.EtherType, f.Payload)
	if kind != Upkeep {
		l.heard.add(HeardBytes, f.record(now, false))
	}
	return kind == Tallied && n.takePacket(sumOf(f.EtherType, f.Payload))
}

// Overheard takes a neighbour's broadcast.
func (l *Log) Overheard(now time.Time, from mesh.MAC) {
	if n := l.neighbours[from]; n != nil {
		n.Overheard = now
	}
}

// Counts returns those of a neighbour.
func (l *Log) Counts(mac mesh.MAC) (c Counts) {
	if n := l.neighbours[mac]; n != nil {
		c = n.Counts
		c.Agreed = n.agreed
	}
	return c
}

// Read passes on the packets that have been recorded since it was last called, the heard ones first.
// It returns the time of the last that was heard and is missing, or zero.
func (l *Log) Read(now time.Time, heard, sent func(Packet)) (missed time.Time) {
	missed = l.heard.read(now, heard)
	l.sent.read(now, sent)
	return missed
}

// Glance passes on the packets that have been sent since a time, and not yet read.
func (l *Log) Glance(since time.Time, sent func(Packet)) {
	for _, p := range l.sent.unread() {
		if p.At.After(since) {
			sent(p)
		}
	}
}

// LatelySent passes on the packets that have been sent since a time, read or not. The newest comes first, and visit may end the walk.
func (l *Log) LatelySent(since time.Time, visit func(Packet) (more bool)) {
	l.sent.lately(since, visit)
}

// LatelyHeard does the same for those that have been heard.
func (l *Log) LatelyHeard(since time.Time, visit func(Packet) (more bool)) {
	l.heard.lately(since, visit)
}
