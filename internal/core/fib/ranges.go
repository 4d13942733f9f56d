package fib

import (
	"net/netip"
	"slices"
)

// Range is the addresses from First to Last, both included.
type Range struct{ First, Last netip.Addr }

// RangeOf returns the addresses of a prefix.
func RangeOf(p netip.Prefix) Range {
	b := p.Addr().AsSlice()
	for bit := p.Bits(); bit < len(b)*8; bit++ {
		b[bit/8] |= 0x80 >> (bit % 8)
	}
	last, _ := netip.AddrFromSlice(b)
	return Range{p.Addr(), last}
}

// Contains reports whether the address is in one of the ranges, which are sorted and do not overlap.
func Contains(ranges []Range, address netip.Addr) bool {
	at, _ := slices.BinarySearchFunc(ranges, address, func(r Range, a netip.Addr) int { return r.Last.Compare(a) })
	return at < len(ranges) && !address.Less(ranges[at].First)
}

// Cover returns the addresses of the prefixes, as ranges that neither overlap nor touch.
func Cover(prefixes []netip.Prefix) []Range {
	var ranges []Range
	for _, p := range slices.SortedFunc(slices.Values(prefixes), func(a, b netip.Prefix) int { return a.Addr().Compare(b.Addr()) }) {
		next, last := RangeOf(p), len(ranges)-1
		switch {
		case last < 0 || (ranges[last].Last.Less(next.First) && ranges[last].Last.Next() != next.First):
			ranges = append(ranges, next)
		case ranges[last].Last.Less(next.Last):
			ranges[last].Last = next.Last
		}
	}
	return ranges
}
