package airflag

import (
	"slices"

	"github.com/cilium/ebpf/asm"
	"golang.org/x/sys/unix"

	"github.com/ulfra/ulfra/internal/linux/bpf/bpfload"
)

// Offsets in struct __sk_buff, in the frame, and on the stack.
const (
	skbMark, skbProtocol      = 8, 16
	frameFlags, frameChecksum = 14 + 6, 14 + 10
	scratch                   = -8
)

// Of the header's flags and fragment offset.
const (
	reserved = 0x8000
	fragment = 0x3fff
)

// These registers outlast a call.
const skb, flags = asm.R6, asm.R7

const done = "done"

func arriving(mark uint32) asm.Instructions {
	return program(flip(reserved), asm.Instructions{
		asm.LoadMem(asm.R2, skb, skbMark, asm.Word),
		asm.Or.Imm32(asm.R2, int32(mark)),
		asm.StoreMem(skb, skbMark, asm.R2, asm.Word),
	})
}

// leaving sheds the mark, which a tunnel would pass on to its own packet.
func leaving(mark, mask uint32) asm.Instructions {
	return program(asm.Instructions{
		asm.LoadMem(asm.R2, skb, skbMark, asm.Word),
		asm.Mov.Reg(asm.R3, asm.R2),
		asm.And.Imm32(asm.R3, int32(mask)),
		asm.JNE.Imm(asm.R3, int32(mark), done),
		asm.Xor.Reg32(asm.R2, asm.R3),
		asm.StoreMem(skb, skbMark, asm.R2, asm.Word),
	}, flip(0))
}

// program always passes the packet to whatever comes next.
func program(first, second asm.Instructions) asm.Instructions {
	const next = -1
	return slices.Concat(asm.Instructions{asm.Mov.Reg(skb, asm.R1)}, first, second,
		asm.Instructions{asm.Mov.Imm(asm.R0, next).WithSymbol(done), asm.Return()})
}

// flip changes the flag of a whole IPv4 packet that has it as given. With any other packet, the program is done.
func flip(from uint16) asm.Instructions {
	return slices.Concat(
		asm.Instructions{
			asm.LoadMem(asm.R2, skb, skbProtocol, asm.Word),
			asm.JNE.Imm(asm.R2, bpfload.OnWire(unix.ETH_P_IP), done),
			// Without CAP_PERFMON, a helper may be given only stack that has been written.
			asm.StoreImm(asm.RFP, scratch, 0, asm.Word),
		},
		moveFlags(asm.FnSkbLoadBytes),
		asm.Instructions{
			asm.LoadMem(flags, asm.RFP, scratch, asm.Half),
			asm.Mov.Reg(asm.R2, flags),
			asm.And.Imm(asm.R2, bpfload.OnWire(reserved|fragment)),
			asm.JNE.Imm(asm.R2, bpfload.OnWire(from), done),

			asm.Mov.Reg(asm.R1, skb),
			asm.Mov.Imm(asm.R2, frameChecksum),
			asm.Mov.Reg(asm.R3, flags),
			asm.Mov.Reg(asm.R4, flags),
			asm.Xor.Imm(asm.R4, bpfload.OnWire(reserved)),
			asm.StoreMem(asm.RFP, scratch, asm.R4, asm.Half),
			asm.Mov.Imm(asm.R5, 2),
			asm.FnL3CsumReplace.Call(),
			asm.JNE.Imm(asm.R0, 0, done),
		},
		moveFlags(asm.FnSkbStoreBytes))
}

// moveFlags copies the field between the frame and the stack.
func moveFlags(helper asm.BuiltinFunc) asm.Instructions {
	return asm.Instructions{
		asm.Mov.Reg(asm.R1, skb),
		asm.Mov.Imm(asm.R2, frameFlags),
		asm.Mov.Reg(asm.R3, asm.RFP),
		asm.Add.Imm(asm.R3, scratch),
		asm.Mov.Imm(asm.R4, 2),
		asm.Mov.Imm(asm.R5, 0),
		helper.Call(),
		asm.JNE.Imm(asm.R0, 0, done),
	}
}
