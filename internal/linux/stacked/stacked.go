// Package stacked follows VLANs, macvlans and bridges down to the radio that they are on, and up from it.
package stacked

import (
	"net"
	"slices"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/ulfra/ulfra/internal/linux/nl80211"
)

// maxDepth is the kernel's own limit.
const maxDepth = 8

// Stack is what lies under an interface.
type Stack struct {
	// Radio is the lowest device: the interface itself, if it is on no other. It may be a wire.
	Radio   *net.Interface
	VLANs   []uint16 // the tags that its frames get on the way, outermost first
	Bridged bool     // they pass a bridge, which may send them by another port
}

func isOnParent(l netlink.Link) bool {
	return slices.Contains([]string{"vlan", "macvlan"}, l.Type()) && l.Attrs().NetNsID < 0
}

// Under follows a bridge to its port if it has just one that is a radio, or just one at all.
func Under(iface *net.Interface) Stack {
	links, _ := netlink.LinkList() // with none, it is taken for a plain device
	return under(links, Stack{Radio: iface}, maxDepth)
}

func under(links []netlink.Link, s Stack, depth int) Stack {
	at := slices.IndexFunc(links, func(l netlink.Link) bool { return l.Attrs().Index == s.Radio.Index })
	if at < 0 || depth == 0 {
		return s
	}
	var below []Stack
	for _, l := range links {
		lower := Stack{&net.Interface{Index: l.Attrs().Index, Name: l.Attrs().Name, HardwareAddr: l.Attrs().HardwareAddr}, s.VLANs, s.Bridged}
		switch upper := links[at]; {
		case len(lower.Radio.HardwareAddr) != 6:
			continue
		case isOnParent(upper) && upper.Attrs().ParentIndex == lower.Radio.Index:
			if vlan, tags := upper.(*netlink.Vlan); tags {
				lower.VLANs = slices.Insert(slices.Clone(s.VLANs), 0, uint16(vlan.VlanId))
			}
		case upper.Type() == "bridge" && l.Attrs().MasterIndex == s.Radio.Index:
			lower.Bridged = true
		default:
			continue
		}
		below = append(below, under(links, lower, depth-1))
	}
	if len(below) > 1 {
		below = slices.DeleteFunc(below, func(lower Stack) bool { return !isMeshRadio(lower.Radio.Index) })
	}
	if len(below) != 1 {
		return s
	}
	return below[0]
}

// IsOnMeshRadio reports whether an interface is one, or is stacked on one.
func IsOnMeshRadio(iface *net.Interface) bool { return isMeshRadio(Under(iface).Radio.Index) }

// isMeshRadio leaves out an access point, whose clients are no mesh.
func isMeshRadio(index int) bool {
	conn, err := nl80211.Dial()
	if err != nil {
		return false
	}
	defer func() { _ = conn.Close() }()
	mode, err := conn.Mode(index)
	return err == nil && mode != nl80211.AccessPoint
}

// Over returns the names of the devices that are stacked on an interface, however deeply.
func Over(index int) (names []string) {
	links, _ := netlink.LinkList() // with none, it has none
	for level, depth := []int{index}, 0; len(level) > 0 && depth < maxDepth; depth++ {
		var next []int
		for _, upper := range links {
			isPort := func(l netlink.Link) bool {
				return slices.Contains(level, l.Attrs().Index) && l.Attrs().MasterIndex == upper.Attrs().Index
			}
			if (isOnParent(upper) && slices.Contains(level, upper.Attrs().ParentIndex)) ||
				(upper.Type() == "bridge" && slices.ContainsFunc(links, isPort)) {
				next, names = append(next, upper.Attrs().Index), append(names, upper.Attrs().Name)
			}
		}
		level = next
	}
	return names
}

// Driver returns the name of an interface's driver, or nothing.
func Driver(iface string) string {
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return ""
	}
	defer func() { _ = unix.Close(fd) }()
	info, err := unix.IoctlGetEthtoolDrvinfo(fd, iface)
	if err != nil {
		return ""
	}
	return unix.ByteSliceToString(info.Driver[:])
}
