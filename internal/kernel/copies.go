package kernel

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"

	"github.com/google/nftables"
	"github.com/google/nftables/binaryutil"
	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"

	"github.com/ulfra/ulfra/internal/multipath"
	"github.com/ulfra/ulfra/plugin"
)

// Copying describes the rules that make copies of IPv4 packets, and drop them again.
type Copying struct {
	MTU       int
	NumberAll bool    // every packet into the mesh is numbered, and not only those that fork
	Forks     bool    // Fork will be called
	Classes   []uint8 // DSCPs
}

// copying is our chains for it.
type copying struct {
	Copying
	flag                                    numberFlag
	gate, copies, number, forks, classForks *nftables.Chain
}

// Offsets in the IPv4 header.
const (
	offsetClass       = 1
	offsetLength      = 2
	offsetID          = 4
	offsetFragment    = 6
	offsetTTL         = 8
	offsetSource      = 12
	offsetDestination = 16
	offsetChecksum    = 10
)

func load(register, offset, length uint32) expr.Any {
	return &expr.Payload{DestRegister: register, Base: expr.PayloadBaseNetworkHeader, Offset: offset, Len: length}
}

func store(register, offset, length uint32) expr.Any {
	return &expr.Payload{
		OperationType: expr.PayloadWrite, SourceRegister: register, Base: expr.PayloadBaseNetworkHeader, Offset: offset, Len: length,
		CsumType: expr.CsumTypeInet, CsumOffset: offsetChecksum,
	}
}

func bitwise(and, xor []byte) expr.Any {
	return &expr.Bitwise{SourceRegister: 1, DestRegister: 1, Len: uint32(len(and)), Mask: and, Xor: xor}
}

func compare(op expr.CmpOp, data ...byte) expr.Any { return &expr.Cmp{Op: op, Register: 1, Data: data} }

// field matches a header field under a mask.
func field(offset uint32, mask []byte, op expr.CmpOp, value ...byte) []expr.Any {
	return []expr.Any{load(1, offset, uint32(len(mask))), bitwise(mask, make([]byte, len(mask))), compare(op, value...)}
}

func inPrefix(offset uint32, p netip.Prefix) []expr.Any {
	return field(offset, net.CIDRMask(p.Bits(), 32), expr.CmpOpEq, p.Addr().AsSlice()...)
}

func isProtocol(protocol byte) []expr.Any {
	return []expr.Any{&expr.Meta{Key: expr.MetaKeyL4PROTO, Register: 1}, compare(expr.CmpOpEq, protocol)}
}

func onInterface(side expr.MetaKey, op expr.CmpOp, iface int) []expr.Any {
	return []expr.Any{&expr.Meta{Key: side, Register: 1}, compare(op, binaryutil.NativeEndian.PutUint32(uint32(iface))...)}
}

func setMark(bits, mark uint32) []expr.Any {
	native := binaryutil.NativeEndian.PutUint32
	return []expr.Any{
		&expr.Meta{Key: expr.MetaKeyMARK, Register: 1}, bitwise(native(^bits), native(mark)),
		&expr.Meta{Key: expr.MetaKeyMARK, Register: 1, SourceRegister: true},
	}
}

func verdict(kind expr.VerdictKind) []expr.Any { return []expr.Any{&expr.Verdict{Kind: kind}} }

func jump(to *nftables.Chain) []expr.Any {
	return []expr.Any{&expr.Verdict{Kind: expr.VerdictJump, Chain: to.Name}}
}

func goTo(to *nftables.Chain) []expr.Any {
	return []expr.Any{&expr.Verdict{Kind: expr.VerdictGoto, Chain: to.Name}}
}

func rule(c *nftables.Conn, chain *nftables.Chain, parts ...[]expr.Any) {
	addRule(c, chain, slices.Concat(parts...)...)
}

// memory is a set of the packets that have been seen. Besides the number, its key
// has a word of the transport header, since two nodes may number one pair's packets.
type memory struct {
	*nftables.Set
	key []expr.Any
}

func newMemory(table *nftables.Table, name string, byTTL bool) memory {
	const first = unix.NFT_REG32_00
	types := []nftables.SetDatatype{nftables.TypeIPAddr, nftables.TypeIPAddr, nftables.TypeInetService, nftables.TypeMark}
	key := []expr.Any{
		load(first, offsetSource, 4), load(first+1, offsetDestination, 4), load(first+2, offsetID, 2),
		&expr.Payload{DestRegister: first + 3, Base: expr.PayloadBaseTransportHeader, Offset: 4, Len: 4},
	}
	if byTTL {
		types, key = append(types, nftables.TypeInetProto), append(key, load(first+4, offsetTTL, 1))
	}
	return memory{&nftables.Set{Table: table, Name: name, KeyType: nftables.MustConcatSetType(types...), Dynamic: true, HasTimeout: true, Timeout: remembered}, key}
}

func (m memory) dropSeen() []expr.Any {
	return slices.Concat(m.key, []expr.Any{&expr.Lookup{SourceRegister: unix.NFT_REG32_00, SetName: m.Name, SetID: m.ID}}, verdict(expr.VerdictDrop))
}

func (m memory) add() []expr.Any {
	return slices.Concat(m.key, []expr.Any{&expr.Dynset{SrcRegKey: unix.NFT_REG32_00, SetName: m.Name, SetID: m.ID, Operation: unix.NFT_DYNSET_OP_ADD}})
}

