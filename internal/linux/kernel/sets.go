package kernel

import (
	"errors"
	"net/netip"
	"slices"

	"github.com/google/nftables"

	"github.com/ulfra/ulfra/internal/core/fib"
)

// rangeSet is an interval set, with what the kernel has in it.
type rangeSet struct {
	*nftables.Set
	ranges  []fib.Range
	unknown bool // the kernel may have other ranges
}

// replace takes sorted ranges that neither overlap nor touch, and sends the kernel only what differs.
// It reports whether the set has gained an address.
func (t *Table) replace(f *family, set *rangeSet, ranges []fib.Range) (grown bool, err error) {
	ipv6, _ := slices.BinarySearchFunc(ranges, netip.IPv6Unspecified(), func(r fib.Range, a netip.Addr) int { return r.First.Compare(a) })
	if f.table.Family == nftables.TableFamilyIPv4 {
		ranges = ranges[:ipv6]
	} else {
		ranges = ranges[ipv6:]
	}
	removed, added := differences(set.ranges, ranges)
	if len(removed)+len(added) == 0 && !set.unknown {
		return false, nil
	}
	if set.unknown || errors.Join(eachPart(removed, set.Set, t.conn.SetDeleteElements),
		eachPart(added, set.Set, t.conn.SetAddElements), t.conn.commit()) != nil {
		// Some kernels see an overlap with an interval that the same batch deletes.
		t.conn.FlushSet(set.Set)
		if err := errors.Join(eachPart(ranges, set.Set, t.conn.SetAddElements), t.conn.commit()); err != nil {
			return false, err
		}
	}
	grown = set.unknown || !covers(removed, added)
	set.ranges, set.unknown = append(set.ranges[:0], ranges...), false
	return grown, nil
}

func differences(old, now []fib.Range) (removed, added []fib.Range) {
	for len(old) > 0 && len(now) > 0 {
		switch {
		case old[0] == now[0]:
			old, now = old[1:], now[1:]
		case now[0].First.Less(old[0].First):
			added, now = append(added, now[0]), now[1:]
		default:
			removed, old = append(removed, old[0]), old[1:]
		}
	}
	return append(removed, old...), append(added, now...)
}

func eachPart(ranges []fib.Range, set *nftables.Set, send func(*nftables.Set, []nftables.SetElement) error) (err error) {
	for part := range slices.Chunk(ranges, 512) { // an attribute holds 64 KiB
		var elements []nftables.SetElement
		for _, r := range part {
			elements = append(elements, nftables.SetElement{Key: r.First.AsSlice()})
			if end := r.Last.Next(); end.IsValid() {
				elements = append(elements, nftables.SetElement{Key: end.AsSlice(), IntervalEnd: true})
			}
		}
		err = errors.Join(err, send(set, elements))
	}
	return err
}

// covers reports whether every address of inner is in outer.
func covers(outer, inner []fib.Range) bool {
	for _, r := range inner {
		for len(outer) > 0 && outer[0].Last.Less(r.First) {
			outer = outer[1:]
		}
		if len(outer) == 0 || r.First.Less(outer[0].First) || outer[0].Last.Less(r.Last) {
			return false
		}
	}
	return true
}
