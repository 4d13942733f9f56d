package kernel

import (
	"encoding/binary"
	"net/netip"
	"time"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"github.com/google/nftables/xt"
	"golang.org/x/sys/unix"

	"github.com/ulfra/ulfra/internal/ippacket"
	"github.com/ulfra/ulfra/internal/kernel/routes"
	"github.com/ulfra/ulfra/internal/mesh"
)

// TableName is the name of our nftables table, in the ip and ip6 families.
const TableName = "ulfra"

// Our mark bits. A released packet sheds them in our output chain, and the
// change makes the kernel route it afresh.
const (
	MarkReleased = 0x08000000
	// MarkResent is for a failed frame. It has been through NAT already, so
	// connection tracking must not see it again.
	MarkResent = MarkReleased | mesh.PassMark
	// markNumbered stands in for the header's reserved bit: see inMark.
	markNumbered = 0x01000000
)

// Timeouts of the sets that the packet path writes. They keep the kernel's own
// limit of 65,535 elements: a stated size would be allocated at once, and
// walked every second.
const (
	passTimeout = 500 * time.Millisecond
	usedTimeout = 2 * time.Second
)

// Identity is this node's interfaces in the mesh, and its IPv4 addresses there.
type Identity struct {
	Interfaces []int
	Addresses  []netip.Addr
}

// family is our table for one version of IP.
type family struct {
	table              *nftables.Table
	destination        *expr.Payload
	hold, tracked      rangeSet
	pass, used         *nftables.Set
	bypassed, fastPath *nftables.Set
}

func newFamily(ipv6 bool) *family {
	f := &family{
		table:       &nftables.Table{Name: TableName, Family: nftables.TableFamilyIPv4},
		destination: &expr.Payload{DestRegister: 1, Base: expr.PayloadBaseNetworkHeader, Offset: offsetDestination, Len: 4},
	}
	key := nftables.TypeIPAddr
	if ipv6 {
		f.table.Family, f.destination.Offset, f.destination.Len, key = nftables.TableFamilyIPv6, 24, 16, nftables.TypeIP6Addr
	}
	f.hold.Set = &nftables.Set{Table: f.table, Name: "hold", KeyType: key, Interval: true}
	f.tracked.Set = &nftables.Set{Table: f.table, Name: "tracked", KeyType: key, Interval: true}
	f.pass = &nftables.Set{Table: f.table, Name: "pass", KeyType: key, Dynamic: true, HasTimeout: true, Timeout: passTimeout}
	f.used = &nftables.Set{Table: f.table, Name: "used", KeyType: key, Dynamic: true, HasTimeout: true, Timeout: usedTimeout}
	f.bypassed = &nftables.Set{Table: f.table, Name: "bypassed", KeyType: key, HasTimeout: true}
	f.fastPath = &nftables.Set{Table: f.table, Name: "fast_path", KeyType: key, Size: maxFastPath}
	return f
}

// build adds the sets and chains. A packet on a healthy route meets one hash lookup, in
// fast_path, if its destination is busy, and otherwise a second, in pass. The rest is
// decided twice a second for each destination:
//
//	prerouting: saddr ours: jump returned; daddr @fast_path accept; daddr @pass accept; goto decide
//	output:     released: unmark, accept; marked to pass: accept; the same two; for one hop: accept; goto decide
//	decide:     daddr @hold queue; daddr @bypassed mark, accept; daddr @tracked update @used; add @pass
//
// Forwarded packets are queued before routing, because one queued after it
// vanishes if its route is replaced meanwhile. Both hooks come after
// destination NAT, and output comes after the firewall.
func (f *family) build(c *batch, queue expr.Any, own Identity) error {
	for _, set := range []*nftables.Set{f.hold.Set, f.tracked.Set, f.pass, f.used, f.bypassed, f.fastPath} {
		if err := c.AddSet(set, nil); err != nil {
			return err
		}
	}
	in := func(s *nftables.Set) expr.Any { return &expr.Lookup{SourceRegister: 1, SetName: s.Name, SetID: s.ID} }
	note := func(s *nftables.Set) expr.Any {
		return &expr.Dynset{SrcRegKey: 1, SetName: s.Name, SetID: s.ID, Operation: unix.NFT_DYNSET_OP_UPDATE}
	}
	accept := &expr.Verdict{Kind: expr.VerdictAccept}

	decide := c.AddChain(&nftables.Chain{Table: f.table, Name: "decide"})
	addRule(c, decide, f.destination, in(f.hold.Set), queue)
	rule(c, decide, []expr.Any{f.destination, in(f.bypassed), note(f.used)}, setMark(routes.BypassMark, routes.BypassMark), verdict(expr.VerdictAccept))
	addRule(c, decide, f.destination, in(f.tracked.Set), note(f.used))
	addRule(c, decide, f.destination, note(f.pass))

	prerouting := f.hook(c, "prerouting", nftables.ChainTypeFilter, nftables.ChainHookPrerouting, 110)
	if f.table.Family == nftables.TableFamilyIPv4 {
		f.buildReturns(c, prerouting, queue, own)
	}
	output := f.hook(c, "output", nftables.ChainTypeRoute, nftables.ChainHookOutput, 110)
	addRule(c, output, append(marked(MarkReleased),
		&expr.Meta{Key: expr.MetaKeyMARK, Register: 1}, mask(^uint32(MarkResent)),
		&expr.Meta{Key: expr.MetaKeyMARK, Register: 1, SourceRegister: true}, accept)...)
	addRule(c, output, append(marked(mesh.PassMark), accept)...)
	for _, chain := range []*nftables.Chain{prerouting, output} {
		addRule(c, chain, f.destination, in(f.fastPath), accept)
		addRule(c, chain, f.destination, in(f.pass), accept)
		if chain == output {
			f.buildOneHop(c, chain)
		}
		addRule(c, chain, &expr.Verdict{Kind: expr.VerdictGoto, Chain: decide.Name})
	}
	return nil
}

