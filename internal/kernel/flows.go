package kernel

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/florianl/go-nfqueue/v2"
	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"

	"github.com/ulfra/ulfra/internal/balance"
)

const (
	// FlowLease is how long a flow's packets are queued unless Steer is called
	// again, so that a daemon that hangs stalls it no longer.
	FlowLease = time.Second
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

func newFlowChain(c *nftables.Conn, table *nftables.Table, name string, hook *nftables.ChainHook, priority nftables.ChainPriority) flowChain {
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
	err := t.commit()
	chain.hooked = err == nil
	return err
}

// OpenFlowQueue binds the queue of balanced flows. Like OpenQueue, it passes on packets from another goroutine.
func OpenFlowQueue(mesh []int, mtu int, take func(balance.Packet)) (*Queue, error) {
	return openQueue(func(a nfqueue.Attribute) {
		p := balance.Packet{ID: *a.PacketID}
		if a.Payload != nil {
			p.Data = *a.Payload
		}
		if a.InDev != nil {
			p.From.Interface = int(*a.InDev)
		}
		if a.HwAddr != nil {
			copy(p.From.MAC[:], *a.HwAddr)
		}
		p.Arriving = a.OutDev == nil && slices.Contains(mesh, p.From.Interface)
		p.Leaving = a.OutDev != nil && slices.Contains(mesh, int(*a.OutDev)) && len(p.Data) <= mtu
		take(p)
	})
}

// Settle lets the passed packets of a flow queue go on, and ends the taken ones.
// It fails only if the socket is closed, which ends them all.
func (q *Queue) Settle(passed, taken []uint32) {
	for _, id := range passed {
		_ = q.nf.SetVerdict(id, nfqueue.NfAccept)
	}
	for _, id := range taken {
		_ = q.nf.SetVerdict(id, nfqueue.NfDrop)
	}
}

// EnableBalancing adds two empty chains to the tables that Install has made. Steer fills them:
//
//	leave, after the firewall and NAT:  TCP: count in metered; if in leaving, queue
//	arrive, before both:                TCP: if in arriving, queue
func (t *Table) EnableBalancing(queue uint16) error {
	t.flows = nil
	for _, f := range t.families {
		r := &flowRules{
			queue: queueStatements(queue)[t.statement], size: int(f.destination.Len),
			leave:  newFlowChain(t.conn, f.table, "leave_balanced", nftables.ChainHookPostrouting, 250),
			arrive: newFlowChain(t.conn, f.table, "arrive_balanced", nftables.ChainHookPrerouting, -350),
		}
		r.key = []expr.Any{load(unix.NFT_REG32_00, f.destination.Offset-f.destination.Len, f.destination.Len), load(unix.NFT_REG32_00+f.destination.Len/4, f.destination.Offset, f.destination.Len)}
		pairs := nftables.MustConcatSetType(f.used.KeyType, f.used.KeyType)
		r.metered = &nftables.Set{Table: f.table, Name: "metered", KeyType: pairs, Dynamic: true, HasTimeout: true, Timeout: meterTimeout, Size: maxMetered}
		r.leaving = &nftables.Set{Table: f.table, Name: "leaving", KeyType: pairs, HasTimeout: true, Timeout: FlowLease}
		r.arriving = &nftables.Set{Table: f.table, Name: "arriving", KeyType: pairs, HasTimeout: true, Timeout: FlowLease}
		if err := errors.Join(t.conn.AddSet(r.metered, nil), t.conn.AddSet(r.leaving, nil), t.conn.AddSet(r.arriving, nil)); err != nil {
			return err
		}
		t.flows = append(t.flows, r)
	}
	// Rules that are made once show whether the kernel has all that they need.
	if err := t.fill(true, balance.Plan{}); err != nil {
		return fmt.Errorf("this kernel's nftables cannot count the bytes of a flow: %w", err)
	}
	return t.fill(false, balance.Plan{})
}

// Steer says whether flows are metered, and which are queued.
func (t *Table) Steer(metering bool, plan balance.Plan) error {
	err := t.fill(metering, plan)
	for _, r := range t.flows {
		err = errors.Join(err, t.hookUp(&r.leave, metering || len(plan.Leaving) > 0), t.hookUp(&r.arrive, len(plan.Arriving) > 0))
	}
	return err
}

func (t *Table) fill(metering bool, plan balance.Plan) (err error) {
	c := t.conn
	tcp := isProtocol(unix.IPPROTO_TCP)
	for _, r := range t.flows {
		c.FlushChain(r.leave.Chain)
		c.FlushChain(r.arrive.Chain)
		if metering {
			rule(c, r.leave.Chain, tcp, []expr.Any{
				&expr.Meta{Key: expr.MetaKeyLEN, Register: 1}, &expr.Byteorder{SourceRegister: 1, DestRegister: 1, Op: expr.ByteorderHton, Len: 4, Size: 4},
				compare(expr.CmpOpGte, binary.BigEndian.AppendUint32(nil, leastMetered)...),
			}, r.key, []expr.Any{&expr.Dynset{
				SrcRegKey: unix.NFT_REG32_00, SetName: r.metered.Name, SetID: r.metered.ID, Operation: unix.NFT_DYNSET_OP_UPDATE, Exprs: []expr.Any{&expr.Counter{}},
			}})
		}
		err = errors.Join(err, r.queueFlows(c, r.leave.Chain, tcp, r.leaving, plan.Leaving), r.queueFlows(c, r.arrive.Chain, tcp, r.arriving, plan.Arriving))
	}
	return errors.Join(err, t.commit())
}

func (r *flowRules) queueFlows(c *nftables.Conn, chain *nftables.Chain, tcp []expr.Any, set *nftables.Set, flows []balance.Flow) error {
	var elements []nftables.SetElement
	for _, f := range flows {
		if f.Source.BitLen() == 8*r.size {
			elements = append(elements, nftables.SetElement{Key: append(f.Source.AsSlice(), f.Destination.AsSlice()...)})
		}
	}
	if c.FlushSet(set); len(elements) == 0 {
		return nil
	}
	rule(c, chain, tcp, r.key, []expr.Any{&expr.Lookup{SourceRegister: unix.NFT_REG32_00, SetName: set.Name, SetID: set.ID}, r.queue})
	return c.SetAddElements(set, elements)
}

// Metered returns the bytes of each TCP flow that has lately left, since it was first seen.
func (t *Table) Metered() (map[balance.Flow]uint64, error) {
	bytes := map[balance.Flow]uint64{}
	for _, r := range t.flows {
		elements, err := t.conn.GetSetElements(r.metered)
		if err != nil {
			return nil, err
		}
		for _, e := range elements {
			if e.Counter != nil && len(e.Key) == 2*r.size {
				source, _ := netip.AddrFromSlice(e.Key[:r.size])
				destination, _ := netip.AddrFromSlice(e.Key[r.size:])
				bytes[balance.Flow{Source: source, Destination: destination}] = e.Counter.Bytes
			}
		}
	}
	return bytes, nil
}
