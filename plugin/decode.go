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
	id               uint32
	data, order      []byte
	signal           int8
	counts           map[uint16]int
}

func readFields(b []byte) (fields, error) {
	f := fields{seen: map[uint16]bool{}, counts: map[uint16]int{}}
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
			f.link.MAC = d.Bytes()
			if len(f.link.MAC) != 6 {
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
		case attrRideOut:
			f.link.RideOut = true
		case attrWaiting:
			if destination, ok := netip.AddrFromSlice(d.Bytes()); ok && len(f.link.Waiting) < MaxWaitingNamed {
				f.link.Waiting = append(f.link.Waiting, destination)
			}
		case attrReceding:
			f.link.Receding = true
		case attrSignal:
			f.signal = min(d.Int8(), 0)
		case attrCost, attrBitrate, attrFrames, attrRetries, attrFlows:
			f.counts[d.Type()] = int(min(d.Uint32(), maxCount))
		case attrMarginal:
			f.link.Marginal = true
		case attrHop:
			b := d.Bytes()
			addr, ok := netip.AddrFromSlice(b[min(4, len(b)):])
			if !ok || len(f.hops) >= MaxHops {
				return f, fmt.Errorf("a hop has an interface and an address, and an order at most %d hops", MaxHops)
			}
			f.hops = append(f.hops, Hop{Interface: int(binary.NativeEndian.Uint32(b) & math.MaxInt32), Address: addr})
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
		case attrOrder:
			f.order = d.Bytes()
		case attrID:
			f.id = d.Uint32()
		case attrData:
			if b := d.Bytes(); len(b) > MaxPacket {
				return f, fmt.Errorf("a packet has at most %d bytes", MaxPacket)
			} else if len(b) > 0 {
				f.data = b
			}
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

// refusedOrder returns nil for anything but an order that this version knows.
func refusedOrder(b []byte) Order {
	if len(b) < unix.NLMSG_HDRLEN || messageType(binary.NativeEndian.Uint16(b[4:])) >= typeStateBegin {
		return nil
	}
	m, _ := unmarshal(b)
	order, _ := m.(Order)
	return order
}

func (f fields) message(kind messageType) (m message, whole bool) {
	var addr netip.Addr
	if len(f.link.Addresses) == 1 {
		addr = f.link.Addresses[0]
	}
	var hop Hop
	if len(f.hops) == 1 {
		hop = f.hops[0]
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
		return Claim{prefix, f.seen[attrPackets]}, hasPrefix
	case typeUnclaim:
		return Unclaim{prefix, f.seen[attrPackets]}, hasPrefix
	case typeRelease:
		return Release{prefix}, hasPrefix
	case typeWatch:
		return Watch{hop, f.seen[attrIdle], f.link.Timeout}, len(f.hops) == 1 && f.seen[attrMilliseconds]
	case typeReturn:
		return Return{f.id, f.data}, f.seen[attrID]
	case typeFeedback:
		return Feedback{f.link.Interface, f.link.MAC, f.seen[attrFailed], f.data}, f.seen[attrInterface] && f.seen[attrMAC]
	case typeQuality:
		q := Quality{f.link.Interface, f.link.MAC, int(f.signal), f.counts[attrBitrate], f.counts[attrFrames], f.counts[attrRetries]}
		return q, f.seen[attrInterface] && f.seen[attrMAC]
	case typePurgeQueue:
		return PurgeQueue{f.link.Interface, f.link.MAC, f.counts[attrFlows]}, f.seen[attrInterface] && f.seen[attrMAC]
	case typeUplink:
		return Uplink{f.link.Interface, f.seen[attrFailed]}, f.seen[attrInterface]
	case typePacket:
		return Packet{f.id, hop, f.data}, f.seen[attrID] && len(f.hops) == 1
	case typeAlternates:
		return Alternates{prefix, f.hops, f.link.Timeout}, hasPrefix && f.seen[attrMilliseconds]
	case typeRedundant:
		return Redundant{f.entry, prefix, f.hops, f.link.Timeout}, hasPrefix && f.seen[attrMilliseconds]
	case typeStateBegin:
		return stateBegin{f.session}, f.session != 0
	case typeStateEnd:
		return stateEnd{}, true
	case typeLink:
		f.link.Cost, f.link.Faulty = f.counts[attrCost], f.seen[attrFailed]
		return f.link, f.seen[attrInterface] && f.seen[attrState]
	case typeNeed:
		return Need{addr, f.seen[attrTransit], f.seen[attrEnded]}, addr.IsValid()
	case typeUsed:
		return Used{f.link.Addresses}, true
	case typeRefusal:
		return refusal{f.reason, refusedOrder(f.order)}, true
	}
	return nil, false
}
