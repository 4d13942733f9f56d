package kernel

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/google/nftables"
	"github.com/google/nftables/binaryutil"
	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"

	"github.com/ulfra/ulfra/internal/base/mesh"
)

// Copying describes the rules that make copies of IPv4 packets, and drop them again.
type Copying struct {
	MTU        int
	NumberAll  bool    // every packet into the mesh is numbered, and not only those that are duplicated
	Duplicates bool    // a filter may name some
	Classes    []uint8 // DSCPs
}

// copying is our chains for it.
type copying struct {
	Copying
	flag                                              numberFlag
	gate, copies, number, duplicates, classDuplicates *nftables.Chain
}

// memory is a set of the packets that have been seen. Besides the number, its key
// has a word of the transport header, since two nodes may number one pair's packets.
type memory struct {
	*nftables.Set
	key []expr.Any
}

func newMemory(table *nftables.Table, name string, byTTL bool) memory {
	types := []nftables.SetDatatype{nftables.TypeIPAddr, nftables.TypeIPAddr, nftables.TypeInetService, nftables.TypeMark}
	key := []expr.Any{
		load(first, offsetSource, 4), load(first+1, offsetDestination, 4), load(first+2, offsetID, 2),
		&expr.Payload{DestRegister: first + 3, Base: expr.PayloadBaseTransportHeader, Offset: 4, Len: 4},
	}
	if byTTL {
		types, key = append(types, nftables.TypeInetProto), append(key, load(first+4, offsetTTL, 1))
	}
	return memory{&nftables.Set{
		Table: table, Name: name, KeyType: nftables.MustConcatSetType(types...), Dynamic: true, HasTimeout: true, Timeout: remembered,
	}, key}
}

func (m memory) dropSeen() []expr.Any {
	return slices.Concat(m.key, []expr.Any{&expr.Lookup{SourceRegister: unix.NFT_REG32_00, SetName: m.Name, SetID: m.ID}},
		verdict(expr.VerdictDrop))
}

func (m memory) add() []expr.Any {
	return slices.Concat(m.key,
		[]expr.Any{&expr.Dynset{SrcRegKey: unix.NFT_REG32_00, SetName: m.Name, SetID: m.ID, Operation: unix.NFT_DYNSET_OP_ADD}})
}

// EnableCopying adds the rules that number, copy and join packets to the table that Install has made.
func (t *Table) EnableCopying(settings Copying) error {
	return t.extend(func() error { return t.buildCopying(settings) })
}

