package receipt

import (
	"hash/crc32"
	"math"
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/proto/ippacket"
)

// A packet's age counts from when it was first held, at any node. No byte is added to it. Instead a
// node that releases old packets sends their ages along their route, for any node that comes to hold them again.

// MaxAges is how many packets' ages a node remembers, each for MaxAge.
const MaxAges = 2048

// Held is a packet that has waited.
type Held struct {
	Data  []byte
	Since time.Time
}

type ages struct {
	since map[uint32]time.Time
	noted time.Time
}

func (a *ages) note(now time.Time, name uint32, since time.Time) {
	if a.since == nil || len(a.since) >= MaxAges || now.Sub(a.noted) > MaxAge {
		a.since = map[uint32]time.Time{}
	}
	a.since[name], a.noted = since, now
}

// ageName leaves out the source and the ports, which NAT may change after the packet's release.
func ageName(packet []byte) uint32 {
	const ports = 8 // with UDP's length and checksum, or ICMP's number
	h, err := ippacket.Parse(packet)
	if err != nil {
		return 0
	}
	sum := crc32.ChecksumIEEE(packet[min(h.Offset+ports, h.Length):min(h.Offset+bodyBytes, h.Length)])
	if h.Source.Is4() {
		sum = crc32.Update(sum, crc32.IEEETable, packet[4:6])
	}
	return crc32.Update(sum, crc32.IEEETable, h.Destination.AsSlice())
}

// HeldSince returns when a packet was first held, here or on its way here, or zero if that is not known.
func (b *Book) HeldSince(now time.Time, packet []byte) time.Time {
	if now.Sub(b.ages.noted) > MaxAge {
		return time.Time{}
	}
	return b.ages.since[ageName(packet)]
}

// Announce tells the nodes along a flow's route how old some of its packets are.
func (b *Book) Announce(now time.Time, via mesh.Link, flow mesh.Flow, packets []Held) {
	for part := range slices.Chunk(packets, MaxDigests) {
		m := Message{Kind: Aged, ID: b.newID(), Hops: MaxHops, Source: flow.Source, Destination: flow.Destination, Span: time.Millisecond}
		for _, p := range part {
			m.Span = max(m.Span, now.Sub(p.Since))
		}
		for _, p := range part {
			d := Digest{ageName(p.Data), uint8(math.MaxUint8 * now.Sub(p.Since) / m.Span)}
			m.Digests = append(m.Digests, d)
			b.ages.note(now, d.Sum, p.Since)
		}
		if l := b.link(now, via); l != nil && !l.isMute() {
			b.send(l, m)
		}
	}
}

func (b *Book) takeAges(now time.Time, m Message) {
	for _, d := range m.Digests {
		b.ages.note(now, d.Sum, now.Add(-m.Span*time.Duration(d.TTL)/math.MaxUint8))
	}
}
