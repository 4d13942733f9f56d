package kernel

import (
	"cmp"
	"errors"
	"net/netip"
	"slices"
	"time"

	"github.com/google/nftables"

	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/core/fib"
	"github.com/ulfra/ulfra/internal/proto/ippacket"
)

// Set makes the table do what the filter says, and sends the kernel only what differs.
// The hold comes first, since packets wait for it.
func (t *Table) Set(now time.Time, f fib.Filter) error {
	grown := t.isNew || !isSubset(f.Selectors, t.has.Selectors) || !isSubset(f.Hops, t.has.Hops) ||
		!isSubset(f.Destinations, t.has.Destinations) || !isSubset(f.Diversions, t.has.Diversions)
	var err error
	for _, family := range t.families {
		err = errors.Join(err, t.writeHolds(now, family, f))
	}
	err = errors.Join(err, t.conn.commit())
	for _, family := range t.families {
		unrouted, err1 := t.replace(family, &family.unrouted, f.Unrouted)
		early, err2 := t.replace(family, &family.early, f.Early)
		grown, err = grown || unrouted || early, errors.Join(err, err1, err2)
	}
	// A batch of its own: until the first is in force, packets are seen by the old rules.
	if grown || (t.has.FastPath && !f.FastPath) {
		err = errors.Join(err, t.reconsider())
	}
	if t.flows != nil && !f.Flows.Equal(t.has.Flows) {
		err = errors.Join(err, t.steer(f.Flows))
	}
	if t.copying != nil && t.copying.Duplicates && !slices.Equal(f.Duplicates, t.has.Duplicates) {
		err = errors.Join(err, t.duplicate(f.Duplicates))
	}
	if f.FastPath && !t.has.FastPath {
		err = errors.Join(err, t.fillFastPath(f))
	}
	t.has, t.isNew = f, false
	return err
}

func isSubset[T comparable](some, all []T) bool {
	if slices.Equal(some, all) {
		return true
	}
	known := make(map[T]bool, len(all))
	for _, item := range all {
		known[item] = true
	}
	return !slices.ContainsFunc(some, func(item T) bool { return !known[item] })
}

// writeHolds adds to the batch.
func (t *Table) writeHolds(now time.Time, f *family, wanted fib.Filter) (err error) {
	one := func(address netip.Addr, key []byte, timeout time.Duration) []nftables.SetElement {
		if !f.has(address) {
			return nil
		}
		return []nftables.SetElement{{Key: key, Timeout: timeout}}
	}
	err = errors.Join(
		refill(t, f.held, wanted.Selectors, t.has.Selectors,
			func(s fib.Selector) []nftables.SetElement { return one(s.Destination, flowKey(s), 0) }),
		refill(t, f.awaited, wanted.Destinations, t.has.Destinations, func(a netip.Addr) []nftables.SetElement { return one(a, a.AsSlice(), 0) }),
		refill(t, f.troubled, wanted.Hops, t.has.Hops, func(h mesh.Hop) []nftables.SetElement {
			return one(h.Address, append(word(h.Interface), h.Address.AsSlice()...), 0)
		}),
		refill(t, f.diverted, wanted.Diversions, t.has.Diversions, func(d fib.Diversion) []nftables.SetElement {
			return one(d.Destination, flowKey(d.Selector), max(d.Until.Sub(now), leastTimeout))
		}),
		refill(t, f.lease, []fib.Lease{wanted.Lease}, []fib.Lease{t.has.Lease}, func(l fib.Lease) []nftables.SetElement {
			return []nftables.SetElement{{Key: []byte{byte(f.table.Family)}, Timeout: max(l.For, leastTimeout)}}
		}))
	t.setGates(f, len(wanted.Selectors)+len(wanted.Early)+len(t.bypasses) > 0)
	return err
}

// leastTimeout is one tick of any kernel. Less would count as no timeout at all.
const leastTimeout = 10 * time.Millisecond

// refill replaces a set's elements, if the items that they are made from have changed.
func refill[T comparable](t *Table, set *nftables.Set, items, old []T, elementsOf func(T) []nftables.SetElement) (err error) {
	if !t.isNew && slices.Equal(items, old) {
		return nil
	}
	var elements []nftables.SetElement
	for _, item := range items {
		elements = append(elements, elementsOf(item)...)
	}
	if t.isNew || slices.ContainsFunc(old, func(item T) bool { return elementsOf(item) != nil }) {
		t.conn.FlushSet(set)
	}
	for part := range slices.Chunk(elements, 512) { // an attribute holds 64 KiB
		err = errors.Join(err, t.conn.SetAddElements(set, part))
	}
	return err
}

func (t *Table) setGates(f *family, open bool) {
	for _, g := range f.gates {
		if open && !f.isOpen {
			rule(t.conn, g.Chain, goTo(g.behind))
		} else if !open && f.isOpen {
			t.conn.FlushChain(g.Chain)
		}
	}
	f.isOpen = open
}

// Used returns the flows that have lately left by a mesh interface, the longest ago first. Their hops have no interface.
func (t *Table) Used() (used []fib.Traffic, err error) {
	for _, f := range t.families {
		elements, err := t.conn.GetSetElements(f.used)
		if err != nil {
			return nil, err
		}
		f.isUsed = len(elements) > 0
		slices.SortFunc(elements, func(a, b nftables.SetElement) int { return cmp.Compare(a.Expires, b.Expires) })
		for _, e := range elements {
			if flow, ok := f.readUse(e.Key); ok {
				used = append(used, flow)
			}
		}
	}
	return used, nil
}

// IsVetted reports whether the firewall has lately let a released packet like this one out of an interface.
func (t *Table) IsVetted(packet []byte, out int) bool {
	h, err := ippacket.Parse(packet)
	if err != nil || h.LaterFragment || h.Length < h.Offset+4 {
		return false
	}
	key := slices.Concat(h.Destination.AsSlice(), h.Source.AsSlice(), word(out),
		[]byte{h.Protocol, 0, 0, 0}, packet[h.Offset+2:h.Offset+4], []byte{0, 0})
	return slices.ContainsFunc(t.families, func(f *family) bool { return f.has(h.Destination) && t.conn.hasElement(f.vetted, key) })
}