// buildCopying adds these:
//
//	prerouting:  numbered: drop if in joined, else add
//	input:       numbered: drop if in delivered, else add, and clear the flag
//	postrouting: numbered, or for a destination that has duplicates: goto copies
//	copies:      leaving the mesh: drop if in delivered; duplicates; leaving: add, and clear the flag
//
// The key of joined has the TTL, so a packet that a repair sends back over a
// node is not taken for a copy. Copies are made after the firewall and NAT.
func (t *Table) buildCopying(settings Copying) error {
	if err := t.chooseFlag(); err != nil {
		return err
	}
	f, c := t.families[0], t.conn
	chain := func(name string) *nftables.Chain { return c.AddChain(&nftables.Chain{Table: f.table, Name: name}) }
	gate := f.hook(c, "postrouting", nftables.ChainTypeFilter, nftables.ChainHookPostrouting, 200)
	k := &copying{settings, t.flag, gate, chain("copies"), chain("number"), chain("duplicates"), chain("class_duplicates")}
	joined, delivered := newMemory(f.table, "joined", true), newMemory(f.table, "delivered", false)
	if err := errors.Join(c.AddSet(joined.Set, nil), c.AddSet(delivered.Set, nil)); err != nil {
		return err
	}
	k.buildNumbering(c)

	join := chain("join")
	rule(c, join, joined.dropSeen())
	rule(c, join, joined.add())
	c.InsertRule(&nftables.Rule{
		Table: f.table, Chain: &nftables.Chain{Table: f.table, Name: "prerouting"}, Exprs: slices.Concat(k.flag.isSet(), jump(join)),
	})
	leave := chain("leave")
	rule(c, leave, delivered.add())
	rule(c, leave, k.flag.set(false))
	input := f.hook(c, "input", nftables.ChainTypeFilter, nftables.ChainHookInput, -10)
	rule(c, input, k.flag.isSet(), delivered.dropSeen())
	rule(c, input, k.flag.isSet(), jump(leave))

	post, leaving := k.copies, k.flag.isSet()
	for _, iface := range t.interfaces {
		leaving = append(leaving, onInterface(expr.MetaKeyOIF, expr.CmpOpNeq, iface)...)
		if k.NumberAll {
			rule(c, post, onInterface(expr.MetaKeyOIF, expr.CmpOpEq, iface), jump(k.number))
		}
	}
	rule(c, post, leaving, delivered.dropSeen())
	if k.Duplicates {
		for _, class := range k.Classes {
			rule(c, post, field(offsetClass, []byte{0xfc}, expr.CmpOpEq, class<<2), jump(k.classDuplicates))
		}
		rule(c, post, jump(k.duplicates))
		// One that no packet reaches shows whether the kernel has the statement.
		k.addDuplicate(c, chain("trial"), mesh.Duplicate{Entry: nowhere, Prefix: nowhere})
	}
	rule(c, post, leaving, jump(leave))
	k.buildGate(c, nil)
	if err := t.conn.commit(); err != nil {
		t.forgetFlag()
		return fmt.Errorf("this kernel's nftables cannot number or copy packets: it needs nft_numgen, nft_limit and nft_dup_ipv4 (OpenWrt: install kmod-nft-dup-inet): %w", err)
	}
	t.copying = k
	return nil
}

// buildGate is all that a packet meets that has nothing to do with copies.
func (k *copying) buildGate(c *batch, duplicates []mesh.Duplicate) {
	c.FlushChain(k.gate)
	if k.NumberAll {
		rule(c, k.gate, goTo(k.copies))
		return
	}
	rule(c, k.gate, k.flag.isSet(), goTo(k.copies))
	for i, f := range duplicates {
		if i == 0 || f.Prefix != duplicates[i-1].Prefix {
			rule(c, k.gate, inPrefix(offsetDestination, f.Prefix), goTo(k.copies))
		}
	}
}

var nowhere = netip.PrefixFrom(netip.IPv4Unspecified(), 32)

// addDuplicate marks the copy, which goes through the output hook, so that it is not held and rerouted.
func (k *copying) addDuplicate(c *batch, chain *nftables.Chain, f mesh.Duplicate) {
	match := slices.Concat(inPrefix(offsetDestination, f.Prefix), inPrefix(offsetSource, f.Entry))
	rule(c, chain, match, jump(k.number))
	via := [4]byte{}
	copy(via[:], f.Via.Address.AsSlice())
	rule(c, chain, match, k.flag.isSet(), hasMark(mesh.PassMark, 0),
		setMark(mesh.PassMark, mesh.PassMark), []expr.Any{
			&expr.Immediate{Register: 1, Data: via[:]},
			&expr.Immediate{Register: 2, Data: binaryutil.NativeEndian.PutUint32(uint32(f.Via.Interface))},
			&expr.Dup{RegAddr: 1, RegDev: 2, IsRegDevSet: true},
		}, setMark(mesh.PassMark, 0))
}

// duplicate replaces the places that copies go to.
func (t *Table) duplicate(duplicates []mesh.Duplicate) error {
	k := t.copying
	duplicates = slices.DeleteFunc(slices.Clone(duplicates), func(f mesh.Duplicate) bool { return f.ClassOnly && len(k.Classes) == 0 })
	k.buildGate(t.conn, duplicates)
	t.conn.FlushChain(k.duplicates)
	t.conn.FlushChain(k.classDuplicates)
	for _, f := range duplicates {
		if f.ClassOnly {
			k.addDuplicate(t.conn, k.classDuplicates, f)
		} else {
			k.addDuplicate(t.conn, k.duplicates, f)
		}
	}
	return t.conn.commit()
}
