package routes

import (
	"net/netip"
	"slices"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/core/fib"
)

func attribute(kind uint16, value []byte) []byte {
	b := append(native.AppendUint16(native.AppendUint16(nil, uint16(4+len(value))), kind), value...)
	return append(b, make([]byte, -len(b)&3)...)
}

func nextHop(iface uint32, gateway netip.Addr) []byte {
	via := attribute(unix.RTA_GATEWAY, gateway.AsSlice())
	return append(native.AppendUint32(append(native.AppendUint16(nil, uint16(8+len(via))), 0, 0), iface), via...)
}

var (
	from        = netip.MustParsePrefix("fd00:1::/48")
	left, right = netip.MustParseAddr("fe80::2"), netip.MustParseAddr("fe80::3")
	// sample is a default route from that prefix, in table 300, with two next hops.
	sample = slices.Concat([]byte{unix.AF_INET6, 0, 48, 0, unix.RT_TABLE_COMPAT, 42, 0, unix.RTN_UNICAST, 0, 0, 0, 0},
		attribute(unix.RTA_TABLE, native.AppendUint32(nil, 300)), attribute(unix.RTA_SRC, from.Addr().AsSlice()),
		attribute(unix.RTA_MULTIPATH, append(nextHop(5, left), nextHop(6, right)...)))
)

func TestARouteKeepsItsTableSourceAndHops(t *testing.T) {
	e, ok := ParseEntry(sample)
	if !ok || e.Prefix != fib.DefaultIPv6 || e.Scope != (fib.Scope{Table: 300, From: from}) || e.Protocol != 42 ||
		!slices.Equal(e.Hops, []mesh.Hop{{Interface: 5, Address: left}, {Interface: 6, Address: right}}) {
		t.Errorf("%+v", e)
	}
}

func FuzzParseEntry(f *testing.F) {
	f.Add(sample)
	f.Fuzz(func(t *testing.T, b []byte) {
		if e, ok := ParseEntry(b); ok && (!e.Prefix.IsValid() || e.Prefix != e.Prefix.Masked() || len(e.Hops) > len(b)/unix.SizeofRtNexthop) {
			t.Errorf("%+v", e)
		}
	})
}
