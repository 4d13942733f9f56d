package wire

import (
	"unsafe"

	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"
)

// Program gives a classic BPF program the form that the kernel takes, and shares its memory. The program must not be empty.
func Program(program []bpf.RawInstruction) *unix.SockFprog {
	return &unix.SockFprog{Len: uint16(len(program)), Filter: (*unix.SockFilter)(unsafe.Pointer(&program[0]))}
}
