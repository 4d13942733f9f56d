package kernel

import (
	"slices"
	"time"

	"github.com/google/nftables"

	"github.com/ulfra/ulfra/internal/core/fib"
)

// MarkBypassed sets the flows whose packets are marked for the bypasses' routing table, each until its bypass ends.
func (t *Table) MarkBypassed(now time.Time, bypasses []fib.Override) error {
	if slices.Equal(bypasses, t.bypasses) {
		return nil
	}
	t.bypasses = bypasses
	return t.writeBypassed(now)
}

func (t *Table) writeBypassed(now time.Time) error {
	for _, f := range t.families {
		var elements []nftables.SetElement
		for _, o := range t.bypasses {
			if destination := o.Prefix.Addr(); f.has(destination) {
				elements = append(elements,
					nftables.SetElement{Key: append(destination.AsSlice(), o.From.AsSlice()...), Timeout: max(o.Until.Sub(now), leastTimeout)})
			}
		}
		t.setGates(f, f.isOpen || len(t.bypasses) > 0)
		t.conn.FlushSet(f.bypassed)
		if len(elements) > 0 {
			if err := t.conn.SetAddElements(f.bypassed, elements); err != nil {
				return err
			}
		}
	}
	if err := t.conn.commit(); err != nil {
		return err
	}
	return t.reconsider()
}
