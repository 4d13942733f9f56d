package receipt

import (
	"hash/crc32"
	"net/netip"
	"time"

	"github.com/ulfra/ulfra/internal/batadv"
	"github.com/ulfra/ulfra/internal/mesh"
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

// newFrameEntry looks into the client's packet, as the radio's queue does.
func newFrameEntry(at time.Time, u batadv.Unicast, frame []byte) *entry {
	e := newPacketEntry(at, u.Packet())
	if e == nil {
		e = &entry{sent: at, flow: crc32.ChecksumIEEE(u.Client[:min(len(u.Client), 14)])}
	}
	e.Digest, e.packet, e.ends, e.flow = frameDigest(u, frame), frame, frameEnds(u), e.flow+uint32(batadv.Class(frame))<<16
	return e
}
