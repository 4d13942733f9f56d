package stacked

import (
	"net"
	"net/netip"
	"slices"

	"github.com/mdlayher/genetlink"
	attributes "github.com/mdlayher/netlink"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// FarEnds returns the addresses that a tunnel sends its packets to. It has none for any other device, nor for a tun,
// whose far end only its program knows.
func FarEnds(name string) []netip.Addr {
	link, err := netlink.LinkByName(name)
	if err != nil {
		return nil
	}
	return farEndsOf(link)
}

func farEndsOf(link netlink.Link) []netip.Addr {
	var remote net.IP
	switch l := link.(type) {
	case *netlink.Wireguard:
		return wireGuardEndpoints(l.Index)
	case *netlink.Vxlan:
		remote = l.Group
	case *netlink.Gretap:
		remote = l.Remote
	case *netlink.Gretun:
		remote = l.Remote
	case *netlink.Iptun:
		remote = l.Remote
	}
	if end, _ := netip.AddrFromSlice(remote); end.Unmap().IsGlobalUnicast() {
		return []netip.Addr{end.Unmap()}
	}
	return nil
}

// wireGuardEndpoints keeps nothing else of the kernel's answer, which has the device's keys too.
func wireGuardEndpoints(index int) (ends []netip.Addr) {
	conn, err := genetlink.Dial(nil)
	if err != nil {
		return nil
	}
	defer func() { _ = conn.Close() }()
	family, err := conn.GetFamily(unix.WG_GENL_NAME)
	if err != nil {
		return nil
	}
	request := attributes.NewAttributeEncoder()
	request.Uint32(unix.WGDEVICE_A_IFINDEX, uint32(index))
	data, _ := request.Encode() // one number always fits
	header := genetlink.Header{Command: unix.WG_CMD_GET_DEVICE, Version: unix.WG_GENL_VERSION}
	replies, _ := conn.Execute(genetlink.Message{Header: header, Data: data}, family.ID, attributes.Request|attributes.Dump)
	for _, reply := range replies {
		for _, peer := range within(within([][]byte{reply.Data}, unix.WGDEVICE_A_PEERS), 0) {
			for _, endpoint := range within([][]byte{peer}, unix.WGPEER_A_ENDPOINT) {
				if len(endpoint) == unix.SizeofSockaddrInet4 {
					ends = append(ends, netip.AddrFrom4([4]byte(endpoint[4:])))
				} else if len(endpoint) == unix.SizeofSockaddrInet6 {
					ends = append(ends, netip.AddrFrom16([16]byte(endpoint[8:])))
				}
			}
		}
		clear(reply.Data)
	}
	return ends
}

// within returns the data of the attributes of one type, in some lists of them.
func within(lists [][]byte, kind uint16) (found [][]byte) {
	for _, list := range lists {
		all, _ := attributes.UnmarshalAttributes(list) // the kernel's are well formed
		for _, a := range all {
			if a.Type&^attributes.Nested == kind {
				found = append(found, a.Data)
			}
		}
	}
	return found
}

// AreRoutedBy reports whether the kernel would send to any of some addresses by one of the interfaces.
func AreRoutedBy(addresses []netip.Addr, interfaces []int) bool {
	return slices.ContainsFunc(addresses, func(a netip.Addr) bool {
		routes, err := netlink.RouteGet(a.AsSlice())
		return err == nil && len(routes) > 0 && slices.Contains(interfaces, routes[0].LinkIndex)
	})
}

// RunsOver reports whether a device is a tunnel whose packets leave by one of the interfaces.
func RunsOver(index int, interfaces []int) bool {
	link, err := netlink.LinkByIndex(index)
	return err == nil && AreRoutedBy(farEndsOf(link), interfaces)
}

// HasOtherTunnel reports whether a tunnel is up that is none of some interfaces, and does not run over them.
func HasOtherTunnel(interfaces []int) bool {
	links, _ := netlink.LinkList() // with none, there is no tunnel
	return slices.ContainsFunc(links, func(l netlink.Link) bool {
		a, ends := l.Attrs(), farEndsOf(l)
		isTunnel := len(ends) > 0 || (l.Type() == "tuntap" && a.Flags&net.FlagPointToPoint != 0 && a.EncapType == "none")
		return isTunnel && a.Flags&net.FlagUp != 0 && !slices.Contains(interfaces, a.Index) && !AreRoutedBy(ends, interfaces)
	})
}
