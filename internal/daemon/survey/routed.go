package survey

import (
	"slices"

	"github.com/vishvananda/netlink"

	"github.com/ulfra/ulfra/internal/daemon/config"
	"github.com/ulfra/ulfra/internal/linux/stacked"
)

// Routed returns the devices that routing uses on an interface. That is the interface itself, unless it has no address
// but a link-local one, and a VLAN, macvlan or bridge on it has an address. So a user may name either the radio or those.
func Routed(name string, routing config.Routing) (devices []string) {
	link, err := netlink.LinkByName(name)
	if err != nil || routing == config.HWMP {
		return []string{name}
	}
	if routing == config.Batman {
		return hardInterfaces(link)
	}
	some, global := addressesOn(link)
	if global {
		return []string{name}
	}
	for _, upper := range stacked.Over(link.Attrs().Index) {
		if l, err := netlink.LinkByName(upper); err == nil {
			if has, _ := addressesOn(l); has {
				devices = append(devices, upper)
			}
		}
	}
	// Babel needs no more than a link-local address, and so may run on the interface too.
	if len(devices) == 0 || (some && routing != config.AODV) {
		devices = slices.Insert(devices, 0, name)
	}
	return devices
}

// addressesOn finds none on a port of a bridge or of batman-adv, by which IP does not route.
func addressesOn(link netlink.Link) (some, global bool) {
	addresses, _ := netlink.AddrList(link, netlink.FAMILY_ALL)
	if link.Attrs().MasterIndex != 0 {
		if master, err := netlink.LinkByIndex(link.Attrs().MasterIndex); err != nil || master.Type() != "vrf" {
			return false, false
		}
	}
	return len(addresses) > 0, slices.ContainsFunc(addresses,
		func(a netlink.Addr) bool { return a.IP.To4() != nil || !a.IP.IsLinkLocalUnicast() })
}
