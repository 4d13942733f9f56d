package kernel

import (
	"errors"

	"github.com/google/nftables"
)

// maxFastPath is the size of the set of busy destinations. A set that only we
// write, and whose size is known, costs a packet half as much as one that packets write.
const maxFastPath = 256

// reconsider makes each destination's next packet meet all the rules.
func (t *Table) reconsider(families ...*family) error {
	for _, f := range families {
		t.conn.FlushSet(f.fastPath)
		t.conn.FlushSet(f.pass)
	}
	return t.conn.commit()
}

// fillFastPath copies the destinations that have had a packet since reconsider into the
// fast-path set. Their packets skip usage tracking until the next reconsider.
func (t *Table) fillFastPath() error {
	for _, f := range t.families {
		seen, err := t.conn.GetSetElements(f.pass)
		if err != nil {
			return err
		}
		var busy []nftables.SetElement
		for _, e := range seen[:min(len(seen), maxFastPath)] {
			busy = append(busy, nftables.SetElement{Key: e.Key})
		}
		if len(busy) > 0 {
			if err := errors.Join(t.conn.SetAddElements(f.fastPath, busy), t.conn.commit()); err != nil {
				return err
			}
		}
	}
	return nil
}
