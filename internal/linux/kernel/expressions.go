package kernel

import (
	"net"
	"net/netip"
	"slices"

	"github.com/google/nftables"
	"github.com/google/nftables/binaryutil"
	"github.com/google/nftables/expr"
)

// This file has the small pieces that our rules are made of.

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

func rule(c *batch, chain *nftables.Chain, parts ...[]expr.Any) {
	addRule(c, chain, slices.Concat(parts...)...)
}

func addRule(c *batch, chain *nftables.Chain, exprs ...expr.Any) {
	c.AddRule(&nftables.Rule{Table: chain.Table, Chain: chain, Exprs: exprs})
}

func mask(bits uint32) expr.Any {
	return &expr.Bitwise{SourceRegister: 1, DestRegister: 1, Len: 4, Mask: binaryutil.NativeEndian.PutUint32(bits), Xor: make([]byte, 4)}
}

func marked(bits uint32) []expr.Any { return hasMark(bits, bits) }

func hasMark(bits, value uint32) []expr.Any {
	return hasBits(&expr.Meta{Key: expr.MetaKeyMARK, Register: 1}, bits, value)
}

// hasBits matches some bits of the word that an expression has loaded.
func hasBits(loaded expr.Any, bits, value uint32) []expr.Any {
	return []expr.Any{loaded, mask(bits), compare(expr.CmpOpEq, binaryutil.NativeEndian.PutUint32(value)...)}
}