// buildOneHop lets a routing daemon's messages to a neighbour pass. They test
// the link, and must neither wait nor go round it.
func (f *family) buildOneHop(c *batch, output *nftables.Chain) {
	class, ttlAt := field(offsetClass, []byte{0xfc}, expr.CmpOpEq, ippacket.NetworkControl), uint32(offsetTTL)
	if f.table.Family == nftables.TableFamilyIPv6 {
		class, ttlAt = field(0, []byte{0x0f, 0xc0}, expr.CmpOpEq, ippacket.NetworkControl>>4, 0), 7
	}
	for _, ttl := range []byte{1, 255} {
		rule(c, output, class, []expr.Any{load(1, ttlAt, 1), compare(expr.CmpOpEq, ttl)}, verdict(expr.VerdictAccept))
	}
}

// buildReturns queues the packets of ours that a relay hands back. The kernel would
// drop them, unless accept_local let every neighbour pass for this node.
func (f *family) buildReturns(c *batch, prerouting *nftables.Chain, queue expr.Any, own Identity) {
	returned := c.AddChain(&nftables.Chain{Table: f.table, Name: "returned"})
	for _, iface := range own.Interfaces {
		rule(c, returned, onInterface(expr.MetaKeyIIF, expr.CmpOpEq, iface),
			[]expr.Any{&expr.Meta{Key: expr.MetaKeyPKTTYPE, Register: 1}, compare(expr.CmpOpEq, unix.PACKET_HOST), queue})
	}
	for _, address := range own.Addresses {
		rule(c, prerouting, []expr.Any{load(1, offsetSource, 4), compare(expr.CmpOpEq, address.AsSlice()...)}, jump(returned))
	}
}

// buildUntracking comes before reassembly too, which would keep a lone fragment.
func (f *family) buildUntracking(c *batch) {
	chain := f.hook(c, "untrack", nftables.ChainTypeFilter, nftables.ChainHookOutput, -450)
	addRule(c, chain, append(marked(MarkResent), &expr.Notrack{})...)
}

func (f *family) hook(c *batch, name string, kind nftables.ChainType, hook *nftables.ChainHook, priority nftables.ChainPriority) *nftables.Chain {
	return c.AddChain(&nftables.Chain{Table: f.table, Name: name, Type: kind, Hooknum: hook, Priority: &priority})
}

// queueStatements are the two ways to queue; a kernel may have either. Both let
// packets pass when no daemon listens.
func queueStatements(number uint16) []expr.Any {
	const bypass = 1
	info := make(xt.Unknown, 8) // struct xt_NFQ_info_v3, padded
	for i, field := range []uint16{number, 1, bypass} {
		binary.NativeEndian.PutUint16(info[2*i:], field)
	}
	return []expr.Any{
		&expr.Queue{Num: number, Flag: expr.QueueFlagBypass},
		&expr.Target{Name: "NFQUEUE", Rev: 3, Info: &info},
	}
}
