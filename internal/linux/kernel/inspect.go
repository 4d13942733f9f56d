package kernel

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"github.com/google/nftables/xt"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/linux/routes"
)

// try has the kernel check one rule, in a table that the same batch deletes again. No packet can meet it.
func (t *Table) try(exprs ...expr.Any) error {
	table := t.conn.AddTable(&nftables.Table{Name: TableName + "_trial", Family: nftables.TableFamilyIPv4})
	addRule(t.conn, t.conn.AddChain(&nftables.Chain{Table: table, Name: "trial"}), exprs...)
	t.conn.DelTable(table)
	return t.conn.commit()
}

// TryQueueing reports whether this kernel can hold packets. It changes nothing.
func (t *Table) TryQueueing() error {
	queue, err := OpenQueue(func(QueuedPacket) {})
	if err != nil {
		return err
	}
	queue.Close()
	if !slices.ContainsFunc(queueStatements(queue.Number()), func(statement expr.Any) bool { return t.try(statement) == nil }) {
		return errNoStatement
	}
	return nil
}

// TryCopying reports whether it can number and copy them.
func (t *Table) TryCopying() error {
	return t.try(
		&expr.Limit{Type: expr.LimitTypePkts, Rate: NumberRate, Unit: expr.LimitTimeSecond},
		&expr.Numgen{Register: 1, Type: unix.NFT_NG_INCREMENTAL, Modulus: 2},
		&expr.Dup{RegAddr: 1, RegDev: 1, IsRegDevSet: true})
}

// Firewall is what others have in nftables that bears on ulfra. Each entry names a table, and a chain or a flow table.
type Firewall struct {
	HasOurs    bool
	FlowTables []string
	Marks      []string // that set or test our bits
	Queues     []string // that feed a queue which may be ours
}

var familyNames = map[nftables.TableFamily]string{
	nftables.TableFamilyIPv4: "ip", nftables.TableFamilyIPv6: "ip6", nftables.TableFamilyINet: "inet",
}

// Firewall reads the rules. A rule that the library cannot read is passed over.
func (t *Table) Firewall() (f Firewall, err error) {
	tables, err := t.conn.ListTables()
	chains, err2 := t.conn.ListChains()
	for _, table := range tables {
		family, isIP := familyNames[table.Family]
		f.HasOurs = f.HasOurs || table.Name == TableName
		if !isIP || table.Name == TableName {
			continue
		}
		flows, _ := t.conn.ListFlowtables(table) // a kernel may have none
		for _, flow := range flows {
			f.FlowTables = append(f.FlowTables, fmt.Sprint(family, " ", table.Name, " ", flow.Name))
		}
		for _, chain := range chains {
			if chain.Table.Name != table.Name || chain.Table.Family != table.Family {
				continue
			}
			name, uses := fmt.Sprint(family, " ", table.Name, " ", chain.Name), usage{}
			rules, _ := t.conn.GetRules(table, chain)
			for _, r := range rules {
				uses.read(r.Exprs)
			}
			if uses.marks {
				f.Marks = append(f.Marks, name)
			}
			if uses.queue {
				f.Queues = append(f.Queues, name)
			}
		}
	}
	return f, errors.Join(err, err2)
}

// Offloads reports whether any flow table may take flows past our table.
func (t *Table) Offloads() bool {
	tables, _ := t.conn.ListTables() // it is asked again
	return slices.ContainsFunc(tables, func(table *nftables.Table) bool {
		flows, _ := t.conn.ListFlowtables(table) // a kernel may have none
		return len(flows) > 0
	})
}

type usage struct{ marks, queue bool }

// hasOurMarks knows the marks that would be taken for ours: that of a bypass, and that of a numbered packet.
func hasOurMarks(value []byte) bool {
	if len(value) < 4 {
		return false
	}
	mark := binary.NativeEndian.Uint32(value)
	return mark&mesh.MarkMask == mesh.BypassMark || mark&numberedMask == markNumbered
}

func (u *usage) read(exprs []expr.Any) {
	isMark, sets := false, false // of the value that was last loaded
	ours := func(first, count uint16) bool {
		return first <= lastQueue && int(first)+int(max(count, 1)) > firstQueue
	}
	for _, e := range exprs {
		switch e := e.(type) {
		case *expr.Meta:
			u.marks = u.marks || (e.Key == expr.MetaKeyMARK && e.SourceRegister && sets)
			isMark, sets = e.Key == expr.MetaKeyMARK, false
		case *expr.Payload, *expr.Ct:
			isMark, sets = false, false
		case *expr.Immediate:
			sets = hasOurMarks(e.Data)
		case *expr.Bitwise:
			sets = hasOurMarks(e.Xor)
		case *expr.Cmp:
			u.marks = u.marks || (isMark && hasOurMarks(e.Data))
		case *expr.Queue:
			u.queue = u.queue || ours(e.Num, e.Total)
		case *expr.Target:
			if info, ok := e.Info.(*xt.Unknown); ok && len(*info) >= 4 {
				u.marks = u.marks || (e.Name == "MARK" && hasOurMarks(*info))
				u.queue = u.queue || (e.Name == "NFQUEUE" && ours(binary.NativeEndian.Uint16(*info), binary.NativeEndian.Uint16((*info)[2:])))
			}
		}
	}
}

// ClashingRules returns the priorities of others' routing rules that test our marks, or lead to our tables.
func ClashingRules() (priorities []int) {
	rules, _ := netlink.RuleList(netlink.FAMILY_ALL) // a kernel may have no rules
	for _, r := range rules {
		if routes.Clashes(r) {
			priorities = append(priorities, r.Priority)
		}
	}
	return slices.Compact(slices.Sorted(slices.Values(priorities)))
}

// Neighbours returns those of an interface whose hardware address the kernel has.
func Neighbours(iface int) (found []Neighbour) {
	entries, _ := netlink.NeighList(iface, netlink.FAMILY_ALL)
	w := Watcher{Interfaces: []int{iface}, Neighbour: func(n Neighbour) {
		if !n.Failed {
			found = append(found, n)
		}
	}}
	for _, n := range entries {
		w.neighbourChanged(n)
	}
	return found
}

// Addresses returns an interface's own.
func Addresses(iface int) (own []netip.Addr) {
	addresses, _ := netlink.AddrList(&netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: iface}}, netlink.FAMILY_ALL)
	for _, a := range addresses {
		own = append(own, toAddr(a.IP))
	}
	return own
}
