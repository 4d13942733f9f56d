package routes

import (
	"encoding/binary"
	"iter"
	"net/netip"

	"golang.org/x/sys/unix"

	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/core/fib"
)

// Entry is a route as the kernel tells of it. We read it ourselves because package netlink
// drops the source prefix, and takes some kilobytes for each route of a large table.
type Entry struct {
	Prefix              netip.Prefix
	Scope               fib.Scope
	Table               uint32 // as the kernel numbers it
	Type, Protocol, TOS uint8
	Metric              uint32
	Source              netip.Addr
	Hops                []mesh.Hop // an address is invalid where there is no gateway
}

var native = binary.NativeEndian

// records yields each of a run of netlink records, whose first two bytes give its length.
func records(b []byte, header int) iter.Seq[[]byte] {
	return func(yield func([]byte) bool) {
		for len(b) >= header {
			length := int(native.Uint16(b))
			if length < header || length > len(b) || !yield(b[:length]) {
				return
			}
			b = b[min((length+3)&^3, len(b)):]
		}
	}
}

func attributes(b []byte) iter.Seq2[uint16, []byte] {
	return func(yield func(uint16, []byte) bool) {
		for a := range records(b, unix.SizeofRtAttr) {
			if !yield(native.Uint16(a[2:])&^unix.NLA_F_NESTED, a[unix.SizeofRtAttr:]) {
				return
			}
		}
	}
}

func address(b []byte) netip.Addr {
	a, _ := netip.AddrFromSlice(b)
	return a
}

func number(b []byte) uint32 {
	if len(b) < 4 {
		return 0
	}
	return native.Uint32(b)
}

// ParseEntry reads the body of a route message. It reports false for one that is not of IP.
func ParseEntry(b []byte) (e Entry, ok bool) {
	if len(b) < unix.SizeofRtMsg || (b[0] != unix.AF_INET && b[0] != unix.AF_INET6) {
		return e, false
	}
	destination := netip.IPv4Unspecified()
	if b[0] == unix.AF_INET6 {
		destination = netip.IPv6Unspecified()
	}
	e.TOS = b[3]
	e.Table = uint32(b[4])
	e.Protocol = b[5]
	e.Type = b[7]
	var only mesh.Hop
	for kind, value := range attributes(b[unix.SizeofRtMsg:]) {
		switch kind {
		case unix.RTA_DST:
			destination = address(value)
		case unix.RTA_SRC:
			e.Scope.From = netip.PrefixFrom(address(value), int(b[2])).Masked()
		case unix.RTA_TABLE:
			e.Table = number(value)
		case unix.RTA_PRIORITY:
			e.Metric = number(value)
		case unix.RTA_PREFSRC:
			e.Source = address(value)
		case unix.RTA_MULTIPATH:
			e.Hops = parseHops(value)
		default:
			readHop(&only, kind, value)
		}
	}
	if len(e.Hops) == 0 && only.Interface != 0 {
		e.Hops = []mesh.Hop{only}
	}
	if e.Table != unix.RT_TABLE_MAIN && e.Table != unix.RT_TABLE_LOCAL {
		e.Scope.Table = e.Table
	}
	e.Prefix = netip.PrefixFrom(destination, int(b[1])).Masked()
	return e, e.Prefix.IsValid()
}

func parseHops(b []byte) (hops []mesh.Hop) {
	for next := range records(b, unix.SizeofRtNexthop) {
		hop := mesh.Hop{Interface: int(int32(native.Uint32(next[4:])))}
		for kind, value := range attributes(next[unix.SizeofRtNexthop:]) {
			readHop(&hop, kind, value)
		}
		hops = append(hops, hop)
	}
	return hops
}

func readHop(hop *mesh.Hop, kind uint16, value []byte) {
	switch {
	case kind == unix.RTA_OIF:
		hop.Interface = int(int32(number(value)))
	case kind == unix.RTA_GATEWAY:
		hop.Address = address(value)
	case kind == unix.RTA_VIA && len(value) > 2:
		hop.Address = address(value[2:])
	}
}
