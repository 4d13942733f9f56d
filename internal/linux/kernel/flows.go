package kernel

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"time"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"

	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/core/fib"
)

const (
	// maxMetered bounds the flows whose bytes are counted, and leastMetered keeps ACKs out.
	maxMetered   = 256
	leastMetered = 256
	meterTimeout = 2 * time.Second
)

// flowRules are our chains and sets for balancing, in one family.
type flowRules struct {
	key                        []expr.Any
	queue                      expr.Any
	leave, arrive              flowChain
	metered, leaving, arriving *nftables.Set
	size                       int // of an address
}

// flowChain gets its hook when it is first used, since even an empty one slows every
// packet. The hook then stays, since removing one drops every queued packet.
type flowChain struct {
	*nftables.Chain
	entry  *nftables.Chain
	hooked bool
}

func newFlowChain(c *batch, table *nftables.Table, name string, hook *nftables.ChainHook, priority nftables.ChainPriority) flowChain {
	return flowChain{
		Chain: c.AddChain(&nftables.Chain{Table: table, Name: name}),
		entry: &nftables.Chain{Table: table, Name: name + "_hook", Type: nftables.ChainTypeFilter, Hooknum: hook, Priority: &priority},
	}
}

func (t *Table) hookUp(chain *flowChain, used bool) error {
	if chain.hooked || !used {
		return nil
	}
	addRule(t.conn, t.conn.AddChain(chain.entry), &expr.Verdict{Kind: expr.VerdictGoto, Chain: chain.Name})
	err := t.conn.commit()
	chain.hooked = err == nil
	return err
}

// EnableBalancing adds two empty chains to the tables that Install has made. A filter fills them:
//
//	leave, after the firewall and NAT:  TCP: count in metered; if in leaving, queue
//	arrive, before both:                TCP: if in arriving, queue
func (t *Table) EnableBalancing(queue uint16) error {
	return t.extend(func() error { return t.buildBalancing(queue) })
}

func (t *Table) buildBalancing(queue uint16) error {
	t.flows = nil
	for _, f := range t.families {
		r := &flowRules{
			queue: queueStatements(queue)[t.statement], size: int(f.size),
			leave:  newFlowChain(t.conn, f.table, "leave_balanced", nftables.ChainHookPostrouting, 250),
			arrive: newFlowChain(t.conn, f.table, "arrive_balanced", nftables.ChainHookPrerouting, -350),
		}
		r.key = []expr.Any{load(first, f.destinationAt()-f.size, f.size), load(first+f.words(1), f.destinationAt(), f.size)}
		pairs := nftables.MustConcatSetType(f.seen.KeyType, f.seen.KeyType)
		r.metered = &nftables.Set{
			Table: f.table, Name: "metered", KeyType: pairs, Dynamic: true, HasTimeout: true, Timeout: meterTimeout, Size: maxMetered,
		}
		r.leaving = &nftables.Set{Table: f.table, Name: "leaving", KeyType: pairs, HasTimeout: true, Timeout: fib.FlowLease}
		r.arriving = &nftables.Set{Table: f.table, Name: "arriving", KeyType: pairs, HasTimeout: true, Timeout: fib.FlowLease}
		if err := errors.Join(t.conn.AddSet(r.metered, nil), t.conn.AddSet(r.leaving, nil), t.conn.AddSet(r.arriving, nil)); err != nil {
			return err
		}
		t.flows = append(t.flows, r)
	}
	// Rules that are made once show whether the kernel has all that they need.
	if err := t.fill(fib.FlowRules{Metered: true}); err != nil {
		t.flows = nil
		return fmt.Errorf("this kernel's nftables cannot count the bytes of a flow: %w", err)
	}
	return t.fill(fib.FlowRules{})
}

func (t *Table) steer(plan fib.FlowRules) error {
	err := t.fill(plan)
	for _, r := range t.flows {
		err = errors.Join(err, t.hookUp(&r.leave, plan.Metered || len(plan.Leaving) > 0), t.hookUp(&r.arrive, len(plan.Arriving) > 0))
	}
	return err
}

func (t *Table) fill(plan fib.FlowRules) (err error) {
	c := t.conn
	tcp := isProtocol(unix.IPPROTO_TCP)
	for _, r := range t.flows {
		c.FlushChain(r.leave.Chain)
		c.FlushChain(r.arrive.Chain)
		if plan.Metered {
			rule(c, r.leave.Chain, tcp, []expr.Any{
				&expr.Meta{Key: expr.MetaKeyLEN, Register: 1},
				&expr.Byteorder{SourceRegister: 1, DestRegister: 1, Op: expr.ByteorderHton, Len: 4, Size: 4},
				compare(expr.CmpOpGte, binary.BigEndian.AppendUint32(nil, leastMetered)...),
			}, r.key, []expr.Any{&expr.Dynset{
				SrcRegKey: unix.NFT_REG32_00, SetName: r.metered.Name, SetID: r.metered.ID,
				Operation: unix.NFT_DYNSET_OP_UPDATE, Exprs: []expr.Any{&expr.Counter{}},
			}})
		}
		err = errors.Join(err, r.queueFlows(c, r.leave.Chain, tcp, r.leaving, plan.Leaving),
			r.queueFlows(c, r.arrive.Chain, tcp, r.arriving, plan.Arriving))
	}
	return errors.Join(err, t.conn.commit())
}

func (r *flowRules) queueFlows(c *batch, chain *nftables.Chain, tcp []expr.Any, set *nftables.Set, flows []mesh.Flow) error {
	var elements []nftables.SetElement
	for _, f := range flows {
		if f.Source.BitLen() == 8*r.size {
			elements = append(elements, nftables.SetElement{Key: append(f.Source.AsSlice(), f.Destination.AsSlice()...)})
		}
	}
	c.FlushSet(set)
	if len(elements) == 0 {
		return nil
	}
	rule(c, chain, tcp, r.key, []expr.Any{&expr.Lookup{SourceRegister: unix.NFT_REG32_00, SetName: set.Name, SetID: set.ID}, r.queue})
	return c.SetAddElements(set, elements)
}

// Metered returns the bytes of each TCP flow that has lately left, since it was first seen.
func (t *Table) Metered() (map[mesh.Flow]uint64, error) {
	bytes := map[mesh.Flow]uint64{}
	for _, r := range t.flows {
		elements, err := t.conn.GetSetElements(r.metered)
		if err != nil {
			return nil, err
		}
		for _, e := range elements {
			if e.Counter != nil && len(e.Key) == 2*r.size {
				source, _ := netip.AddrFromSlice(e.Key[:r.size])
				destination, _ := netip.AddrFromSlice(e.Key[r.size:])
				bytes[mesh.Flow{Source: source, Destination: destination}] = e.Counter.Bytes
			}
		}
	}
	return bytes, nil
}
