package medium

import (
	"encoding/binary"
	"hash/crc32"
	"slices"

	"github.com/ulfra/ulfra/aodv"
	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/core/balance"
	"github.com/ulfra/ulfra/internal/core/receipt"
	"github.com/ulfra/ulfra/internal/core/spot"
	"github.com/ulfra/ulfra/internal/lab/scene"
	"github.com/ulfra/ulfra/internal/proto/batadv"
	"github.com/ulfra/ulfra/internal/proto/dot11"
	"github.com/ulfra/ulfra/internal/proto/ippacket"
	"github.com/ulfra/ulfra/internal/proto/seal"
)

// Class is what a frame is for.
type Class uint8

// The classes.
const (
	Data   Class = iota
	System       // the kernel's own, such as ARP, and other daemons'
	Beacon
	Routing // AODV, bypasses, and the reports of balancing
	Hook    // ulfra's hellos, probes and receipts
	Classes
)

// Classify tells a frame's class from its payload.
func Classify(etherType uint16, payload []byte) Class {
	if etherType == dot11.Ulfra {
		return Hook
	}
	if etherType == batadv.EtherType {
		return classifyBatman(payload)
	}
	if etherType == mesh.PeerEtherType {
		message, _ := seal.Inside(payload)
		if m, err := balance.Parse(message); err == nil && m.Queues() {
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

// Describe sets what a frame's payload tells of it. For IP the queue goes by the DSCP, whatever the packet holds.
// ulfra's other frames choose their queue, and ask for their status, by their socket, which a tap does not show.
func (f *Frame) Describe(etherType uint16, payload []byte) {
	f.Class, f.Flow = Classify(etherType, payload), uint32(etherType)
	if f.Class == Routing || f.Class == Hook {
		f.Access = Voice
	}
	switch h, err := ippacket.Parse(payload); {
	case etherType == batadv.EtherType && f.Class == Data:
		f.carried, _ = receipt.DigestOf(payload)
	case etherType == dot11.Ulfra:
		f.Asks = dot11.IsPoll(payload)
		message, _ := seal.Inside(payload)
		if m, err := receipt.Parse(message); err == nil && m.Queues() {
			f.Access = BestEffort
		} else if m, err := spot.Parse(message); err == nil && m.Queues() {
			f.Access = BestEffort
		}
	case err == nil && (etherType == dot11.IPv4 || etherType == dot11.IPv6):
		ports := payload[h.Offset:min(h.Offset+4, h.Length)]
		f.Access, f.Flow = AccessOf(h.Class>>5), crc32.ChecksumIEEE(slices.Concat(h.Source.AsSlice(), h.Destination.AsSlice(), ports))
	}
}

// Receiver returns the node that a hardware address names.
func Receiver(mac [6]byte) int {
	if mac[0]&1 != 0 {
		return Broadcast
	}
	return scene.NodeOf(mac)
}
