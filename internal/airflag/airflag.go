// Package airflag turns a bit of a packet's mark into the reserved flag of its
// IPv4 header as it leaves an interface, and the flag into the mark as it arrives.
// It is for kernels whose nftables may not write that flag, and needs tcx (Linux 6.6).
//
// The eBPF library's loader would add 1 MB to a router's ulfrad, so only its assembler is used.
package airflag

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"runtime"
	"unsafe"

	"github.com/cilium/ebpf/asm"
	"golang.org/x/sys/cpu"
	"golang.org/x/sys/unix"
)

// Links keep the programs attached. The kernel removes them with the process.
type Links []int

// Attach adds the programs to Ethernet-like interfaces. A packet has the mark only if it has no other bit of the mask.
func Attach(interfaces []int, mark, mask uint32) (Links, error) {
	var links Links
	for side, program := range map[uint32]asm.Instructions{unix.BPF_TCX_INGRESS: arriving(mark), unix.BPF_TCX_EGRESS: leaving(mark, mask)} {
		if err := links.attach(interfaces, side, program); err != nil {
			links.Close()
			if errors.Is(err, unix.EPERM) {
				return nil, errors.New("no right to load eBPF: it takes root, or CAP_BPF")
			}
			return nil, fmt.Errorf("cannot attach eBPF: %w", err)
		}
	}
	return links, nil
}

// Close removes the programs.
func (l Links) Close() {
	for _, fd := range l {
		_ = unix.Close(fd)
	}
}

func (l *Links) attach(interfaces []int, side uint32, program asm.Instructions) error {
	loaded, err := load(program)
	if err != nil {
		return err
	}
	defer func() { _ = unix.Close(loaded) }()
	for _, iface := range interfaces {
		link, err := bpf(unix.BPF_LINK_CREATE, &linkRequest{uint32(loaded), uint32(iface), side})
		if err != nil {
			return err
		}
		*l = append(*l, link)
	}
	return nil
}

// These are the beginnings of union bpf_attr, whose rest the kernel takes as zero.
type (
	linkRequest struct{ program, iface, side uint32 }
	loadRequest struct {
		kind, count   uint32
		code, licence uint64
	}
)

func load(program asm.Instructions) (int, error) {
	// The assembler knows these two, and not binary.NativeEndian.
	var order binary.ByteOrder = binary.LittleEndian
	if cpu.IsBigEndian {
		order = binary.BigEndian
	}
	var code bytes.Buffer
	if err := program.Marshal(&code, order); err != nil {
		return 0, err
	}
	var pinned runtime.Pinner
	defer pinned.Unpin()
	address := func(b []byte) uint64 {
		pinned.Pin(&b[0])
		return uint64(uintptr(unsafe.Pointer(&b[0])))
	}
	return bpf(unix.BPF_PROG_LOAD, &loadRequest{unix.BPF_PROG_TYPE_SCHED_CLS, uint32(code.Len() / asm.InstructionSize), address(code.Bytes()), address([]byte("Apache-2.0\x00"))})
}

func bpf[Request linkRequest | loadRequest](command uintptr, request *Request) (int, error) {
	// The verifier gives up with EAGAIN if a signal comes, and Go sends itself many.
	for range 100 {
		fd, _, errno := unix.Syscall(unix.SYS_BPF, command, uintptr(unsafe.Pointer(request)), unsafe.Sizeof(*request))
		if errno == 0 {
			return int(fd), nil
		}
		if errno != unix.EAGAIN {
			return 0, errno
		}
	}
	return 0, unix.EAGAIN
}
