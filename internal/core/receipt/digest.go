package receipt

import (
	"encoding/binary"
	"hash/crc32"
	"time"

	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/proto/batadv"
	"github.com/ulfra/ulfra/internal/proto/ippacket"
)

// bodyBytes is how much of a packet, after its IP header, goes into its digest.
const bodyBytes = 96

// Snap is how much of a packet DigestOf needs.
const Snap = 60 + bodyBytes

// Digest names a packet all along its path.
type Digest struct {
	Sum uint32
	// TTL tells a node that the packet has reached from one that it has come by.
	TTL uint8
}

// DigestOf takes a packet, or its first Snap bytes. It leaves out what forwarding, ECN and checksum offload change.
func DigestOf(packet []byte) (Digest, bool) {
	if u, isFrame := batadv.ParseUnicast(packet); isFrame {
		return frameDigest(u, packet), true
	}
	h, err := ippacket.ParseStart(packet)
	if err != nil {
		return Digest{}, false
	}
	if tcp := tcpHeader(h, packet); tcp != nil {
		return segmentDigest(h, packet, tcp, 0, h.Length-h.Offset-len(tcp)), true
	}
	var room [32 + 8 + bodyBytes]byte
	b := binary.BigEndian.AppendUint16(append(append(room[:0], addresses(packet)...), h.Protocol), uint16(h.Length-h.Offset))
	if h.Source.Is4() {
		b = append(b, packet[4], packet[5], packet[6]&0x3f, packet[7]) // its number, and its place among fragments
	}
	start := len(b)
	b = append(b, packet[h.Offset:min(h.Length, len(packet), h.Offset+bodyBytes)]...)
	if h.Protocol == ippacket.UDP && !h.LaterFragment && len(b) >= start+8 {
		b[start+6], b[start+7] = 0, 0
	}
	return Digest{crc32.ChecksumIEEE(b), h.TTL}, true
}

// AppendSegments appends the digests of the TCP segments, of a size, that the receiver's kernel has merged
// into one packet (GRO). It reports false for any other packet, whose parts cannot be told from its start.
func AppendSegments(digests []Digest, packet []byte, size int) ([]Digest, bool) {
	h, err := ippacket.ParseStart(packet)
	if err != nil || size <= 0 {
		return digests, false
	}
	tcp := tcpHeader(h, packet)
	for at, length := 0, h.Length-h.Offset-len(tcp); tcp != nil && at < length; at += size {
		digests = append(digests, segmentDigest(h, packet, tcp, at, min(size, length-at)))
	}
	return digests, tcp != nil
}

// EndsOf takes a packet, or its start. It returns no flow for a malformed one.
func EndsOf(packet []byte) mesh.Flow {
	if u, isFrame := batadv.ParseUnicast(packet); isFrame {
		return frameEnds(u)
	}
	h, _ := ippacket.ParseStart(packet)
	return mesh.Flow{Source: h.Source, Destination: h.Destination}
}

func addresses(packet []byte) []byte {
	if packet[0]>>4 == 4 {
		return packet[12:20]
	}
	return packet[8:40]
}

// tcpHeader returns nil unless the packet is one whole segment.
func tcpHeader(h ippacket.Header, packet []byte) []byte {
	body := packet[h.Offset:min(h.Length, len(packet))]
	if h.Protocol != ippacket.TCP || ippacket.IsFragment(packet) || len(body) < 20 || body[12]>>4 < 5 || int(body[12]>>4)*4 > len(body) {
		return nil
	}
	return body[:int(body[12]>>4)*4]
}

// segmentDigest has only what merging keeps: nothing of the data, which its place in the stream stands for.
func segmentDigest(h ippacket.Header, packet, tcp []byte, offset, length int) Digest {
	const finSynRst = 7
	var room [32 + 64]byte
	be := binary.BigEndian
	b := append(append(room[:0], addresses(packet)...), tcp[:4]...)
	b = append(be.AppendUint32(b, be.Uint32(tcp[4:])+uint32(offset)), tcp[8:12]...)
	b = append(be.AppendUint16(b, uint16(length)), tcp[20:]...)
	if length == 0 {
		b = append(b, tcp[13]&finSynRst, tcp[14], tcp[15])
	}
	return Digest{crc32.ChecksumIEEE(b), h.TTL}
}

// flowOf tells apart the packets that a queue may serve out of their order.
func flowOf(h ippacket.Header, packet []byte) uint32 {
	sum := crc32.ChecksumIEEE(addresses(packet)) + uint32(h.Class>>2)<<8 + uint32(h.Protocol)
	if h.Source.Is6() {
		sum += binary.BigEndian.Uint32(packet) << 12 // the flow label
	}
	if ippacket.IsFragment(packet) {
		return ^sum
	}
	if h.Protocol == ippacket.TCP || h.Protocol == ippacket.UDP {
		return crc32.Update(sum, crc32.IEEETable, packet[h.Offset:min(h.Offset+4, h.Length, len(packet))])
	}
	return sum
}

// MaxRemembered is how many digests of heard packets a node keeps, and how many of sent ones.
const MaxRemembered = 4096

// memory has the last digests. Its zero value is empty.
type memory struct {
	ring   []remembered
	next   int
	origin time.Time
	slots  map[uint32]uint16
}

type remembered struct {
	Digest
	resent bool
	at     time.Duration // after the origin
	link   *link         // that it came or went by, if there was room for that
}

// add returns when the digest that has made room was added, or zero.
func (m *memory) add(now time.Time, d Digest, by *link) (forgotten time.Time) {
	if m.slots == nil {
		m.slots, m.origin = map[uint32]uint16{}, now
	}
	if slot, known := m.slots[d.Sum]; known {
		d.TTL = min(d.TTL, m.ring[slot].TTL)
	}
	if len(m.ring) < MaxRemembered {
		m.ring = append(m.ring, remembered{})
	} else if old := m.ring[m.next]; int(m.slots[old.Sum]) == m.next {
		delete(m.slots, old.Sum)
		forgotten = m.origin.Add(old.at)
	}
	m.ring[m.next], m.slots[d.Sum] = remembered{d, false, now.Sub(m.origin), by}, uint16(m.next)
	m.next = (m.next + 1) % MaxRemembered
	return forgotten
}

// has reports whether the packet was here with that TTL, or after it.
func (m *memory) has(d Digest) bool {
	slot, known := m.slots[d.Sum]
	return known && m.ring[slot].TTL <= d.TTL
}

// find returns what is known of a sum.
func (m *memory) find(sum uint32) (r remembered, known bool) {
	slot, known := m.slots[sum]
	if known {
		r = m.ring[slot]
	}
	return r, known
}

// expect notes that a packet is about to be sent again.
func (m *memory) expect(d Digest) {
	if slot, known := m.slots[d.Sum]; known {
		m.ring[slot].resent = true
	}
}

// recall reports whether the digest is known, and if so whether that was not expected.
func (m *memory) recall(d Digest) (known, unexpected bool) {
	slot, known := m.slots[d.Sum]
	return known, known && !m.ring[slot].resent
}

// Digests remembers the last packets that a node has heard, for a node that keeps no book. Its zero value is empty.
type Digests struct{ memory memory }

// Add takes a packet from a log.
func (d *Digests) Add(h Heard) { d.memory.add(h.At, h.Digest, nil) }

// Has reports whether a packet with the sum was heard.
func (d *Digests) Has(sum uint32) bool {
	_, known := d.memory.find(sum)
	return known
}
