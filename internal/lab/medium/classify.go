package medium

import (
	"encoding/binary"

	"github.com/ulfra/ulfra/aodv"
	"github.com/ulfra/ulfra/internal/balance"
	"github.com/ulfra/ulfra/internal/dot11"
	"github.com/ulfra/ulfra/internal/ippacket"
	"github.com/ulfra/ulfra/internal/lab/scene"
	"github.com/ulfra/ulfra/internal/mesh"
)

// Class is what a frame is for.
type Class uint8

// The classes.
const (
	Data   Class = iota
	System       // the kernel's own, such as ARP, and other daemons'
	Beacon
	Routing // AODV, bypasses, and the reports of balancing
	Hook    // ulfra's hellos and probes
	Classes
)

// Classify tells a frame's class from its payload.
func Classify(etherType uint16, payload []byte) Class {
	if etherType == dot11.Ulfra {
		return Hook
	}
	if etherType == mesh.PeerEtherType {
		if m, err := balance.Parse(payload); err == nil && m.Queues() {
			return Data // it is sent to feel the queue
		}
		return Routing
	}
	h, err := ippacket.Parse(payload)
	switch {
	case etherType == dot11.ARP && len(payload) >= 18 && [4]byte(payload[14:]) == [4]byte{}:
		return Hook // only ulfra's probes have no sender address
	case (etherType != dot11.IPv4 && etherType != dot11.IPv6) || err != nil:
		return System
	case h.Protocol == ippacket.UDP && h.Length >= h.Offset+4 && binary.BigEndian.Uint16(payload[h.Offset+2:]) == aodv.Port:
		return Routing
	case !h.Destination.IsGlobalUnicast():
		return System
	}
	return Data
}

// IsUrgent reports whether a radio would put a frame in its queue for voice or video. For IP that goes by the
// DSCP, whatever the packet holds. ulfra's other frames ask by their socket's priority, which a tap does not show.
func IsUrgent(etherType uint16, payload []byte) bool {
	const video = 4 << 5
	if h, err := ippacket.Parse(payload); err == nil && (etherType == dot11.IPv4 || etherType == dot11.IPv6) {
		return h.Class >= video
	}
	class := Classify(etherType, payload)
	return class == Routing || class == Hook
}

// Receiver returns the node that a hardware address names.
func Receiver(mac [6]byte) int {
	if mac[0]&1 != 0 {
		return Broadcast
	}
	return scene.NodeOf(mac)
}
