package driverhooks

import (
	"encoding/binary"

	"golang.org/x/net/bpf"

	"github.com/ulfra/ulfra/driverhooks/feedback"
	"github.com/ulfra/ulfra/internal/base/mesh"
)

// statusFilter keeps a healthy link's reports in the kernel. It passes failed
// frames, successes towards the watched neighbours (or towards all), and
// whatever is too odd to judge here, so that it gets parsed or counted.
func statusFilter(watched []mesh.MAC, all bool) []bpf.Instruction {
	pass, drop := bpf.RetConstant{Val: 1 << 16}, bpf.RetConstant{}
	var program []bpf.Instruction
	returnIf := func(load bpf.Instruction, test bpf.JumpTest, value uint32, verdict bpf.RetConstant) {
		program = append(program, load, bpf.JumpIf{Cond: test, Val: value, SkipFalse: 1}, verdict)
	}
	byteAt := func(offset uint32) bpf.Instruction { return bpf.LoadAbsolute{Off: offset, Size: 1} }

	// Radiotap's little-endian "present" word is loaded here in network order.
	const txFlags, rate, beforeTXFlags, extended = 0x00800000, 0x04000000, 0xff7f0000, 0x00000080
	present := bpf.LoadAbsolute{Off: 4, Size: 4}
	returnIf(bpf.LoadExtension{Num: bpf.ExtLen}, bpf.JumpLessThan, 12, pass)
	returnIf(byteAt(0), bpf.JumpNotEqual, 0, pass)
	returnIf(present, bpf.JumpBitsNotSet, txFlags, drop)
	if all || len(watched) > feedback.MaxWatched {
		return append(program, pass)
	}
	returnIf(present, bpf.JumpBitsSet, beforeTXFlags&^rate|extended, pass)
	returnIf(byteAt(3), bpf.JumpNotEqual, 0, pass) // a header of over 255 bytes

	// The TX flags are at 8, or at 10 after a rate.
	program = append(program, present, bpf.LoadConstant{Dst: bpf.RegX, Val: 8},
		bpf.JumpIf{Cond: bpf.JumpBitsSet, Val: rate, SkipFalse: 1}, bpf.LoadConstant{Dst: bpf.RegX, Val: 10})
	returnIf(bpf.LoadIndirect{Size: 1}, bpf.JumpBitsSet, 1, pass)

	// X becomes the header's length. The receiver is 4 bytes into the frame.
	program = append(program, byteAt(2), bpf.TAX{})
	for _, mac := range watched {
		program = append(program, bpf.LoadIndirect{Off: 4, Size: 4},
			bpf.JumpIf{Cond: bpf.JumpEqual, Val: binary.BigEndian.Uint32(mac[:]), SkipFalse: 3})
		returnIf(bpf.LoadIndirect{Off: 8, Size: 2}, bpf.JumpEqual, uint32(binary.BigEndian.Uint16(mac[4:])), pass)
	}
	return append(program, drop)
}
