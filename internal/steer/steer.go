// Package steer carries out the rules of package layer2 in the kernel, by a small eBPF filter of traffic control on each interface.
// A frame that is held goes to the loopback device, with a mark that names its interface. A Port reads it there, and the kernel then discards it.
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

	"github.com/ulfra/ulfra/internal/bpfload"
	"github.com/ulfra/ulfra/internal/layer2"
	"github.com/ulfra/ulfra/internal/mesh"
)

// These marks never meet a firewall or a routing rule. The first has an interface's index in its low bits.
const daemonMark, returnMark = 0x75000000, mesh.PassMark | 1

// maxRules leaves room for a node's guards, beside the most that its paths need.
const maxRules = 4096

// Steering is the filters of some interfaces. One goroutine must own it.
type Steering struct {
	rules, lease bpfload.Map
	interfaces   []*net.Interface
	batman       bool
	has          []layer2.Rule
	renewed      time.Time
}

// Packages names what a kernel needs for it.
const Packages = "OpenWrt: install kmod-sched-core and kmod-sched-bpf; Debian: modprobe -a sch_ingress cls_bpf"

// Open adds filters for batman-adv's hard interfaces, or else for mesh points of 802.11s. After an error, nothing has changed.
func Open(interfaces []*net.Interface, batman bool) (*Steering, error) {
	s := &Steering{rules: -1, lease: -1, interfaces: interfaces, batman: batman}
	if err := s.open(); err != nil {
		return nil, errors.Join(fmt.Errorf("cannot hold frames: %w", err), s.Close())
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
	} else if err != nil {
		return err
	}
	return s.attachAll()
}

func (s *Steering) attachAll() error {
	if !s.batman {
		return s.attach(netlink.HANDLE_MIN_EGRESS, s.leavingMeshPoint())
	}
	if err := s.attach(netlink.HANDLE_MIN_EGRESS, s.leavingBatman()); err != nil {
		return err
	}
	return s.attach(netlink.HANDLE_MIN_INGRESS, s.arrivingBatman())
}

func (s *Steering) attach(side uint32, program asm.Instructions) error {
	loaded, err := bpfload.Load(program)
	if err != nil {
		return fmt.Errorf("the kernel refuses the eBPF filter: %w", err)
	}
	defer func() { _ = unix.Close(loaded) }()
	for _, iface := range s.interfaces {
		if err := steeringFilter.add(iface.Index, side, loaded); err != nil {
			return fmt.Errorf("%s: %w", iface.Name, err)
		}
	}
	return nil
}

func (s *Steering) detach() (err error) {
	for _, iface := range s.interfaces {
		err = errors.Join(err, steeringFilter.remove(iface.Index))
	}
	return err
}

// Close removes the filters.
func (s *Steering) Close() error {
	_, _ = unix.Close(int(s.rules)), unix.Close(int(s.lease))
	return s.detach()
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
	if i := slices.IndexFunc(s.interfaces, func(i *net.Interface) bool { return i.Index == r.Detour.Interface }); i >= 0 {
		copy(value, slices.Concat(r.Detour.MAC[:], s.interfaces[i].HardwareAddr))
		binary.NativeEndian.PutUint32(value[valueInterface:], uint32(r.Detour.Interface))
		binary.NativeEndian.PutUint32(value[valueLeastTTL:], uint32(r.LeastTTL))
	}
	if r.Video {
		binary.NativeEndian.PutUint32(value[valuePriority:], mesh.VideoPriority)
	}
	return value
}
