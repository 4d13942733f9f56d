package ippacket

import (
	"encoding/binary"
	"net/netip"
)

// Unreachable returns the ICMP message that tells the sender of a packet that
// its destination cannot be reached. It returns nil for a packet that must not
// be answered (RFC 1812 §4.3.2.7, RFC 4443 §2.4). The kernel fills in the
// checksum of an ICMPv6 message.
func Unreachable(packet []byte) (to netip.Addr, message []byte) {
	h, err := Parse(packet)
	if err != nil || h.LaterFragment || isICMPError(h, packet) ||
		!h.Source.IsGlobalUnicast() || !h.Destination.IsGlobalUnicast() {
		return netip.Addr{}, nil
	}
	if h.Source.Is6() {
		const room = 1280 - 40 - 8
		return h.Source, append([]byte{1, 3, 0, 0, 0, 0, 0, 0}, packet[:min(h.Length, room)]...)
	}
	const room = 576 - 20 - 8
	message = append([]byte{3, 1, 0, 0, 0, 0, 0, 0}, packet[:min(h.Length, room)]...)
	binary.BigEndian.PutUint16(message[2:], Checksum(message))
	return h.Source, message
}

func isICMPError(h Header, packet []byte) bool {
	if h.Protocol != ICMP && h.Protocol != ICMPv6 {
		return false
	}
	if h.Length == h.Offset {
		return true
	}
	kind := packet[h.Offset]
	if h.Protocol == ICMPv6 {
		return kind < 128
	}
	return kind == 3 || kind == 4 || kind == 5 || kind == 11 || kind == 12
}
