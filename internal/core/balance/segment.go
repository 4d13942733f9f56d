package balance

import (
	"cmp"
	"encoding/binary"
	"errors"

	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/proto/ippacket"
)

func compareFlows(f, o mesh.Flow) int {
	return cmp.Or(f.Source.Compare(o.Source), f.Destination.Compare(o.Destination))
}

func isRoutable(f mesh.Flow) bool {
	return f.Source.IsGlobalUnicast() && f.Destination.IsGlobalUnicast() && !f.Source.Is4In6() && !f.Destination.Is4In6()
}

// TCP's flags.
const (
	fin = 1 << iota
	syn
	rst
)

// segment is what matters of a TCP packet. Its own numbers stand in for the paper's header.
type segment struct {
	mesh.Flow
	ports      uint32
	first, end uint32 // sequence numbers
	flags      uint8
	mark       uint32 // names it to a neighbour
	stamp      uint32 // TCP's timestamp, or zero
}

var errNotTCP = errors.New("no whole TCP packet")

func parseSegment(b []byte) (segment, error) {
	const leastHeader = 20
	h, err := ippacket.Parse(b)
	if err != nil {
		return segment{}, err
	}
	be, tcp := binary.BigEndian, b[h.Offset:h.Length]
	if h.Protocol != ippacket.TCP || ippacket.IsFragment(b) {
		return segment{}, errNotTCP
	}
	size := 0
	if len(tcp) >= leastHeader {
		size = int(tcp[12]>>4) * 4
	}
	if size < leastHeader || size > len(tcp) {
		return segment{}, ippacket.ErrMalformed
	}
	s := segment{
		Flow: mesh.Flow{Source: h.Source, Destination: h.Destination}, ports: be.Uint32(tcp), first: be.Uint32(tcp[4:]), flags: tcp[13],
	}
	s.end = s.first + uint32(len(tcp)-size) + uint32(s.flags&fin)
	s.mark = s.ports ^ s.end
	// RFC 7323, appendix A: where stacks put the option.
	if options := tcp[leastHeader:size]; len(options) >= 12 && be.Uint32(options) == 0x0101080a {
		s.stamp = be.Uint32(options[4:])
	}
	return s, nil
}

// bare packets, such as ACKs, have no place in the order (§5.3.1).
func (s segment) bare() bool { return s.flags&syn != 0 || (s.first == s.end && s.flags&rst == 0) }

// after compares numbers that wrap.
func after(a, b uint32) bool { return int32(a-b) > 0 }