// EnableCopying adds the rules to the table that Install has made:
//
//	prerouting:  numbered: drop if in joined, else add
//	input:       numbered: drop if in delivered, else add, and clear the flag
//	postrouting: numbered, or for a destination that forks: goto copies
//	copies:      leaving the mesh: drop if in delivered; forks; leaving: add, and clear the flag
//
// The key of joined has the TTL, so a packet that a repair sends back over a
// node is not taken for a copy. Copies are made after the firewall and NAT.
func (t *Table) EnableCopying(settings Copying) error {
	if err := t.chooseFlag(); err != nil {
		return err
	}
	f, c := t.families[0], t.conn
	chain := func(name string) *nftables.Chain { return c.AddChain(&nftables.Chain{Table: f.table, Name: name}) }
	gate := f.hook(c, "postrouting", nftables.ChainTypeFilter, nftables.ChainHookPostrouting, 200)
	k := &copying{settings, t.flag, gate, chain("copies"), chain("number"), chain("forks"), chain("class_forks")}
	joined, delivered := newMemory(f.table, "joined", true), newMemory(f.table, "delivered", false)
	if err := errors.Join(c.AddSet(joined.Set, nil), c.AddSet(delivered.Set, nil)); err != nil {
		return err
	}
	k.buildNumbering(c)

	join := chain("join")
	rule(c, join, joined.dropSeen())
	rule(c, join, joined.add())
	c.InsertRule(&nftables.Rule{Table: f.table, Chain: &nftables.Chain{Name: "prerouting"}, Exprs: slices.Concat(k.flag.isSet(), jump(join))})
	leave := chain("leave")
	rule(c, leave, delivered.add())
	rule(c, leave, k.flag.set(false))
	input := f.hook(c, "input", nftables.ChainTypeFilter, nftables.ChainHookInput, -10)
	rule(c, input, k.flag.isSet(), delivered.dropSeen())
	rule(c, input, k.flag.isSet(), jump(leave))

	post, leaving := k.copies, k.flag.isSet()
	for _, iface := range t.own.Interfaces {
		if leaving = append(leaving, onInterface(expr.MetaKeyOIF, expr.CmpOpNeq, iface)...); k.NumberAll {
			rule(c, post, onInterface(expr.MetaKeyOIF, expr.CmpOpEq, iface), jump(k.number))
		}
	}
	rule(c, post, leaving, delivered.dropSeen())
	if k.Forks {
		for _, class := range k.Classes {
			rule(c, post, field(offsetClass, []byte{0xfc}, expr.CmpOpEq, class<<2), jump(k.classForks))
		}
		rule(c, post, jump(k.forks))
		// One that no packet reaches shows whether the kernel has the statement.
		k.addFork(c, chain("trial"), multipath.Fork{Entry: nowhere, Prefix: nowhere})
	}
	rule(c, post, leaving, jump(leave))
	k.buildGate(c, nil)
	if err := t.commit(); err != nil {
		t.forgetFlag()
		return fmt.Errorf("this kernel's nftables cannot number or copy packets: it needs nft_numgen, nft_limit and nft_dup_ipv4 (OpenWrt: install kmod-nft-dup-inet): %w", err)
	}
	t.copying = k
	return nil
}

// buildGate is all that a packet meets that has nothing to do with copies.
func (k *copying) buildGate(c *nftables.Conn, forks []multipath.Fork) {
	if c.FlushChain(k.gate); k.NumberAll {
		rule(c, k.gate, goTo(k.copies))
		return
	}
	rule(c, k.gate, k.flag.isSet(), goTo(k.copies))
	for i, f := range forks {
		if i == 0 || f.Prefix != forks[i-1].Prefix {
			rule(c, k.gate, inPrefix(offsetDestination, f.Prefix), goTo(k.copies))
		}
	}
}

var nowhere = netip.PrefixFrom(netip.IPv4Unspecified(), 32)

// addFork marks the copy, which goes through the output hook, so that it is not held and rerouted.
func (k *copying) addFork(c *nftables.Conn, chain *nftables.Chain, f multipath.Fork) {
	match := slices.Concat(inPrefix(offsetDestination, f.Prefix), inPrefix(offsetSource, f.Entry))
	rule(c, chain, match, jump(k.number))
	via := [4]byte{}
	copy(via[:], f.Via.Address.AsSlice())
	rule(c, chain, match, k.flag.isSet(), []expr.Any{&expr.Meta{Key: expr.MetaKeyMARK, Register: 1}, mask(plugin.PassMark), compare(expr.CmpOpEq, 0, 0, 0, 0)},
		setMark(plugin.PassMark, plugin.PassMark), []expr.Any{
			&expr.Immediate{Register: 1, Data: via[:]}, &expr.Immediate{Register: 2, Data: binaryutil.NativeEndian.PutUint32(uint32(f.Via.Interface))},
			&expr.Dup{RegAddr: 1, RegDev: 2, IsRegDevSet: true},
		}, setMark(plugin.PassMark, 0))
}

// Fork replaces the places that copies go to.
func (t *Table) Fork(forks []multipath.Fork) error {
	k := t.copying
	forks = slices.DeleteFunc(slices.Clone(forks), func(f multipath.Fork) bool { return f.ClassOnly && len(k.Classes) == 0 })
	k.buildGate(t.conn, forks)
	t.conn.FlushChain(k.forks)
	t.conn.FlushChain(k.classForks)
	for _, f := range forks {
		if f.ClassOnly {
			k.addFork(t.conn, k.classForks, f)
		} else {
			k.addFork(t.conn, k.forks, f)
		}
	}
	return t.commit()
}
