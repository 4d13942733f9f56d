package ippacket

import (
	"cmp"
	"encoding/binary"
	"slices"
)

// Offloaded returns where a TCP or UDP packet has its checksum, or zero, and what the kernel
// puts there if it leaves the rest to the device: the sum of the pseudo-header.
func Offloaded(h Header, b []byte) (at int, sum uint16) {
	at = h.Offset + 6
	if h.Protocol == TCP {
		at = h.Offset + 16
	}
	if IsFragment(b) || (h.Protocol != TCP && h.Protocol != UDP) || h.Length < at+2 {
		return 0, 0
	}
	return at, ^Checksum(binary.BigEndian.AppendUint16(slices.Concat(h.Source.AsSlice(), h.Destination.AsSlice(), []byte{0, h.Protocol}),
		uint16(h.Length-h.Offset)))
}

// IsUnfinished reports whether a packet, or its start, has such a sum in place of its checksum.
func IsUnfinished(h Header, b []byte) bool {
	at, sum := Offloaded(h, b)
	return at > 0 && at+2 <= len(b) && binary.BigEndian.Uint16(b[at:]) == sum
}

// FinishChecksum completes such a checksum.
func FinishChecksum(h Header, b []byte) {
	if IsUnfinished(h, b) {
		at, _ := Offloaded(h, b)
		binary.BigEndian.PutUint16(b[at:], cmp.Or(Checksum(b[h.Offset:h.Length]), 0xffff))
	}
}

// Tunnelled returns the IP packet that one of VXLAN carries, or nil. A device that offloads a tunnel is left the checksum of that one.
func Tunnelled(h Header, b []byte) []byte {
	const ianaPort, linuxPort, headers = 4789, 8472, 8 + 8 + 14
	if h.Protocol != UDP || IsFragment(b) || len(b) < h.Offset+headers {
		return nil
	}
	port := binary.BigEndian.Uint16(b[h.Offset+2:])
	etherType := binary.BigEndian.Uint16(b[h.Offset+headers-2:])
	if (port != ianaPort && port != linuxPort) || (etherType != 0x0800 && etherType != 0x86dd) {
		return nil
	}
	return b[h.Offset+headers:]
}
