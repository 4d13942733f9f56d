package kernel

import (
	"errors"

	"github.com/google/nftables"
)

// maxExpress is the size of the set of busy destinations. A set that only we
// write, and whose size is known, costs a packet half as much as one that packets write.
const maxExpress = 256

// BeginSample has every destination show afresh whether it is in use.
func (t *Table) BeginSample() error { return t.reconsider(t.families...) }

// reconsider makes each destination's next packet meet all the rules.
func (t *Table) reconsider(families ...*family) error {
	for _, f := range families {
		t.conn.FlushSet(f.express)
		t.conn.FlushSet(f.pass)
	}
	return t.commit()
}

// EndSample puts the destinations that have had a packet since on the quickest way, where their use is not noted.
func (t *Table) EndSample() error {
	for _, f := range t.families {
		seen, err := t.conn.GetSetElements(f.pass)
		if err != nil {
			return err
		}
		var busy []nftables.SetElement
		for _, e := range seen[:min(len(seen), maxExpress)] {
			busy = append(busy, nftables.SetElement{Key: e.Key})
		}
		if len(busy) > 0 {
			if err := errors.Join(t.conn.SetAddElements(f.express, busy), t.commit()); err != nil {
				return err
			}
		}
	}
	return nil
}
