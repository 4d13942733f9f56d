package steer

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"slices"
	"time"

	"github.com/cilium/ebpf/asm"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/linux/bpf/bpfload"
)

const cutMark = daemonMark | 1<<23

// Cut keeps every frame for one neighbour from the radio, for a drill. They come to its port instead.
// Its end is written into its filter, and so comes whatever becomes of this process.
type Cut struct {
	*Port
	hook *hook
}

// OpenCut begins one.
func OpenCut(iface *net.Interface, neighbour mesh.MAC, lasts time.Duration) (*Cut, error) {
	port, err := OpenPort(iface)
	if err != nil {
		return nil, err
	}
	program, h := -1, &hook{filter: cutFilter, Interface: Interface{Interface: iface}}
	if err = port.listen(cutMark); err == nil {
		program, err = bpfload.Load(cutting(neighbour, monotonic(lasts)))
	}
	if err == nil {
		err = errors.Join(h.attach(netlink.HANDLE_MIN_EGRESS, program), unix.Close(program))
	}
	if err != nil {
		port.Close()
		return nil, fmt.Errorf("cannot cut a link: %w", err)
	}
	return &Cut{port, h}, nil
}

// Close removes the filter.
func (c *Cut) Close() error {
	defer c.Port.Close()
	return c.hook.detach()
}

func cutting(neighbour mesh.MAC, until uint64) asm.Instructions {
	return slices.Concat(
		begin(),
		asm.Instructions{
			asm.LoadAbs(0, asm.Word),
			asm.JNE.Imm32(asm.R0, int32(binary.BigEndian.Uint32(neighbour[:])), next),
			asm.LoadAbs(4, asm.Half),
			asm.JNE.Imm(asm.R0, int32(binary.BigEndian.Uint16(neighbour[4:])), next),
			asm.FnKtimeGetNs.Call(),
			asm.LoadImm(asm.R2, int64(until), asm.DWord),
			asm.JGE.Reg(asm.R0, asm.R2, next),
		},
		end(cutMark))
}
