package plugin

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"net/netip"
	"time"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

var errMalformed = errors.New("malformed bus message")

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
)

const (
	typeStateBegin messageType = 0x5581 + iota
	typeStateEnd
	typeLink
	typeNeed
	typeUsed
	typeRefusal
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
	return typeClaim
}

func (m Unclaim) encode(e *netlink.AttributeEncoder) messageType {
	encodePrefix(e, m.Prefix)
	return typeUnclaim
}

func (m Alternates) encode(e *netlink.AttributeEncoder) messageType {
	encodePrefix(e, m.Prefix)
	encodeDuration(e, m.Duration)
	for _, hop := range m.Hops {
		e.Bytes(attrHop, append(binary.NativeEndian.AppendUint32(nil, uint32(hop.Interface)), hop.Address.AsSlice()...))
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
	return typeRefusal
}

func encodeAddresses(e *netlink.AttributeEncoder, addrs ...netip.Addr) {
	for _, a := range addrs {
		e.Bytes(attrAddress, a.AsSlice())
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

// fields are the attributes of any message. Unknown ones are skipped, so that
// later versions may add some.
type fields struct {
	seen             map[uint16]bool
	version, session uint32
	link             Link
	bits             uint8
	reason           string
	hops             []Hop
	entry            netip.Prefix
}

func readFields(b []byte) (fields, error) {
	f := fields{seen: map[uint16]bool{}}
	d, err := netlink.NewAttributeDecoder(b)
	if err != nil {
		return f, err
	}
	for d.Next() {
		f.seen[d.Type()] = true
		switch d.Type() {
		case attrVersion:
			f.version = d.Uint32()
		case attrSession:
			f.session = d.Uint32()
		case attrInterface:
			f.link.Interface = int(d.Uint32() & math.MaxInt32)
		case attrMAC:
			if f.link.MAC = d.Bytes(); len(f.link.MAC) != 6 {
				return f, errors.New("a MAC address has 6 bytes")
			}
		case attrAddress:
			addr, ok := netip.AddrFromSlice(d.Bytes())
			if !ok {
				return f, errors.New("an address has 4 or 16 bytes")
			}
			f.link.Addresses = append(f.link.Addresses, addr)
		case attrState:
			f.link.State = LinkState(d.Uint8())
		case attrPrefixLength:
			f.bits = d.Uint8()
		case attrMilliseconds:
			f.link.Timeout = time.Duration(d.Uint32()) * time.Millisecond
		case attrMarginal:
			f.link.Marginal = true
		case attrHop:
			b := d.Bytes()
			addr, ok := netip.AddrFromSlice(b[min(4, len(b)):])
			if !ok || len(f.hops) >= MaxHops {
				return f, fmt.Errorf("a hop has an interface and an address, and an order at most %d hops", MaxHops)
			}
			f.hops = append(f.hops, Hop{int(binary.NativeEndian.Uint32(b) & math.MaxInt32), addr})
		case attrEntry:
			if b := d.Bytes(); len(b) == 5 || len(b) == 17 {
				addr, _ := netip.AddrFromSlice(b[:len(b)-1])
				f.entry = netip.PrefixFrom(addr, int(b[len(b)-1])).Masked()
			}
			if !f.entry.IsValid() {
				return f, errors.New("an entry has an address and a prefix length")
			}
		case attrReason:
			f.reason = d.String()
		}
	}
	return f, d.Err()
}

// unmarshal reads one datagram, which holds one message.
func unmarshal(b []byte) (message, error) {
	if len(b) < unix.NLMSG_HDRLEN || len(b) > maxMessage || binary.NativeEndian.Uint32(b) != uint32(len(b)) {
		return nil, fmt.Errorf("%w: its length is wrong", errMalformed)
	}
	f, err := readFields(b[unix.NLMSG_HDRLEN:])
	if err != nil {
		return nil, fmt.Errorf("%w: %w", errMalformed, err)
	}
	kind := messageType(binary.NativeEndian.Uint16(b[4:]))
	m, whole := f.message(kind)
	if !whole {
		return nil, fmt.Errorf("%w: type %#x is unknown, or lacks an attribute", errMalformed, uint16(kind))
	}
	return m, nil
}

func (f fields) message(kind messageType) (m message, whole bool) {
	var addr netip.Addr
	if len(f.link.Addresses) == 1 {
		addr = f.link.Addresses[0]
	}
	prefix := netip.PrefixFrom(addr, int(f.bits)).Masked()
	hasPrefix := prefix.IsValid() && f.seen[attrPrefixLength]
	switch kind {
	case typeHello:
		return hello{f.version, f.session}, f.seen[attrVersion]
	case typeBye:
		return bye{}, true
	case typePurge:
		return Purge{prefix}, hasPrefix
	case typeLifetime:
		return Lifetime{prefix, f.link.Timeout}, hasPrefix && f.seen[attrMilliseconds]
	case typeClaim:
		return Claim{prefix}, hasPrefix
	case typeUnclaim:
		return Unclaim{prefix}, hasPrefix
	case typeAlternates:
		return Alternates{prefix, f.hops, f.link.Timeout}, hasPrefix && f.seen[attrMilliseconds]
	case typeRedundant:
		return Redundant{f.entry, prefix, f.hops, f.link.Timeout}, hasPrefix && f.seen[attrMilliseconds]
	case typeStateBegin:
		return stateBegin{f.session}, f.session != 0
	case typeStateEnd:
		return stateEnd{}, true
	case typeLink:
		return f.link, f.seen[attrInterface] && f.seen[attrState]
	case typeNeed:
		return Need{addr, f.seen[attrTransit], f.seen[attrEnded]}, addr.IsValid()
	case typeUsed:
		return Used{f.link.Addresses}, true
	case typeRefusal:
		return refusal{f.reason}, true
	}
	return nil, false
}
