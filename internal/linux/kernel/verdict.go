package kernel

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"net"
	"slices"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"
)

// This file follows an imagined packet through other programs' rules. It knows only the packet's
// interfaces, that it begins a connection, and perhaps its UDP port. So it names a chain only if that
// would stop every such packet: one rule that might accept some is enough to pass.

// Trial is such a packet, of IPv4. With no Out, it is for this node.
type Trial struct {
	In, Out *net.Interface
	UDPPort uint16 // zero for a packet of any kind
}

// outcome is what some rules do with it.
type outcome uint8

const (
	goesOn outcome = iota
	mayPass
	stopped
	returns
)

// maxJumps is the kernel's own limit.
const maxJumps = 16

// Stoppers returns the chains that would stop it, each as its family, table and name.
func (t *Table) Stoppers(trial Trial) (names []string) {
	hook := nftables.ChainHookForward
	if trial.Out == nil {
		hook = nftables.ChainHookInput
	}
	chains, _ := t.conn.ListChains() // Firewall gives the error
	for _, c := range chains {
		if family := c.Table.Family; c.Hooknum == nil || *c.Hooknum != *hook || c.Table.Name == TableName ||
			(family != nftables.TableFamilyIPv4 && family != nftables.TableFamilyINet) {
			continue
		}
		w := walk{t, c.Table, trial, map[string]outcome{}}
		if o := w.chain(c.Name, maxJumps); o == stopped || (o != mayPass && c.Policy != nil && *c.Policy == nftables.ChainPolicyDrop) {
			names = append(names, fmt.Sprint(familyNames[c.Table.Family], " ", c.Table.Name, " ", c.Name))
		}
	}
	return names
}

type walk struct {
	*Table
	table *nftables.Table
	Trial
	known map[string]outcome
}

func (w walk) chain(name string, jumps int) (o outcome) {
	if o, known := w.known[name]; known {
		return o
	}
	defer func() { w.known[name] = o }()
	rules, err := w.conn.GetRules(w.table, &nftables.Chain{Name: name})
	if err != nil || jumps == 0 {
		return mayPass
	}
	for _, r := range rules {
		switch o := w.rule(r.Exprs, jumps); o {
		case mayPass, stopped:
			return o
		case returns:
			return goesOn
		case goesOn:
		}
	}
	return goesOn
}

// rule lets one that holds only for some packets accept, and never stop.
func (w walk) rule(exprs []expr.Any, jumps int) outcome {
	var value []byte // nil if it is not known
	sure, isState := true, false
	for _, e := range exprs {
		matches := true
		switch e := e.(type) {
		case *expr.Meta, *expr.Ct, *expr.Payload:
			value = w.load(e)
			_, isState = e.(*expr.Ct)
		case *expr.Bitwise:
			for i := range min(len(value), len(e.Mask), len(e.Xor)) {
				value[i] = value[i]&e.Mask[i] ^ e.Xor[i]
			}
		case *expr.Cmp:
			known := value != nil && (e.Op == expr.CmpOpEq || e.Op == expr.CmpOpNeq)
			matches, sure = !known || bytes.HasPrefix(value, e.Data) == (e.Op == expr.CmpOpEq), sure && known
		case *expr.Lookup:
			if e.IsDestRegSet { // a map of verdicts, which for a connection's state seldom has one for a new one
				if isState && !w.has(e.SetName, value) {
					return goesOn
				}
				return mayPass
			}
			matches, sure = value == nil || w.has(e.SetName, value) != e.Invert, sure && value != nil
		case *expr.Counter, *expr.Log:
		case *expr.Reject:
			if sure {
				return stopped
			}
			return goesOn
		case *expr.Verdict:
			return w.verdict(e, sure, jumps)
		case *expr.Queue:
			return mayPass
		default:
			value, sure = nil, false
		}
		if !matches {
			return goesOn
		}
	}
	return goesOn
}

func (w walk) verdict(v *expr.Verdict, sure bool, jumps int) outcome {
	o := map[expr.VerdictKind]outcome{expr.VerdictAccept: mayPass, expr.VerdictDrop: stopped, expr.VerdictReturn: returns}[v.Kind]
	if v.Kind == expr.VerdictJump || v.Kind == expr.VerdictGoto {
		o = w.chain(v.Chain, jumps-1)
	}
	if v.Kind == expr.VerdictGoto && o == goesOn {
		o = returns
	}
	if o == stopped && !sure {
		return goesOn
	}
	if o == returns && !sure {
		return mayPass
	}
	return o
}

func (w walk) load(e expr.Any) []byte {
	const stateNew, portOffset = 8, 2
	name := func(iface *net.Interface) []byte {
		return append([]byte(iface.Name), make([]byte, unix.IFNAMSIZ)...)[:unix.IFNAMSIZ]
	}
	out := &net.Interface{}
	if w.Out != nil {
		out = w.Out
	}
	switch e := e.(type) {
	case *expr.Meta:
		values := map[expr.MetaKey][]byte{
			expr.MetaKeyIIFNAME: name(w.In), expr.MetaKeyOIFNAME: name(out), expr.MetaKeyNFPROTO: {unix.NFPROTO_IPV4},
			expr.MetaKeyIIF: binary.NativeEndian.AppendUint32(nil, uint32(w.In.Index)),
			expr.MetaKeyOIF: binary.NativeEndian.AppendUint32(nil, uint32(out.Index)),
		}
		if w.UDPPort != 0 {
			values[expr.MetaKeyL4PROTO] = []byte{unix.IPPROTO_UDP}
		}
		return values[e.Key]
	case *expr.Ct:
		if e.Key == expr.CtKeySTATE {
			return binary.NativeEndian.AppendUint32(nil, stateNew)
		}
		if e.Key == expr.CtKeySTATUS {
			return make([]byte, 4) // it is not one that a port's forwarding lets in
		}
	case *expr.Payload:
		if w.UDPPort != 0 && e.Base == expr.PayloadBaseTransportHeader && e.Offset == portOffset && e.Len == 2 {
			return binary.BigEndian.AppendUint16(nil, w.UDPPort)
		}
	}
	return nil
}

// has says so too of a set that it cannot read, or that has ranges.
func (w walk) has(name string, value []byte) bool {
	set, err := w.conn.GetSetByName(w.table, name)
	if err != nil || set.Interval || value == nil {
		return true
	}
	elements, err := w.conn.GetSetElements(set)
	return err != nil || slices.ContainsFunc(elements, func(e nftables.SetElement) bool { return bytes.Equal(e.Key, value) })
}

// StopsRelaying reports whether the firewall would stop all that comes in by one of the mesh's
// interfaces, whichever of them it is to leave by.
func (t *Table) StopsRelaying(in *net.Interface, outs []*net.Interface) bool {
	return !slices.ContainsFunc(outs, func(out *net.Interface) bool { return len(t.Stoppers(Trial{In: in, Out: out})) == 0 })
}
