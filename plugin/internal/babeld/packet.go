package babeld

import (
	"encoding/binary"
	"net/netip"
)

// Of RFC 8966 §4, and RFC 8967 §6 for the packet counter.
const (
	port     = 6696
	magic    = 42
	version  = 2
	infinity = 0xffff

	typePad1     = 0
	typeIHU      = 5
	typeRouterID = 6
	typeUpdate   = 8
	typeCounter  = 17

	encodingAny, encodingIPv4, encodingIPv6, encodingLinkLocal = 0, 1, 2, 3
	encodingIPv4ViaIPv6                                        = 4 // RFC 9229
)

var group = netip.MustParseAddr("ff02::1:6")

// ihu is a neighbour's word on how well it hears a node.
type ihu struct {
	about    netip.Addr // invalid for whoever receives it
	cost     uint16
	interval uint16 // in centiseconds
}

// update announces a route, or with no prefix retracts them all.
type update struct {
	prefix netip.Prefix
	metric uint16
	origin routerID
}

// routerID names the router that a route leads to.
type routerID [8]byte

// defaults are what later updates of a packet may leave out (§4.5).
type defaults struct {
	prefixes [encodingIPv4ViaIPv6 + 1][16]byte // by encoding
	origin   routerID
}

// parseUpdate follows §4.6.9.
func (d *defaults) parseUpdate(body []byte) (u update, ok bool) {
	const header, setsDefault, setsRouterID = 10, 0x80, 0x40
	if len(body) < header || body[0] > encodingIPv4ViaIPv6 || body[0] == encodingLinkLocal {
		return u, false
	}
	encoding, bits, omitted := body[0], int(body[2]), int(body[3])
	u.metric = binary.BigEndian.Uint16(body[8:])
	size, sent := 4, (bits+7)/8-omitted
	if encoding == encodingIPv6 {
		size = 16
	}
	if encoding == encodingAny || bits > 8*size || omitted > size || sent > len(body)-header {
		return u, encoding == encodingAny && u.metric == infinity
	}
	var bytes [16]byte
	copy(bytes[:omitted], d.prefixes[encoding][:])
	copy(bytes[omitted:], body[header:][:max(sent, 0)])
	if body[1]&setsDefault != 0 {
		d.prefixes[encoding] = bytes
	}
	if body[1]&setsRouterID != 0 {
		d.origin = routerID(append(make([]byte, len(d.origin)), bytes[:size]...)[size:])
	}
	u.origin = d.origin
	address, _ := netip.AddrFromSlice(bytes[:size])
	u.prefix = netip.PrefixFrom(address, bits).Masked()
	return u, !hasMandatory(body[header+max(sent, 0):])
}

// hasMandatory looks for a sub-TLV that changes what an update means (§4.4), such as the source prefix of RFC 9079.
func hasMandatory(subTLVs []byte) bool {
	const mandatory = 0x80
	for len(subTLVs) > 0 && subTLVs[0] < mandatory {
		size := 1
		if subTLVs[0] != typePad1 && len(subTLVs) > 1 {
			size = 2 + int(subTLVs[1])
		}
		subTLVs = subTLVs[min(size, len(subTLVs)):]
	}
	return len(subTLVs) > 0
}

type packet struct {
	updates       []update
	ihus          []ihu
	authenticated bool
}

func parse(b []byte) (p packet, ok bool) {
	be := binary.BigEndian
	if len(b) < 4 || b[0] != magic || b[1] != version || int(be.Uint16(b[2:])) > len(b)-4 {
		return p, false
	}
	var state defaults
	for b = b[4:][:be.Uint16(b[2:])]; len(b) > 0; {
		if b[0] == typePad1 {
			b = b[1:]
			continue
		}
		if len(b) < 2 || int(b[1]) > len(b)-2 {
			return p, false
		}
		kind, body := b[0], b[2:][:b[1]]
		b, p.authenticated = b[2+len(body):], p.authenticated || kind == typeCounter
		if kind == typeRouterID && len(body) >= 10 {
			state.origin = routerID(body[2:])
		}
		if kind == typeUpdate {
			if u, ok := state.parseUpdate(body); ok {
				p.updates = append(p.updates, u)
			}
		}
		if kind != typeIHU || len(body) < 6 {
			continue
		}
		heard := ihu{cost: be.Uint16(body[2:]), interval: be.Uint16(body[4:])}
		switch address := body[6:]; {
		case body[0] == encodingIPv6 && len(address) >= 16:
			heard.about = netip.AddrFrom16([16]byte(address))
		case body[0] == encodingLinkLocal && len(address) >= 8:
			heard.about = netip.AddrFrom16([16]byte(append([]byte{0xfe, 0x80, 0, 0, 0, 0, 0, 0}, address[:8]...)))
		case body[0] != encodingAny:
			continue
		}
		p.ihus = append(p.ihus, heard)
	}
	return p, true
}

func (i ihu) marshal() []byte {
	be := binary.BigEndian
	return be.AppendUint16(be.AppendUint16([]byte{magic, version, 0, 8, typeIHU, 6, encodingAny, 0}, i.cost), i.interval)
}
