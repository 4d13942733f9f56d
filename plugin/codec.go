package plugin

import (
	"encoding/binary"
	"math"
	"net/netip"
	"time"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

type messageType uint16

// The high byte is 'U'. It tells our messages from those of other programs
// that use NETLINK_USERSOCK.
const (
	typeHello messageType = 0x5501 + iota
	typeBye
	typePurge
	typeLifetime
	typeClaim
	typeUnclaim
	typeAlternates
	typeRedundant
	typeRelease
	typeWatch
	typeReturn
	typeFeedback
	typeQuality
)

const (
	typeStateBegin messageType = 0x5581 + iota
	typeStateEnd
	typeLink
	typeNeed
	typeUsed
	typeRefusal
	typePacket
	typePurgeQueue
	typeUplink
)

const (
	attrVersion uint16 = iota + 1
	attrSession
	attrInterface
	attrMAC
	attrAddress
	attrState
	attrPrefixLength
	attrMilliseconds
	attrTransit
	attrEnded
	attrReason
	attrMarginal
	attrHop
	attrEntry
	attrPackets
	attrID
	attrData
	attrIdle
	attrFailed
	attrOrder
	attrRideOut
	attrWaiting
	attrCost
	attrReceding
	attrSignal
	attrBitrate
	attrFrames
	attrRetries
	attrFlows
)

// maxUsed keeps a Used message inside maxMessage.
const (
	maxMessage = 4096
	maxUsed    = 128
)

type message interface {
	encode(*netlink.AttributeEncoder) messageType
}

func (m hello) encode(e *netlink.AttributeEncoder) messageType {
	e.Uint32(attrVersion, m.version)
	e.Uint32(attrSession, m.session)
	return typeHello
}

func (bye) encode(*netlink.AttributeEncoder) messageType { return typeBye }

func (m Purge) encode(e *netlink.AttributeEncoder) messageType {
	encodePrefix(e, m.Prefix)
	return typePurge
}

func (m Lifetime) encode(e *netlink.AttributeEncoder) messageType {
	encodePrefix(e, m.Prefix)
	encodeDuration(e, m.Duration)
	return typeLifetime
}

func (m Claim) encode(e *netlink.AttributeEncoder) messageType {
	encodePrefix(e, m.Prefix)
	e.Flag(attrPackets, m.Packets)
	return typeClaim
}

func (m Unclaim) encode(e *netlink.AttributeEncoder) messageType {
	Claim(m).encode(e)
	return typeUnclaim
}

func (m Release) encode(e *netlink.AttributeEncoder) messageType {
	encodePrefix(e, m.Prefix)
	return typeRelease
}

func (m Watch) encode(e *netlink.AttributeEncoder) messageType {
	encodeHop(e, m.Hop)
	e.Flag(attrIdle, m.Idle)
	encodeDuration(e, m.Duration)
	return typeWatch
}

func (m Return) encode(e *netlink.AttributeEncoder) messageType {
	e.Uint32(attrID, m.ID)
	encodeData(e, m.Data)
	return typeReturn
}

func (m Feedback) encode(e *netlink.AttributeEncoder) messageType {
	e.Uint32(attrInterface, uint32(m.Interface))
	e.Bytes(attrMAC, m.MAC)
	e.Flag(attrFailed, m.Failed)
	encodeData(e, m.Data)
	return typeFeedback
}

func (m Quality) encode(e *netlink.AttributeEncoder) messageType {
	e.Uint32(attrInterface, uint32(m.Interface))
	e.Bytes(attrMAC, m.MAC)
	e.Int8(attrSignal, int8(min(max(m.Signal, math.MinInt8), 0)))
	encodeCount(e, attrBitrate, m.Bitrate)
	encodeCount(e, attrFrames, m.Frames)
	encodeCount(e, attrRetries, m.Retries)
	return typeQuality
}

func (m PurgeQueue) encode(e *netlink.AttributeEncoder) messageType {
	e.Uint32(attrInterface, uint32(m.Interface))
	e.Bytes(attrMAC, m.MAC)
	encodeCount(e, attrFlows, m.Flows)
	return typePurgeQueue
}

func (m Uplink) encode(e *netlink.AttributeEncoder) messageType {
	e.Uint32(attrInterface, uint32(m.Interface))
	e.Flag(attrFailed, m.Dead)
	return typeUplink
}

func (m Packet) encode(e *netlink.AttributeEncoder) messageType {
	e.Uint32(attrID, m.ID)
	encodeHop(e, m.Hop)
	encodeData(e, m.Data)
	return typePacket
}

func (m Alternates) encode(e *netlink.AttributeEncoder) messageType {
	encodePrefix(e, m.Prefix)
	encodeDuration(e, m.Duration)
	for _, hop := range m.Hops {
		encodeHop(e, hop)
	}
	return typeAlternates
}

func (m Redundant) encode(e *netlink.AttributeEncoder) messageType {
	Alternates{m.Prefix, m.Hops, m.Duration}.encode(e)
	if m.Entry.IsValid() {
		e.Bytes(attrEntry, append(m.Entry.Addr().AsSlice(), byte(m.Entry.Bits())))
	}
	return typeRedundant
}

func (m stateBegin) encode(e *netlink.AttributeEncoder) messageType {
	e.Uint32(attrVersion, Version)
	e.Uint32(attrSession, m.session)
	return typeStateBegin
}

func (stateEnd) encode(*netlink.AttributeEncoder) messageType { return typeStateEnd }

func (m Link) encode(e *netlink.AttributeEncoder) messageType {
	e.Uint32(attrInterface, uint32(m.Interface))
	e.Uint8(attrState, uint8(m.State))
	e.Flag(attrMarginal, m.Marginal)
	e.Flag(attrRideOut, m.RideOut)
	e.Flag(attrReceding, m.Receding)
	e.Flag(attrFailed, m.Faulty)
	encodeCount(e, attrCost, m.Cost)
	for _, destination := range m.Waiting {
		e.Bytes(attrWaiting, destination.AsSlice())
	}
	if m.Timeout > 0 {
		encodeDuration(e, m.Timeout)
	}
	if m.MAC != nil {
		e.Bytes(attrMAC, m.MAC)
	}
	encodeAddresses(e, m.Addresses...)
	return typeLink
}

func (m Need) encode(e *netlink.AttributeEncoder) messageType {
	encodeAddresses(e, m.Destination)
	e.Flag(attrTransit, m.Transit)
	e.Flag(attrEnded, m.Ended)
	return typeNeed
}

func (m Used) encode(e *netlink.AttributeEncoder) messageType {
	encodeAddresses(e, m.Destinations...)
	return typeUsed
}

func (m refusal) encode(e *netlink.AttributeEncoder) messageType {
	e.String(attrReason, m.reason)
	if m.order != nil {
		e.Do(attrOrder, func() ([]byte, error) { return marshal(m.order) })
	}
	return typeRefusal
}

// maxCount keeps the sums and products of counts inside an int of 32 bits.
const maxCount = 1 << 24

// encodeCount leaves out a zero.
func encodeCount(e *netlink.AttributeEncoder, attribute uint16, count int) {
	if count > 0 {
		e.Uint32(attribute, uint32(min(count, maxCount)))
	}
}

func encodeAddresses(e *netlink.AttributeEncoder, addrs ...netip.Addr) {
	for _, a := range addrs {
		e.Bytes(attrAddress, a.AsSlice())
	}
}

func encodeHop(e *netlink.AttributeEncoder, hop Hop) {
	e.Bytes(attrHop, append(binary.NativeEndian.AppendUint32(nil, uint32(hop.Interface)), hop.Address.AsSlice()...))
}

func encodeData(e *netlink.AttributeEncoder, data []byte) {
	if len(data) > 0 {
		e.Bytes(attrData, data)
	}
}

func encodeDuration(e *netlink.AttributeEncoder, d time.Duration) {
	e.Uint32(attrMilliseconds, uint32(min(max(d.Milliseconds(), 0), math.MaxUint32)))
}

func encodePrefix(e *netlink.AttributeEncoder, p netip.Prefix) {
	encodeAddresses(e, p.Addr())
	e.Uint8(attrPrefixLength, uint8(p.Bits()))
}

func marshal(m message) ([]byte, error) {
	e := netlink.NewAttributeEncoder()
	kind := m.encode(e)
	data, err := e.Encode()
	if err != nil {
		return nil, err
	}
	header := netlink.Header{Length: uint32(unix.NLMSG_HDRLEN + len(data)), Type: netlink.HeaderType(kind)}
	return netlink.Message{Header: header, Data: data}.MarshalBinary()
}
