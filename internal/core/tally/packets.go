package tally

import (
	"encoding/binary"
	"time"

	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/proto/batadv"
	"github.com/ulfra/ulfra/internal/proto/dot11"
	"github.com/ulfra/ulfra/internal/proto/ippacket"
)

// Limits of the log.
const (
	// Snap is how much it keeps of a packet that is heard, and of one that is too large to be sent again.
	Snap = 160
	// Largest is the largest packet that it keeps whole.
	Largest = 2016
	// SentBytes and HeardBytes are its room. Each packet takes RecordSize of that, and the oldest give way.
	SentBytes, HeardBytes = 1 << 20, 512 << 10
	// Memory is the age past which a packet is not read from it.
	Memory = 15 * time.Second
	// MaxNeighbours is how many it counts for. The one that has been idle longest gives way.
	MaxNeighbours = 512

	RecordHeader = 24
)

// RecordSize returns the room that so many bytes of a packet take.
func RecordSize(bytes int) int { return RecordHeader + (max(bytes, Snap)+7)&^7 }

// Config says which packets are logged.
type Config struct {
	// Bridged takes those of the stations behind a bridge too.
	Bridged bool
	// Batman takes the frames in which batman-adv carries its clients', and no IP packet.
	Batman bool
	// Tunnel is for a device that has no link header. All its packets are for one neighbour, and the pings that probe it are upkeep.
	Tunnel bool
}

// Packet is one that the log has recorded.
type Packet struct {
	Neighbour mesh.MAC
	At        time.Time
	Data      []byte
	Cut       bool // Data is only its start
	// Segment is the size of its parts, if the kernel has merged several packets into it.
	Segment int
}

// Kind is what the log makes of a frame.
type Kind uint8

// The kinds.
const (
	// Upkeep is not logged. It is the routing daemon's or the kernel's own: an idle mesh has it too, and must stay silent.
	Upkeep Kind = iota
	TCP
	Tallied
)

// AODVPort is that of the messages of ulfra's own routing.
const AODVPort = 654

// KindOf takes a frame's payload, or its start.
func (c Config) KindOf(etherType uint16, payload []byte) Kind {
	switch {
	case c.Batman && etherType == batadv.EtherType:
		return kindOfFrame(payload)
	case c.Batman || (etherType != dot11.IPv4 && etherType != dot11.IPv6):
		return Upkeep
	case c.Tunnel && etherType == dot11.IPv4 && len(payload) > 9 && payload[1]&^3 == ippacket.NetworkControl && payload[9] == ippacket.ICMP:
		return Upkeep
	}
	return KindOfPacket(payload)
}

// KindOfPacket takes an IP packet.
func KindOfPacket(packet []byte) Kind {
	h, err := ippacket.ParseStart(packet)
	isRouting := h.Class&^3 == ippacket.NetworkControl && (h.TTL == 1 || h.TTL == 255)
	isAODV := h.Protocol == ippacket.UDP && h.Offset == 20 && len(packet) >= 24 && binary.BigEndian.Uint16(packet[22:]) == AODVPort
	if err != nil || isRouting || isAODV || h.Destination.IsLinkLocalUnicast() || h.Destination.IsMulticast() {
		return Upkeep
	}
	return kindOfProtocol(h)
}

func kindOfProtocol(h ippacket.Header) Kind {
	switch {
	case h.Protocol == ippacket.TCP:
		return TCP
	case h.Protocol == ippacket.ICMPv6 && h.TTL == 255 && h.Source.Is6():
		return Upkeep // neighbour discovery
	}
	return Tallied
}

func kindOfFrame(frame []byte) Kind {
	u, isUnicast := batadv.ParseUnicast(frame)
	etherType, _ := u.Payload()
	switch {
	case isUnicast && u.Kind == batadv.Fragment:
		return Tallied
	case u.Client == nil || u.Client[0]&1 != 0 || etherType == dot11.ARP:
		return Upkeep
	}
	h, _ := ippacket.ParseStart(u.Packet()) // any other kind of frame is tallied
	return kindOfProtocol(h)
}

// A packet's sum has the bytes from one of these offsets up to Snap. They come after the fields that a queue or a device may
// yet change: ECN, and the checksums of IP and UDP. That of IPv4 also has the four bytes with its ID.
const SumFromIPv4, SumFromIPv6, SumFromBatman, IPv4ID = 28, 48, 24, 4

func sumOf(etherType uint16, payload []byte) (sum Sum) {
	from := SumFromBatman
	switch etherType {
	case dot11.IPv4:
		from, sum = SumFromIPv4, Sum(payload[IPv4ID:])
	case dot11.IPv6:
		from = SumFromIPv6
	}
	sum.add(payload[min(from, len(payload)):min(len(payload), Snap)])
	return sum
}
