package receipt

import (
	"bytes"
	"hash/crc32"
	"net/netip"
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/proto/batadv"
)

// A unicast frame of batman-adv stands in the book as a packet does. All the frames for one originator are one flow, with no source.

// frameDigest leaves out the header, in which a relay may change even the destination.
func frameDigest(u batadv.Unicast, frame []byte) Digest {
	const shortest = 46 // to which a wire pads
	var room [Snap]byte
	start := room[:max(copy(room[:], frame), shortest)]
	body := start[batadv.UnicastHeader-1:]
	body[0] = 0
	if u.Kind == batadv.Fragment {
		body[0] = frame[3] // its number
	}
	return Digest{crc32.ChecksumIEEE(body), u.TTL}
}

func frameEnds(u batadv.Unicast) mesh.Flow {
	return mesh.Flow{Source: netip.IPv6Unspecified(), Destination: batadv.Address(u.Destination)}
}

// withSiblings adds the other fragments of each frame that has lost one.
// batman-adv keeps those only until a few more frames have come, and drops any that it gets twice.
func (b *Book) withSiblings(lost []Packet) []Packet {
	for _, p := range lost {
		if !batadv.AreSiblings(p.Data, p.Data) || b.byLink[p.Link] == nil {
			continue
		}
		for _, e := range b.byLink[p.Link].entries {
			isLost := func(other Packet) bool { return bytes.Equal(other.Data, e.packet) }
			if e.doubt == nil && batadv.AreSiblings(e.packet, p.Data) && !slices.ContainsFunc(lost, isLost) {
				lost = append(lost, Packet{p.Link, e.packet, false, e.sent})
				b.sent.expect(e.Digest)
				b.remove(e)
			}
		}
	}
	return lost
}

// newFrameEntry looks into the client's packet, as the radio's queue does.
func newFrameEntry(at time.Time, u batadv.Unicast, frame []byte) *entry {
	e := newPacketEntry(at, u.Packet())
	if e == nil {
		e = &entry{sent: at, flow: crc32.ChecksumIEEE(u.Client[:min(len(u.Client), 14)])}
	}
	e.Digest, e.packet, e.ends, e.flow = frameDigest(u, frame), frame, frameEnds(u), e.flow+uint32(batadv.Class(frame))<<16
	return e
}
