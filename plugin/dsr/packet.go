package main

import (
	"bytes"
	"encoding/binary"
	"net/netip"
	"slices"
)

// Of RFC 4728 §6.
const (
	protocolDSR  = 48
	noNextHeader = 59

	optionRequest     = 1
	optionReply       = 2
	optionError       = 3
	optionSourceRoute = 96

	nodeUnreachable = 1
)

// maxRoute is how many addresses a route may list.
const maxRoute = 8

// overhead is the most that DSR adds to a packet of data.
const overhead = 4 + 4 + 4*maxRoute

var (
	be       = binary.BigEndian
	everyone = netip.AddrFrom4([4]byte{255, 255, 255, 255})
)

type request struct {
	id     uint16
	target netip.Addr
	record []netip.Addr
}

type routeError struct{ from, unreachable netip.Addr }

// packet is an IPv4 packet with its DSR options set apart.
type packet struct {
	header  []byte // as it is without DSR
	payload []byte

	request *request
	reply   []netip.Addr // from the first hop to the target
	broken  *routeError

	route          []netip.Addr // between the source and the destination; after a salvage, the salvager first
	left, salvages int
}

func (p packet) source() netip.Addr      { return netip.AddrFrom4([4]byte(p.header[12:])) }
func (p packet) destination() netip.Addr { return netip.AddrFrom4([4]byte(p.header[16:])) }

// path returns the nodes that the packet crosses, and the index of the one that it is sent to.
func (p packet) path() (nodes []netip.Addr, next int) {
	if p.salvages == 0 {
		nodes = append(nodes, p.source())
	}
	nodes = append(append(nodes, p.route...), p.destination())
	return nodes, len(nodes) - 1 - p.left
}

func newControl(from, to netip.Addr) packet {
	return packet{header: slices.Concat([]byte{0x45, 0, 0, 0, 0, 0, 0, 0, 64, noNextHeader, 0, 0}, from.AsSlice(), to.AsSlice())}
}

func parseIP(b []byte) (p packet, ok bool) {
	if len(b) < 20 || b[0]>>4 != 4 {
		return p, false
	}
	size, length := int(b[0]&0xf)*4, int(be.Uint16(b[2:]))
	if size < 20 || length < size || length > len(b) {
		return p, false
	}
	return packet{header: bytes.Clone(b[:size]), payload: bytes.Clone(b[size:length])}, true
}

func parse(b []byte) (packet, bool) {
	p, ok := parseIP(b)
	if !ok || p.header[9] != protocolDSR || len(p.payload) < 4 || int(be.Uint16(p.payload[2:])) > len(p.payload)-4 {
		return p, false
	}
	options := p.payload[4:][:be.Uint16(p.payload[2:])]
	p.header[9], p.payload = p.payload[0], p.payload[4+len(options):]
	for len(options) > 0 {
		if len(options) < 2 || int(options[1]) > len(options)-2 || !p.readOption(options[0], options[2:][:options[1]]) {
			return p, false
		}
		options = options[2+int(options[1]):]
	}
	_, next := p.path()
	return p, next > 0
}

// readOption skips one that it does not know.
func (p *packet) readOption(kind byte, b []byte) (ok bool) {
	switch {
	case kind == optionRequest && len(b) >= 6:
		p.request = &request{id: be.Uint16(b), target: netip.AddrFrom4([4]byte(b[2:]))}
		p.request.record, ok = addresses(b[6:], maxRoute)
	case kind == optionReply && len(b) >= 5:
		p.reply, ok = addresses(b[1:], maxRoute+1)
	case kind == optionError && len(b) == 14 && b[0] == nodeUnreachable:
		p.broken, ok = &routeError{netip.AddrFrom4([4]byte(b[2:])), netip.AddrFrom4([4]byte(b[10:]))}, true
	case kind == optionSourceRoute && len(b) >= 2:
		p.salvages, p.left = int(be.Uint16(b)>>6&0xf), int(b[1]&0x3f)
		p.route, ok = addresses(b[2:], maxRoute)
	default:
		ok = kind > optionError && kind != optionSourceRoute
	}
	return ok
}

func addresses(b []byte, most int) (list []netip.Addr, ok bool) {
	for ; len(b) >= 4; b = b[4:] {
		list = append(list, netip.AddrFrom4([4]byte(b)))
	}
	return list, len(b) == 0 && len(list) <= most
}

func (p packet) marshal() []byte {
	var options []byte
	add := func(kind byte, fixed []byte, list ...netip.Addr) {
		options = append(append(options, kind, byte(len(fixed)+4*len(list))), fixed...)
		for _, a := range list {
			options = append(options, a.AsSlice()...)
		}
	}
	if r := p.request; r != nil {
		add(optionRequest, append(be.AppendUint16(nil, r.id), r.target.AsSlice()...), r.record...)
	}
	if p.reply != nil {
		add(optionReply, []byte{0}, p.reply...)
	}
	if e := p.broken; e != nil {
		add(optionError, []byte{nodeUnreachable, 0}, e.from, p.destination(), e.unreachable)
	}
	if len(p.route) > 0 {
		add(optionSourceRoute, be.AppendUint16(nil, uint16(p.salvages<<6|p.left)), p.route...)
	}
	return assemble(p.header, protocolDSR, be.AppendUint16([]byte{p.header[9], 0}, uint16(len(options))), options, p.payload)
}

// plain returns the packet without DSR.
func (p packet) plain() []byte { return assemble(p.header, p.header[9], p.payload) }

// assemble gives a header its protocol, its length and its checksum.
func assemble(header []byte, protocol byte, parts ...[]byte) []byte {
	b := slices.Concat(header, slices.Concat(parts...))
	b[9], b[10], b[11] = protocol, 0, 0
	be.PutUint16(b[2:], uint16(len(b)))
	var sum uint32
	for word := range slices.Chunk(b[:len(header)], 2) {
		sum += uint32(be.Uint16(word))
	}
	sum = sum>>16 + sum&0xffff
	be.PutUint16(b[10:], ^uint16(sum+sum>>16))
	return b
}
