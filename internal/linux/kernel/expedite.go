package kernel

import (
	"errors"
	"slices"
	"time"

	"github.com/google/nftables"
	"github.com/google/nftables/binaryutil"
	"github.com/google/nftables/expr"

	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/core/fib"
)

// Expedite sets the destinations whose packets go in the radio's video queue. The kernel ends each by itself.
func (t *Table) Expedite(now time.Time, expedited []fib.Expedited) error {
	if slices.Equal(expedited, t.expedited) {
		return nil
	}
	t.expedited = expedited
	var err error
	for _, f := range t.families {
		t.conn.FlushSet(f.expedited)
		t.conn.FlushSet(f.fastPath)
		for _, h := range expedited {
			if f.has(h.Destination) {
				err = errors.Join(err,
					t.conn.SetAddElements(f.expedited,
						[]nftables.SetElement{{Key: h.Destination.AsSlice(), Timeout: max(h.Until.Sub(now), leastTimeout)}}))
			}
		}
	}
	return errors.Join(err, t.conn.commit())
}

// buildExpedite leaves alone a packet whose DSCP makes it video or voice already, or whose priority names a class of the operator's.
func (b builder) buildExpedite() *nftables.Chain {
	const kernelsOwn = 0xf // the priorities that it derives from the TOS field
	chain, isOrdinary := b.chain("expedite"), field(offsetClass, []byte{0x80}, expr.CmpOpEq, 0)
	if b.table.Family == nftables.TableFamilyIPv6 {
		isOrdinary = field(0, []byte{0x08}, expr.CmpOpEq, 0)
	}
	for _, unclassed := range [][]expr.Any{hasTag(^uint32(kernelsOwn), 0), isCopy()} {
		rule(b.c, chain, b.destination(), in(b.expedited), isOrdinary, unclassed, []expr.Any{
			&expr.Immediate{Register: 1, Data: binaryutil.NativeEndian.PutUint32(mesh.VideoPriority)},
			&expr.Meta{Key: expr.MetaKeyPRIORITY, Register: 1, SourceRegister: true},
		})
	}
	return chain
}
