// Package bpfload gives the kernel small programs for traffic control and for sockets, and their maps, by
// the bare system call. That needs no BTF, and works in either byte order and word size. The eBPF library's
// loader would add 1 MB to a router's ulfrad, so only its assembler is used.
package bpfload

import (
	"bytes"
	"encoding/binary"
	"errors"
	"runtime"
	"unsafe"

	"github.com/cilium/ebpf/asm"
	"golang.org/x/sys/cpu"
	"golang.org/x/sys/unix"
)

// ErrNoRight stands for the kernel's EPERM.
var ErrNoRight = errors.New("no right to load eBPF: it takes root, or CAP_BPF")

// These are the beginnings of union bpf_attr, whose rest the kernel takes as zero. Each address
// is at a multiple of 8 bytes by the fields before it, since Go aligns to only 4 on a 32-bit machine.
type (
	linkRequest struct{ program, iface, side uint32 }
	loadRequest struct {
		kind, count   uint32
		code, licence uint64
	}
	mapRequest   struct{ kind, keySize, valueSize, entries, flags uint32 }
	entryRequest struct {
		table, _   uint32
		key, value uint64
	}
)

// Load returns the descriptor of a program for traffic control.
func Load(program asm.Instructions) (int, error) { return load(unix.BPF_PROG_TYPE_SCHED_CLS, program) }

// LoadSocketFilter returns that of a socket's filter.
func LoadSocketFilter(program asm.Instructions) (int, error) {
	return load(unix.BPF_PROG_TYPE_SOCKET_FILTER, program)
}

func load(kind uint32, program asm.Instructions) (int, error) {
	// The assembler knows these two, and not binary.NativeEndian.
	var order binary.ByteOrder = binary.LittleEndian
	if cpu.IsBigEndian {
		order = binary.BigEndian
	}
	var code bytes.Buffer
	if err := program.Marshal(&code, order); err != nil {
		return 0, err
	}
	var p pins
	defer p.Unpin()
	return bpf(unix.BPF_PROG_LOAD,
		&loadRequest{kind, uint32(code.Len() / asm.InstructionSize), p.address(code.Bytes()), p.address([]byte("Apache-2.0\x00"))})
}

// Link attaches a program to one side of an interface, for as long as the descriptor that it returns is open. It needs Linux 6.6.
func Link(program, iface int, side uint32) (int, error) {
	return bpf(unix.BPF_LINK_CREATE, &linkRequest{uint32(program), uint32(iface), side})
}

// Map is the descriptor of one.
type Map int

// NewHash returns a map that takes memory only for the entries that it has.
func NewHash(keySize, valueSize, entries int) (Map, error) {
	fd, err := bpf(unix.BPF_MAP_CREATE,
		&mapRequest{unix.BPF_MAP_TYPE_HASH, uint32(keySize), uint32(valueSize), uint32(entries), unix.BPF_F_NO_PREALLOC})
	return Map(fd), err
}

// NewCache returns one that makes room for a new entry at the cost of one that has not lately been used.
func NewCache(keySize, valueSize, entries int) (Map, error) {
	fd, err := bpf(unix.BPF_MAP_CREATE, &mapRequest{unix.BPF_MAP_TYPE_LRU_HASH, uint32(keySize), uint32(valueSize), uint32(entries), 0})
	return Map(fd), err
}

// NewArray returns one whose keys are indexes of four bytes. If it has just one entry, a program can read that with no lookup.
func NewArray(valueSize, entries int) (Map, error) {
	fd, err := bpf(unix.BPF_MAP_CREATE, &mapRequest{unix.BPF_MAP_TYPE_ARRAY, 4, uint32(valueSize), uint32(entries), 0})
	return Map(fd), err
}

// Get copies an entry's value, for which there must be room.
func (m Map) Get(key, value []byte) error {
	var p pins
	defer p.Unpin()
	request := entryRequest{table: uint32(m), key: p.address(key), value: p.address(value)}
	// It cannot block, and so need not wake the runtime's monitor thread.
	if _, _, errno := unix.RawSyscall(unix.SYS_BPF, unix.BPF_MAP_LOOKUP_ELEM,
		uintptr(unsafe.Pointer(&request)), unsafe.Sizeof(request)); errno != 0 {
		return errno
	}
	return nil
}

// Put adds an entry, or replaces it.
func (m Map) Put(key, value []byte) error {
	var p pins
	defer p.Unpin()
	_, err := bpf(unix.BPF_MAP_UPDATE_ELEM, &entryRequest{table: uint32(m), key: p.address(key), value: p.address(value)})
	return err
}

// Delete removes one.
func (m Map) Delete(key []byte) error {
	var p pins
	defer p.Unpin()
	_, err := bpf(unix.BPF_MAP_DELETE_ELEM, &entryRequest{table: uint32(m), key: p.address(key)})
	return err
}

// OnWire is what a register holds that has loaded the value from a packet.
func OnWire(value uint16) int32 {
	return int32(binary.NativeEndian.Uint16(binary.BigEndian.AppendUint16(nil, value)))
}

// Now returns what a program's clock shows, in nanoseconds.
func Now() int64 {
	var now unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_MONOTONIC, &now) // every kernel has it
	return now.Nano()
}

type pins struct{ runtime.Pinner }

func (p *pins) address(b []byte) uint64 {
	p.Pin(&b[0])
	return uint64(uintptr(unsafe.Pointer(&b[0])))
}

func bpf[Request linkRequest | loadRequest | mapRequest | entryRequest](command uintptr, request *Request) (int, error) {
	// The verifier gives up with EAGAIN if a signal comes, and Go sends itself many.
	for range 100 {
		fd, _, errno := unix.Syscall(unix.SYS_BPF, command, uintptr(unsafe.Pointer(request)), unsafe.Sizeof(*request))
		switch errno {
		case 0:
			return int(fd), nil
		case unix.EAGAIN:
		case unix.EPERM:
			return -1, ErrNoRight
		default:
			return -1, errno
		}
	}
	return -1, unix.EAGAIN
}
