// Package steer carries out the rules of package layer2 in the kernel, by a small eBPF filter of traffic control on each interface.
// A frame that is held goes to the loopback device, with a mark that names its interface.
// A Port reads it there, and the kernel then discards it.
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
	"github.com/ulfra/ulfra/internal/core/layer2"
	"github.com/ulfra/ulfra/internal/linux/bpf/bpfload"
)

// These marks never meet a firewall or a routing rule. The first has an interface's index in its low bits.
const daemonMark, returnMark = 0x75000000, mesh.PassMark | 1

// maxRules leaves room for a node's filters, beside the most that its paths need.
const maxRules = 4096

// Steering is the filters of some interfaces. One goroutine must own it.
type Steering struct {
	rules, lease bpfload.Map
	hooks        []*hook
	batman       bool
	has          []layer2.Rule
	renewed      time.Time
}

// Packages names what a kernel needs for it.
const Packages = "OpenWrt: install kmod-sched-core and kmod-sched-bpf; Debian: modprobe -a sch_ingress cls_bpf"

// Interface is one whose frames are to be steered.
type Interface struct {
	*net.Interface
	// Optional is set for a wire beside a radio. It is given no qdisc, which would leave no place for that of SQM.
	Optional bool
}

// Open adds filters for batman-adv's hard interfaces, or else for mesh points of 802.11s. An interface that takes none
// is left out, and the reason passed to skip. It fails only if no interface takes one, and then nothing has changed.
func Open(interfaces []Interface, batman bool, skip func(error)) (*Steering, error) {
	s := &Steering{rules: -1, lease: -1, batman: batman}
	for _, iface := range interfaces {
		s.hooks = append(s.hooks, &hook{filter: steeringFilter, Interface: iface})
	}
	var skipped []error
	err := s.open()
	if err == nil {
		skipped, err = s.attach(s.hooks)
	}
	if err == nil && len(skipped) > 0 && len(skipped) == len(s.hooks) {
		err = skipped[0]
	}
	if err != nil {
		return nil, errors.Join(fmt.Errorf("cannot hold frames: %w", err), s.Close())
	}
	for _, cause := range skipped {
		skip(cause)
	}
	return s, nil
}

func (s *Steering) open() (err error) {
	if lo, err := net.InterfaceByIndex(loopback); err != nil || lo.Flags&net.FlagUp == 0 {
		return errors.New("the loopback device is down; run: ip link set lo up")
	}
	if s.rules, err = bpfload.NewHash(keySize, valueSize, maxRules); err == nil {
		s.lease, err = bpfload.NewArray(8, 1)
	}
	if errors.Is(err, unix.ENOSYS) {
		return errors.New("this kernel was built without eBPF")
	}
	return err
}

// attach gives each hook all its programs or none, and returns why any has none.
func (s *Steering) attach(hooks []*hook) (skipped []error, err error) {
	sides, programs := []uint32{netlink.HANDLE_MIN_EGRESS}, []asm.Instructions{s.leavingMeshPoint()}
	if s.batman {
		sides, programs = append(sides, netlink.HANDLE_MIN_INGRESS), []asm.Instructions{s.leavingBatman(), s.arrivingBatman()}
	}
	loaded := make([]int, len(programs))
	for i, program := range programs {
		if loaded[i], err = bpfload.Load(program); err != nil {
			return nil, fmt.Errorf("the kernel refuses the eBPF filter: %w", err)
		}
		defer func() { _ = unix.Close(loaded[i]) }()
	}
	for _, h := range hooks {
		for i, side := range sides {
			if err := h.attach(side, loaded[i]); err != nil {
				skipped = append(skipped, errors.Join(fmt.Errorf("%s: %w", h.Name, err), h.detach()))
				break
			}
		}
	}
	return skipped, nil
}

// Mend puts back the filters that someone has removed, and reports whether there were any.
// An interface that now takes none is left out from then on.
func (s *Steering) Mend() (mended bool, err error) {
	removed := slices.DeleteFunc(slices.Clone(s.hooks), func(h *hook) bool { return !h.wasRemoved() })
	if len(removed) == 0 {
		return false, nil
	}
	for _, h := range removed {
		_ = h.detach() // what is left of it
	}
	skipped, err := s.attach(removed)
	return true, errors.Join(append(skipped, err)...)
}

// Close removes the filters.
func (s *Steering) Close() (err error) {
	_, _ = unix.Close(int(s.rules)), unix.Close(int(s.lease))
	for _, h := range s.hooks {
		err = errors.Join(err, h.detach())
	}
	return err
}

// Set changes only what differs. New rules come before old ones go, so that no frame slips between them.
func (s *Steering) Set(wanted layer2.Steering) (err error) {
	for _, r := range wanted.Rules {
		if !slices.Contains(s.has, r) {
			err = errors.Join(err, s.rules.Put(keyOf(r.Match), s.valueOf(r)))
		}
	}
	for _, old := range s.has {
		if !slices.ContainsFunc(wanted.Rules, func(r layer2.Rule) bool { return r.Match == old.Match }) {
			_ = s.rules.Delete(keyOf(old.Match)) // it may never have been put
		}
	}
	if wanted.Renewed != s.renewed || len(wanted.Rules) != len(s.has) {
		var until uint64
		if len(wanted.Rules) > 0 {
			until = monotonic(layer2.Lease)
		}
		err = errors.Join(err, s.lease.Put(make([]byte, 4), binary.NativeEndian.AppendUint64(nil, until)))
	}
	s.has, s.renewed = wanted.Rules, wanted.Renewed
	return err
}

// monotonic returns what a filter's clock will show after a time.
func monotonic(after time.Duration) uint64 { return uint64(bpfload.Now() + after.Nanoseconds()) }

func keyOf(m layer2.Match) []byte {
	return slices.Concat(binary.NativeEndian.AppendUint32(nil, uint32(m.Link.Interface)), m.Link.MAC[:], m.Originator[:])
}

func (s *Steering) valueOf(r layer2.Rule) []byte {
	value := make([]byte, valueSize)
	if i := slices.IndexFunc(s.hooks, func(h *hook) bool { return h.Index == r.Detour.Interface }); i >= 0 {
		copy(value, slices.Concat(r.Detour.MAC[:], s.hooks[i].HardwareAddr))
		binary.NativeEndian.PutUint32(value[valueInterface:], uint32(r.Detour.Interface))
		binary.NativeEndian.PutUint32(value[valueLeastTTL:], uint32(r.LeastTTL))
	}
	if r.Video {
		binary.NativeEndian.PutUint32(value[valuePriority:], mesh.VideoPriority)
	}
	return value
}
