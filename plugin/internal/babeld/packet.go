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

	typePad1    = 0
	typeIHU     = 5
	typeCounter = 17

	encodingAny, encodingIPv6, encodingLinkLocal = 0, 2, 3
)

var group = netip.MustParseAddr("ff02::1:6")

// ihu is a neighbour's word on how well it hears a node.
type ihu struct {
	about    netip.Addr // invalid for whoever receives it
	cost     uint16
	interval uint16 // in centiseconds
}

type packet struct {
	ihus          []ihu
	authenticated bool
}

func parse(b []byte) (p packet, ok bool) {
	be := binary.BigEndian
	if len(b) < 4 || b[0] != magic || b[1] != version || int(be.Uint16(b[2:])) > len(b)-4 {
		return p, false
	}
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
