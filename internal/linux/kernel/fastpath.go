package kernel

import (
	"errors"
	"net/netip"

	"github.com/google/nftables"

	"github.com/ulfra/ulfra/internal/core/fib"
)

// maxFastPath is the size of the set of busy destinations. A set that only we
// write, and whose size is known, costs a packet half as much as one that packets write.
const maxFastPath = 256

// reconsider makes each destination's next packet meet all the rules.
func (t *Table) reconsider() error {
	for _, f := range t.families {
		t.conn.FlushSet(f.fastPath)
		t.conn.FlushSet(f.seen)
	}
	return t.conn.commit()
}

// fillFastPath copies the destinations that have had a packet since reconsider into the fast-path set, unless
// some flow to them is held, bypassed or expedited. Their packets skip the rules until the next reconsider.
func (t *Table) fillFastPath(filter fib.Filter) error {
	special := map[netip.Addr]bool{}
	for _, s := range filter.Selectors {
		special[s.Destination] = true
	}
	for _, o := range t.bypasses {
		special[o.Prefix.Addr()] = true
	}
	for _, h := range t.expedited {
		special[h.Destination] = true
	}
	for _, f := range t.families {
		if !f.isUsed {
			continue
		}
		seen, err := t.conn.GetSetElements(f.seen)
		if err != nil {
			return err
		}
		var busy []nftables.SetElement
		for _, e := range seen {
			if address, _ := netip.AddrFromSlice(e.Key); !special[address] && len(busy) < maxFastPath {
				busy = append(busy, nftables.SetElement{Key: e.Key})
			}
		}
		if len(busy) > 0 {
			if err := errors.Join(t.conn.SetAddElements(f.fastPath, busy), t.conn.commit()); err != nil {
				return err
			}
		}
	}
	return nil
}
