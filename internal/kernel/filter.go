package kernel

import (
	"errors"
	"net/netip"
	"slices"

	"github.com/ulfra/ulfra/internal/fib"
)

// Set makes the table do what the filter says, and sends the kernel only what differs.
// The hold comes first, since packets wait for it.
func (t *Table) Set(f fib.Filter) (err error) {
	for _, family := range t.families {
		err = errors.Join(err, t.replace(family, &family.hold, f.Hold), t.replace(family, &family.tracked, f.Tracked))
	}
	if t.flows != nil && !f.Flows.Equal(t.has.Flows) {
		err = errors.Join(err, t.steer(f.Flows))
	}
	if t.copying != nil && t.copying.Duplicates && !slices.Equal(f.Duplicates, t.has.Duplicates) {
		err = errors.Join(err, t.duplicate(f.Duplicates))
	}
	switch {
	case f.FastPath == t.has.FastPath:
	case f.FastPath:
		err = errors.Join(err, t.fillFastPath())
	default:
		err = errors.Join(err, t.reconsider(t.families...))
	}
	t.has = fib.Filter{FastPath: f.FastPath, Duplicates: f.Duplicates, Flows: f.Flows}
	return err
}

// Used returns the tracked destinations that were lately sent a packet.
func (t *Table) Used() (used []netip.Addr, err error) {
	for _, f := range t.families {
		elements, err := t.conn.GetSetElements(f.used)
		if err != nil {
			return nil, err
		}
		for _, e := range elements {
			if address, ok := netip.AddrFromSlice(e.Key); ok {
				used = append(used, address)
			}
		}
	}
	return used, nil
}
