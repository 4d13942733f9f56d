package kernel

import (
	"errors"
	"slices"

	"github.com/google/nftables"

	"github.com/ulfra/ulfra/salvage"
)

// rangeSet is an interval set, with what the kernel has in it.
type rangeSet struct {
	*nftables.Set
	ranges []salvage.Range
}

// Hold sets the destinations whose packets go to the queue.
func (t *Table) Hold(ranges []salvage.Range) (err error) {
	for _, f := range t.families {
		err = errors.Join(err, t.replace(f, &f.hold, ranges))
	}
	return err
}

// Track sets the destinations whose use is noted.
func (t *Table) Track(ranges []salvage.Range) (err error) {
	for _, f := range t.families {
		err = errors.Join(err, t.replace(f, &f.tracked, ranges))
	}
	return err
}

// replace takes sorted ranges that neither overlap nor touch.
func (t *Table) replace(f *family, set *rangeSet, ranges []salvage.Range) (err error) {
	ranges = slices.DeleteFunc(slices.Clone(ranges), func(r salvage.Range) bool { return r.First.BitLen() != int(f.destination.Len)*8 })
	if slices.Equal(ranges, set.ranges) {
		return nil
	}
	var elements []nftables.SetElement
	for _, r := range ranges {
		elements = append(elements, nftables.SetElement{Key: r.First.AsSlice()})
		if end := r.Last.Next(); end.IsValid() {
			elements = append(elements, nftables.SetElement{Key: end.AsSlice(), IntervalEnd: true})
		}
	}
	t.conn.FlushSet(set.Set)
	for part := range slices.Chunk(elements, 1024) { // an attribute holds 64 KiB
		err = errors.Join(err, t.conn.SetAddElements(set.Set, part))
	}
	if err = errors.Join(err, t.commit()); err != nil {
		return err
	}
	old := set.ranges
	if set.ranges = ranges; covers(old, ranges) {
		return nil
	}
	// A batch of its own: until the first is in force, packets refill pass by the old rules.
	t.conn.FlushSet(f.pass)
	return t.commit()
}

// covers reports whether every address of inner is in outer.
func covers(outer, inner []salvage.Range) bool {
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
