package kernel

import (
	"math"
	"slices"

	"github.com/ulfra/ulfra/internal/base/mesh"
)

// A mark is its owner's, whatever its bits. So our own copies are told by their priority, and a mark is only ever borrowed.

// tag is the priority of a copy. No queue gives these a meaning.
type tag uint32

const (
	tagReleased tag = 0x756c0000
	// tagResent is for a failed frame. It has been through NAT already, so connection tracking must not see it again.
	tagResent tag = 0x756c0010
)

const (
	// A local packet is routed afresh if its mark changes in our output chain. So it is given one
	// of these for the moment of its verdict, and the chain gives it back its own.
	returnMark     = 0x08756c00
	maxReturnMarks = 16
	// markNumbered stands in for the header's reserved bit: see inMark.
	markNumbered = 0x01000000
	// numberedMask leaves out the bits that a numbered packet may have too. A mark with any other high bit is not ours.
	numberedMask = 0xff000000 &^ (mesh.PassMark | mesh.BypassMark)
)

// ReturnMark returns the mark with which a local packet is to repeat our output chain, so that it leaves it with the one given.
func (t *Table) ReturnMark(ipv6 bool, mark uint32) (uint32, error) {
	at := slices.IndexFunc(t.families, func(f *family) bool { return (f.size == 16) == ipv6 })
	if at < 0 {
		return 0, errNoStatement
	}
	f := t.families[at]
	if i := slices.Index(f.marks, mark); i >= 0 {
		return returnMark + uint32(i), nil
	}
	// The kernel carries a verdict out at once, so no packet still has an old one.
	if len(f.marks) == maxReturnMarks {
		f.marks = nil
		t.conn.FlushChain(f.restore)
	}
	borrowed := returnMark + uint32(len(f.marks))
	rule(t.conn, f.restore, hasMark(math.MaxUint32, borrowed), setMark(math.MaxUint32, mark), accept)
	if err := t.conn.commit(); err != nil {
		return 0, err
	}
	f.marks = append(f.marks, mark)
	return borrowed, nil
}
