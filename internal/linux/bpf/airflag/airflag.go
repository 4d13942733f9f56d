// Package airflag turns a bit of a packet's mark into the reserved flag of its
// IPv4 header as it leaves an interface, and the flag into the mark as it arrives.
// It is for kernels whose nftables may not write that flag, and needs tcx (Linux 6.6).
package airflag

import (
	"errors"
	"fmt"

	"github.com/cilium/ebpf/asm"
	"golang.org/x/sys/unix"

	"github.com/ulfra/ulfra/internal/linux/bpf/bpfload"
)

// Links keep the programs attached. The kernel removes them with the process.
type Links []int

// Attach adds the programs to Ethernet-like interfaces. A packet has the mark only if it has no other bit of the mask.
func Attach(interfaces []int, mark, mask uint32) (Links, error) {
	var links Links
	for side, program := range map[uint32]asm.Instructions{unix.BPF_TCX_INGRESS: arriving(mark), unix.BPF_TCX_EGRESS: leaving(mark, mask)} {
		if err := links.attach(interfaces, side, program); err != nil {
			links.Close()
			if errors.Is(err, bpfload.ErrNoRight) {
				return nil, err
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
	loaded, err := bpfload.Load(program)
	if err != nil {
		return err
	}
	defer func() { _ = unix.Close(loaded) }()
	for _, iface := range interfaces {
		link, err := bpfload.Link(loaded, iface, side)
		if err != nil {
			return err
		}
		*l = append(*l, link)
	}
	return nil
}
