// Package fprog gives a classic BPF program the form that the kernel takes.
package fprog

import (
	"unsafe"

	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"
)

// Of shares the program's memory. The program must not be empty.
func Of(program []bpf.RawInstruction) *unix.SockFprog {
	return &unix.SockFprog{Len: uint16(len(program)), Filter: (*unix.SockFilter)(unsafe.Pointer(&program[0]))}
}
