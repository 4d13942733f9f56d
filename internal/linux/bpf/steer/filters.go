package steer

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/ulfra/ulfra/internal/linux/bpf/bpfload"
)

// filter is a kind of ours. One outlasts a daemon that is killed, though it then does nothing.
// So its name says that it is ours, and whether its qdisc is too.
type filter struct {
	name     string
	priority uint16
}

// A cut comes after the steering, which may have led a frame round it.
var steeringFilter, cutFilter = filter{"ulfra", 7}, filter{"ulfra-cut", 8}

const ownsQdisc = "+clsact"

func device(index int) netlink.Link {
	return &netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: index}}
}

func clsact(index int) netlink.Qdisc {
	return &netlink.GenericQdisc{QdiscAttrs: netlink.QdiscAttrs{
		LinkIndex: index, Handle: netlink.MakeHandle(0xffff, 0), Parent: netlink.HANDLE_CLSACT,
	}, QdiscType: "clsact"}
}

// hookQdiscs returns the kind of qdisc that filters hang on, for each interface that has one.
func hookQdiscs() map[int]string {
	kinds := map[int]string{}
	qdiscs, _ := netlink.QdiscList(nil) // with no list, adding one gives the error
	for _, q := range qdiscs {
		if q.Attrs().Parent == netlink.HANDLE_CLSACT {
			kinds[q.Attrs().LinkIndex] = q.Type()
		}
	}
	return kinds
}

func (k filter) add(index int, side uint32, program int) error {
	name, kind := k.name, hookQdiscs()[index]
	switch kind {
	case "clsact":
	case "":
		if err := netlink.QdiscAdd(clsact(index)); err != nil {
			return fmt.Errorf("no clsact qdisc in this kernel (%s): %w", Packages, err)
		}
		name += ownsQdisc
	default:
		return errors.New("it has an ingress qdisc, as SQM sets one, which leaves no place for a filter of what it sends; change that to clsact")
	}
	err := netlink.FilterAdd(&netlink.BpfFilter{
		FilterAttrs: netlink.FilterAttrs{LinkIndex: index, Parent: side, Handle: 1, Priority: k.priority, Protocol: unix.ETH_P_ALL},
		Fd:          program, Name: name, DirectAction: true,
	})
	if err != nil && kind == "" {
		_ = netlink.QdiscDel(clsact(index)) // it has just been added
	}
	switch {
	case errors.Is(err, unix.ENOENT) || errors.Is(err, unix.EOPNOTSUPP):
		return fmt.Errorf("no bpf classifier in this kernel (%s)", Packages)
	case err != nil:
		return fmt.Errorf("cannot add a filter at priority %d, which another may have: %w", k.priority, err)
	}
	return nil
}

func (k filter) on(index int) (ours []*netlink.BpfFilter, others int) {
	for _, side := range []uint32{netlink.HANDLE_MIN_EGRESS, netlink.HANDLE_MIN_INGRESS} {
		filters, _ := netlink.FilterList(device(index), side) // an interface that has gone has none
		for _, f := range filters {
			if program, is := f.(*netlink.BpfFilter); is && strings.TrimSuffix(program.Name, ownsQdisc) == k.name {
				ours = append(ours, program)
			} else {
				others++
			}
		}
	}
	return ours, others
}

// remove leaves a qdisc that we did not add, or that another filter now needs.
func (k filter) remove(index int) (err error) {
	ours, others := k.on(index)
	if others == 0 && slices.ContainsFunc(ours, func(f *netlink.BpfFilter) bool { return f.Name != k.name }) {
		return netlink.QdiscDel(clsact(index))
	}
	for _, f := range ours {
		err = errors.Join(err, netlink.FilterDel(&netlink.GenericFilter{FilterAttrs: f.FilterAttrs, FilterType: "bpf"}))
	}
	return err
}

// Sweep removes the filters that a daemon which was killed has left.
func Sweep() (err error) {
	for index := range hookQdiscs() {
		err = errors.Join(err, cutFilter.remove(index), steeringFilter.remove(index))
	}
	return err
}

// hook is a filter's place on one interface. By tcx it needs no qdisc, so it lives beside SQM's, and it ends with the process.
// Before Linux 6.6 it hangs on a clsact qdisc.
type hook struct {
	filter
	Interface
	links []int // of tcx
	sides int   // that hang on the qdisc
}

// link is bpfload's. A test puts an older kernel's in its place.
var link = bpfload.Link

var tcxSides = map[uint32]uint32{netlink.HANDLE_MIN_EGRESS: unix.BPF_TCX_EGRESS, netlink.HANDLE_MIN_INGRESS: unix.BPF_TCX_INGRESS}

func (h *hook) attach(side uint32, program int) error {
	if fd, err := link(program, h.Index, tcxSides[side]); err == nil {
		h.links = append(h.links, fd)
		return nil
	}
	if h.Optional && hookQdiscs()[h.Index] == "" {
		return errors.New("before Linux 6.6 a filter needs a clsact qdisc, which on a wire would leave no place for SQM's")
	}
	err := h.add(h.Index, side, program)
	if err == nil {
		h.sides++
	}
	return err
}

func (h *hook) detach() (err error) {
	for _, fd := range h.links {
		_ = unix.Close(fd)
	}
	if h.sides > 0 {
		err = h.remove(h.Index)
	}
	h.links, h.sides = nil, 0
	return err
}

func (h *hook) wasRemoved() bool {
	if h.sides == 0 {
		return false
	}
	ours, _ := h.on(h.Index)
	return len(ours) < h.sides
}
